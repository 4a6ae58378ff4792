"""The recording in pieces of one length, which are judged against each other."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.segment import unbroken_runs
from meg_nb.covariance.selection import whole_segment
from meg_nb.support.checks import Array

FEWEST_PIECES = 8  # fewer do not show what is usual
FEWEST_SAMPLES = 16
_RATE = 200  # Hz, at the least: artefacts that matter last longer than a sample of that
_MOST_SAMPLES = 30_000  # to learn from; all are judged
_STRETCH = 1.0  # seconds


@dataclass(frozen=True, eq=False)
class Pieces:
    """The trials and then the gaps between them; or the stretches of a long record."""

    ds: xr.Dataset
    sensors: Array
    trials: Array  # each piece's position along `trial`; the gaps go on from there
    starts: Array
    length: int
    stride: int

    @classmethod
    def of(cls, ds: xr.Dataset) -> "Pieces":
        times, count = schema.values(ds, "time"), ds.sizes["trial"]
        rate, sensors = schema.sampling_rate(times), np.arange(ds.sizes["sensor"])
        stride, length = max(int(rate / _RATE), 1), max(round(_STRETCH * rate), FEWEST_SAMPLES)
        runs = unbroken_runs(times, slice(None))
        starts = np.concatenate([np.arange(r.start, r.stop - length + 1, length) for r in runs])
        if count < FEWEST_PIECES <= len(starts):
            trials = np.repeat(np.arange(count), len(starts))
            return cls(ds, sensors, trials, np.tile(starts, count), length, stride)
        count += ds.sizes["gap"] if "between" in schema.signals(ds) else 0
        stride = max(stride, min(count, FEWEST_PIECES) * len(times) // _MOST_SAMPLES)
        return cls(ds, sensors, np.arange(count), np.zeros(count, int), len(times), stride)

    def __len__(self) -> int:
        return len(self.trials)

    @property
    def are_trials(self) -> bool:
        return bool(self.length == self.ds.sizes["time"])

    @property
    def is_gap(self) -> Array:
        return np.asarray(self.trials >= self.ds.sizes["trial"])

    @property
    def rate(self) -> float:
        return schema.sampling_rate(schema.values(self.ds, "time")) / self.stride

    @property
    def size(self) -> int:
        """The samples that are read of each."""
        return len(range(0, self.length, self.stride))

    @property
    def are_enough(self) -> bool:
        """An average no longer shows the events that it holds."""
        is_averaged = "n_averaged" in self.ds.variables and (self.ds["n_averaged"] > 1).any()
        return len(self) >= FEWEST_PIECES and not is_averaged

    @property
    def are_comparable(self) -> bool:
        """Whether they are enough, and no copies of one another."""
        if not self.are_enough:
            return False
        left, whole = (
            part[:, :FEWEST_PIECES].std(axis=2) for part in (self.residuals, self.sample)
        )
        return bool(np.median(left) > 1e-4 * np.median(whole))

    def on(self, sensors: Array) -> "Pieces":
        return self if len(sensors) == len(self.sensors) else replace(self, sensors=sensors)

    @cached_property
    def _gain(self) -> float:
        """Brings the data to about 1, since tesla squared would underflow in single precision."""
        data = self.ds.variables["data"]
        some = data[:, :: 1 + data.shape[1] // 200, :: 1 + data.shape[2] // 4].values
        return 1 / (float(np.median(np.ptp(some.astype(float), axis=1))) or 1.0)

    def _read(self, numbers: Array, name: str = "data") -> Array:
        """As (channel, piece, time) in single precision, each about its own mean."""
        rows = self.sensors if name == "data" else slice(None)
        size = len(self.sensors) if name == "data" else self.ds[name].shape[0]
        block = np.zeros((size, len(numbers), self.size), np.float32)
        for place, number in zip(block.swapaxes(0, 1), numbers, strict=True):
            variable, trial, start = (
                self.ds.variables[name],
                self.trials[number],
                self.starts[number],
            )
            if trial >= self.ds.sizes["trial"]:
                if name != "data":
                    continue
                variable, trial = self.ds.variables["between"], trial - self.ds.sizes["trial"]
            piece = variable[:, start : start + self.length : self.stride, trial].values[rows]
            place[:] = (piece - piece.mean(axis=1, keepdims=True)) * (
                self._gain if name == "data" else 1.0
            )
        return block

    @cached_property
    def learned_from(self) -> Array:
        """Pieces from all over the recording."""
        count = max(_MOST_SAMPLES * self.stride // self.length, FEWEST_PIECES)
        return np.unique(np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int))

    @cached_property
    def sample(self) -> Array:
        return self._read(self.learned_from)

    def _usual(self, sample: Array) -> Array | float:
        """The median trial, which holds the response and no rare event."""
        trials = ~self.is_gap[self.learned_from]
        if not self.are_trials or trials.sum() < 3:
            return 0.0
        # Sorting uses vector instructions, and takes a fifth of np.median's time.
        ordered, count = np.ascontiguousarray(sample[:, trials].swapaxes(1, 2)), trials.sum()
        ordered.sort()
        return np.asarray((ordered[..., (count - 1) // 2] + ordered[..., count // 2])[:, None] / 2)

    @cached_property
    def _usual_trial(self) -> Array | float:
        return self._usual(self.sample)

    def _unusual(self, block: Array, numbers: Array, usual: Array | float) -> Array:
        return np.asarray(block - usual * ~self.is_gap[numbers, None], np.float32)

    @cached_property
    def residuals(self) -> Array:
        """The sample without the response."""
        return self._unusual(self.sample, self.learned_from, self._usual_trial)

    def all_residuals(self) -> Iterator[tuple[Array, Array]]:
        """Those of every piece, in blocks, with the pieces' numbers."""
        yield self.learned_from, self.residuals
        rest = np.setdiff1d(np.arange(len(self)), self.learned_from)
        step = max(len(self.learned_from) // 4, 1)
        for numbers in (rest[at : at + step] for at in range(0, len(rest), step)):
            yield numbers, self._unusual(self._read(numbers), numbers, self._usual_trial)

    def references(self) -> Iterator[tuple[str, Array]]:
        """Each EOG or ECG channel's type, and its residuals (piece, time) beside the sample's."""
        if "reference" in schema.signals(self.ds):
            block = np.nan_to_num(self._read(self.learned_from, "reference"))
            block = self._unusual(block, self.learned_from, self._usual(block))
            yield from zip(schema.values(self.ds, "reference_type"), block, strict=True)

    def combined(self, trials: Array, weights: Array) -> Array:
        """Weighted sums of whole trials, at the full rate, as (sensor, time, sum)."""
        segment = replace(whole_segment(self.ds, trials), sensors=self.sensors)
        return segment.combined(weights * self._gain).read()
