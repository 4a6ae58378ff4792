"""Draws from many trials."""

from dataclasses import replace

import numpy as np
from scipy.fft import dct

from meg_nb import schema
from meg_nb.covariance.learned import TrialNoise
from meg_nb.covariance.noise import trial_noise
from meg_nb.covariance.segment import BLOCK_VALUES, Segment
from meg_nb.covariance.selection import Selection
from meg_nb.detection.null import NullComparison, WhitenedData, random_signs, whitened
from meg_nb.detection.waveforms import Waveforms
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo
from meg_nb.support.memory import check_memory
from meg_nb.support.tasks import run_threads

_MOST_STRETCHES, _SHORTEST_STRETCH, _MOST_COVARIANCES = 24, 8, 48
_FEWEST_GROUPS = 4
_AT_ONCE = 10  # draws that share one pass over the covariances


def _equal_stretches(active: slice, baseline: slice) -> tuple[list[slice], list[slice]]:
    """Both windows in stretches of one length, which hold the same share of any slow noise."""
    shorter, longer = sorted(window.stop - window.start for window in (active, baseline))
    length = longer // -(-longer // shorter)
    if length < _SHORTEST_STRETCH or longer > _MOST_STRETCHES * length:
        return [], []
    after, before = (
        [slice(at, at + length) for at in range(window.start, window.stop - length + 1, length)]
        for window in (active, baseline)
    )
    return after, before


def _demeaned_rows(block: Array) -> Array:
    """From (sensor, time, trial) to (trial, time, sensor), in single precision."""
    rows = np.empty(block.shape[::-1], np.float32)
    np.subtract(block.T, block.mean(axis=1, keepdims=True).T, out=rows, casting="same_kind")
    return rows


def _averages(conditions: list[Segment]) -> Array:
    return np.concatenate([one.filtered(None, average=True) for one in conditions], axis=2)


def _cosines(reducer: Array, active: Array, baseline: Array) -> Array:
    """From (sensor, time, piece) to whitened (piece, dimension, cosine), less the baseline."""
    pieces = np.empty(active.shape, np.float32)
    np.subtract(active, baseline.mean(axis=1, keepdims=True), out=pieces, casting="same_kind")
    pieces = np.tensordot(reducer.astype(np.float32), pieces, 1)
    return np.asarray(dct(pieces.transpose(2, 0, 1), norm="ortho"))


class _HeldOut:
    """Draws of an average's noise, which serve every condition that shares the `noise`."""

    def __init__(self, noise: TrialNoise, active: slice, baseline: slice | None) -> None:
        held_out = noise.held_out
        cosines = _cosines(noise.whitener.reducer, held_out.read(active), held_out.read(baseline))
        spectrum = (cosines**2).mean(axis=(0, 1))
        self.waveforms = Waveforms(spectrum, schema.sampling_rate(held_out.times))
        self._pieces = np.ascontiguousarray(self.waveforms.whiten(cosines))
        self._batches: Memo[Array] = Memo(4)

    def series(self, seed: int, numbers: range) -> Array:
        def compute() -> Array:
            signs = np.array([random_signs(len(self._pieces), seed, number) for number in numbers])
            return np.tensordot(signs / len(self._pieces) ** 0.5, self._pieces, 1)

        return self._batches.get((seed, numbers), compute)


