"""A time window of the chosen trials and sensors, read in blocks so that memory stays bounded."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo
from meg_nb.support.tasks import run_threads

BLOCK_VALUES = 2_000_000
BLOCK_TRIALS = 64
_THREAD_VALUES = 250_000


def _as_slice(indices: Array) -> slice | Array:
    """A slice where that is equivalent, since a slice does not copy."""
    if (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def unbroken_runs(times: Array, window: slice) -> list[slice]:
    """Split a window where samples were left out, as around a span marked bad."""
    start, stop, _ = window.indices(len(times))
    steps = np.diff(times[start:stop]) * schema.sampling_rate(times)
    edges = [start, *(start + 1 + np.flatnonzero(steps > 1.5)), stop]
    return [slice(int(first), int(last)) for first, last in pairwise(edges)]


@dataclass(frozen=True, eq=False)
class Segment:
    """Chosen sensors, trials and times of a (sensor, time, trial) variable."""

    data: xr.Variable
    times: Array
    sensors: Array
    trials: Array
    window: slice
    # The covariances of this recording's segments, which its conditions borrow from each other.
    known: Memo[Array] | None = None
    weights: Array | None = None  # of all the variable's trials, if they are unequal averages

    @classmethod
    def of_array(cls, values: Array, times: Array | float) -> "Segment":
        """All of a (sensor, time, trial) array, with its times or its sampling rate."""
        n_sensors, length, n_trials = values.shape
        times = times if isinstance(times, np.ndarray) else np.arange(length) / times
        data = xr.Variable(schema.DIMS["data"], values)
        return cls(data, times, np.arange(n_sensors), np.arange(n_trials), slice(0, length))

    @property
    def length(self) -> int:
        """Samples in one trial: the papers' J."""
        return int(self.window.stop - self.window.start)

    @property
    def count(self) -> int:
        return self.length * len(self.trials)

    @property
    def key(self) -> Hashable:
        """Tells it from the other segments of its recording."""
        rows, window = (self.sensors.tobytes(), self.trials.tobytes()), self.window
        return self.data.dims, rows, window.start, window.stop

    @property
    def shares(self) -> Array:
        """Each trial's part in the average."""
        weights = np.ones(len(self.trials)) if self.weights is None else self.weights[self.trials]
        return np.asarray(weights / weights.sum())

    def within(self, window: slice) -> "Segment":
        return replace(self, window=window)

    def of_trials(self, which: slice) -> "Segment":
        return replace(self, trials=self.trials[which])

    def read(self, span: slice | None = None, trials: Array | None = None) -> Array:
        """The values as (sensor, time, trial). May be a view of the user's data."""
        trials = self.trials if trials is None else trials
        part = self.data[_as_slice(self.sensors), span or self.window, _as_slice(trials)]
        return np.asarray(part.values, dtype=float)

    def trial_groups(self) -> list[Array]:
        return np.array_split(self.trials, -(-len(self.trials) // BLOCK_TRIALS))

    def _spans(self, run: slice, n_trials: int) -> list[slice]:
        step = max(BLOCK_VALUES // (len(self.sensors) * n_trials), 100)
        return [slice(at, min(at + step, run.stop)) for at in range(run.start, run.stop, step)]

    def demeaned_blocks(self, overlap: int = 0) -> Iterator[tuple[Array, int]]:
        """Yield (sensor, time, trial) blocks with each trial's mean removed.

        A block's own length comes with it. It runs on by up to `overlap` samples for lagged
        products, but never over a trial's edge or a gap.
        """
        for trials in self.trial_groups():
            for run in unbroken_runs(self.times, self.window):
                spans = self._spans(run, len(trials))
                if len(spans) == 1:
                    block = self.read(run, trials)
                    yield block - block.mean(axis=1, keepdims=True), block.shape[1]
                    continue
                total = sum(self.read(span, trials).sum(axis=1, keepdims=True) for span in spans)
                mean = total / (run.stop - run.start)
                for span in spans:
                    longer = slice(span.start, min(span.stop + overlap, run.stop))
                    yield self.read(longer, trials) - mean, span.stop - span.start

    @cached_property
    def covariance(self) -> Array:
        return (
            self._covariance() if self.known is None else self.known.get(self.key, self._covariance)
        )

    def _covariance(self) -> Array:
        total = np.zeros((len(self.sensors),) * 2)
        with np.errstate(invalid="ignore"):  # the caller reports values that are not finite
            for block, _ in self.demeaned_blocks():
                flat = block.reshape(len(block), -1)
                total += outer_sum(flat, flat)
        return total / self.count

    def filtered(self, rows: Array | None, average: bool) -> Array:
        """All times as (row, time, trial), through filters on the sensors if given."""
        size = len(self.sensors if rows is None else rows)
        output = np.zeros((size, len(self.times), 1 if average else len(self.trials)))
        at = 0
        for trials in self.trial_groups():
            for span in self._spans(slice(0, len(self.times)), len(trials)):
                block = self.read(span, trials)
                if average and self.weights is not None:
                    block = block @ self.weights[trials, None] / self.weights[self.trials].sum()
                elif average:
                    block = block.sum(axis=2, keepdims=True) / len(self.trials)
                block = block if rows is None else np.tensordot(rows, block, 1)
                output[:, span, at : at + block.shape[2]] += block
            at += 0 if average else len(trials)
        return output

    def averaged(self) -> "Segment":
        """The mean over trials, as one trial."""
        if len(self.trials) == 1:
            return self
        return Segment.of_array(self.filtered(None, average=True), self.times).within(self.window)

    def combined(self, weights: Array) -> "Segment":
        """Weighted sums of the trials, one for each column of `weights`."""
        output = np.zeros((len(self.sensors), len(self.times), weights.shape[1]))
        at = 0
        for trials in self.trial_groups():
            for span in self._spans(slice(0, len(self.times)), len(trials)):
                output[:, span] += np.tensordot(
                    self.read(span, trials), weights[at : at + len(trials)], 1
                )
            at += len(trials)
        return Segment.of_array(output, self.times).within(self.window)

    def autocovariances(self, rows: Array, lags: int) -> Array:
        """Of the filtered samples, as (row, lag) for lags 0 and up."""
        total = sum(
            lagged_sums(np.tensordot(rows, block, 1), own, range(lags + 1))
            for block, own in self.demeaned_blocks(lags)
        )
        return np.asarray(total / self.count)

    def independent_count(self, transform: Array) -> float:
        """How many independent samples these are worth, once `transform` has mixed the sensors.

        Bartlett's figure, (sum of the spectrum)² / sum of its squares, from the first block.
        """
        block, _ = next(self.demeaned_blocks())
        mixed = np.tensordot(transform, block, 1)
        half = np.fft.rfft(mixed, axis=1)
        spectrum = (half.real**2 + half.imag**2).sum(axis=(0, 2))
        spectrum = np.r_[spectrum, spectrum[1 : (block.shape[1] + 1) // 2]]
        spectrum /= max(spectrum.max(), np.finfo(float).tiny)
        share = spectrum.sum() ** 2 / max((spectrum**2).sum(), 1.0) / block.shape[1]
        return float(share * self.count)


def outer_sum(first: Array, second: Array) -> Array:
    """The sum of xy' over the columns of two (sensor, sample) arrays, on several threads."""
    count = first.size // _THREAD_VALUES + 1
    pairs = list(
        zip(np.array_split(first, count, 1), np.array_split(second, count, 1), strict=True)
    )
    return np.asarray(sum(run_threads(lambda pair: pair[0] @ pair[1].T, pairs)))


def lagged_pair(block: Array, own: int, lag: int) -> tuple[Array, Array]:
    """A block at t and at t + lag, each as (sensor, samples)."""
    length = max(min(own, block.shape[1] - lag), 0)
    flat, n_trials = block.reshape(len(block), -1), block.shape[2]
    return flat[:, : length * n_trials], flat[:, lag * n_trials : (length + lag) * n_trials]


def lagged_sums(block: Array, own: int, lags: range) -> Array:
    """Each row's sum of y(t) y(t + lag), as (row, lag)."""
    return np.column_stack([np.vecdot(*lagged_pair(block, own, lag)) for lag in lags])
