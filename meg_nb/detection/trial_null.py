"""Draws from many trials."""

from dataclasses import replace

import numpy as np
from scipy.fft import dct

from meg_nb import schema
from meg_nb.covariance.learned import TrialNoise
from meg_nb.covariance.segment import BLOCK_VALUES, Segment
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


class TrialNull:
    """The average is drawn from held-out contrasts; the change of power by exchanging stretches."""

    name, power_of_noise = "trials", 0.0

    def __init__(
        self, noise: TrialNoise, trials: Segment, baseline: slice | None, seed: int
    ) -> None:
        """`trials` is the active window. If they are averaged already, power is left out."""
        active = trials.window
        self.reducer, self._seed = noise.whitener.reducer, seed
        combined = noise.combined
        offsets = combined.read(baseline).mean(axis=1, keepdims=True)
        pieces = combined.read(active) - offsets
        pieces = self.reducer.astype(np.float32) @ pieces.reshape(len(pieces), -1).astype(
            np.float32
        )
        pieces = pieces.reshape(len(pieces), -1, len(combined.trials)).transpose(2, 0, 1)
        cosines = dct(pieces, norm="ortho")
        spectrum = (cosines[1:] ** 2).mean(axis=(0, 1))
        self._waveforms = Waveforms(spectrum, schema.sampling_rate(trials.times))
        self._pieces = self._waveforms.whiten(cosines)
        self._gain = noise.n_trials**0.5
        self._rise: Array | None = None
        self._batches: Memo[list[WhitenedData]] = Memo(4)
        self.power_samples = 1.0
        after, before = ([], []) if baseline is None else _equal_stretches(active, baseline)
        if after and len(trials.trials) >= _FEWEST_GROUPS:
            self._measure_power(trials, noise, after, before)

    def _measure_power(
        self, trials: Segment, noise: TrialNoise, after: list[slice], before: list[slice]
    ) -> None:
        """Covariances (group, stretch) of the trials less their condition's average."""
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
            responses, which = noise.responses(stretch)
            averages = _demeaned_rows(responses)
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
        held_out, numbers = self._pieces[1:], range(first, first + _AT_ONCE)
        signs = np.array([random_signs(len(held_out), self._seed, number) for number in numbers])
        series = np.tensordot(signs / len(held_out) ** 0.5, held_out, 1)
        powers: list[Array] | list[None] = [None] * _AT_ONCE
        if self._rise is not None:
            powers = self._weighed(np.array([*map(self._exchanged, numbers)]))
        return [whitened(*pair, self._waveforms) for pair in zip(series, powers, strict=True)]

    def _draw(self, number: int) -> WhitenedData:
        first = number - number % _AT_ONCE
        return self._batches.get(first, lambda: self._batch(first))[number - first]

    def given(self, patterns: Array) -> NullComparison:
        observed = whitened(self._pieces[0], self._rise, self._waveforms)
        observed = replace(observed, gain=self._gain).without(patterns)
        return NullComparison(observed, lambda number: self._draw(number).without(patterns))