class TrialNull:
    """The average is drawn from held-out contrasts; the change of power by exchanging stretches."""

    name, power_of_noise = "trials", 0.0

    def __init__(
        self, selection: Selection, trials: Segment, baseline: slice | None, seed: int
    ) -> None:
        """`trials` is the active window. If they are averaged already, power is left out."""
        noise, active, own = (
            trial_noise(selection, baseline),
            trials.window,
            selection.single_trials,
        )
        self.reducer, self._seed = noise.whitener.reducer, seed
        self._held_out: _HeldOut = noise.drawn.get(
            (active.start, active.stop), lambda: _HeldOut(noise, active, baseline)
        )
        self._waveforms = self._held_out.waveforms
        total = noise.sum_of(own)[:, :, None]
        cosines = _cosines(self.reducer, total[:, active], total[:, baseline or slice(None)])
        self._series = self._waveforms.whiten(cosines[0])
        self._gain = len(own.trials) ** 0.5
        self._rise: Array | None = None
        self._batches: Memo[list[WhitenedData]] = Memo(4)
        self.power_samples = 1.0
        after, before = ([], []) if baseline is None else _equal_stretches(active, baseline)
        if after and len(trials.trials) >= _FEWEST_GROUPS:
            conditions = selection.noise_trials.conditions
            responses = total / self._gain if len(conditions) == 1 else _averages(conditions)
            which = np.argmax([np.isin(own.trials, one.trials) for one in conditions], axis=0)
            self._measure_power(trials, responses, which, after, before)

    def _measure_power(
        self,
        trials: Segment,
        responses: Array,
        which: Array,
        after: list[slice],
        before: list[slice],
    ) -> None:
        """Covariances (group, stretch) of the trials less their condition's average.

        `responses` are those averages (sensor, time, condition), and `which` is each trial's.
        """
        stretches, count, size = after + before, len(trials.trials), len(self.reducer)
        groups = np.array_split(
            trials.trials, np.clip(_MOST_COVARIANCES // len(stretches), _FEWEST_GROUPS, count)
        )
        check_memory(8.0 * len(groups) * len(stretches) * size**2, "The null", "Use fewer sensors.")
        length = after[0].stop - after[0].start
        reducer = (self.reducer / np.sqrt(count * length)).astype(np.float32)
        stack = np.zeros((len(groups), len(stretches), size, size), np.float32)
        group_of = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        together = max(BLOCK_VALUES // (len(trials.sensors) * length), 1)  # trials read at once

        def fill(column: int) -> None:
            stretch = stretches[column]
            averages = _demeaned_rows(responses[:, stretch])
            for first in range(0, count, together):
                some = slice(first, first + together)
                rest = _demeaned_rows(trials.read(stretch, trials.trials[some]))
                rest -= averages if len(averages) == 1 else averages[which[some]]
                flat = rest.reshape(-1, rest.shape[2]) @ reducer.T
                rows, starts = np.unique(group_of[some], return_index=True)
                for row, part in zip(rows, np.split(flat, length * starts[1:]), strict=True):
                    stack[row, column] += part.T @ part

        list(run_threads(fill, range(len(stretches))))
        self._weights = np.repeat([1 / len(after), -1 / len(before)], [len(after), len(before)])
        self._stack = stack
        (self._rise,) = self._weighed(np.tile(self._weights, (1, len(groups), 1)))
        passed = len(self._waveforms.passed) / (length * len(after))
        self.power_samples = min(passed, 1) * count * length / float((self._weights**2).sum())

    def _weighed(self, weights: Array) -> list[Array]:
        """A sum of the covariances for each set of weights (group, stretch)."""
        return list(np.tensordot(weights.astype(np.float32), self._stack, 2))

    def _exchanged(self, number: int) -> Array:
        """The weights of the covariances in one draw."""
        n_groups, rng = len(self._stack), np.random.default_rng([self._seed, number, 1])
        weights = rng.permuted(np.tile(self._weights, (n_groups, 1)), axis=1)
        # Less what the groups share, a real change does not raise its own threshold.
        return np.asarray((weights - weights.mean(axis=0)) * np.sqrt(n_groups / (n_groups - 1)))

    def _batch(self, first: int) -> list[WhitenedData]:
        numbers = range(first, first + _AT_ONCE)
        series = self._held_out.series(self._seed, numbers)
        powers: list[Array] | list[None] = [None] * _AT_ONCE
        if self._rise is not None:
            powers = self._weighed(np.array([*map(self._exchanged, numbers)]))
        return [whitened(*pair, self._waveforms) for pair in zip(series, powers, strict=True)]

    def _draw(self, number: int) -> WhitenedData:
        first = number - number % _AT_ONCE
        return self._batches.get(first, lambda: self._batch(first))[number - first]

    def given(self, patterns: Array) -> NullComparison:
        observed = whitened(self._series, self._rise, self._waveforms)
        observed = replace(observed, gain=self._gain).without(patterns)
        return NullComparison(observed, lambda number: self._draw(number).beside(observed.removed))
