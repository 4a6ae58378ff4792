"""What the recording would look like without a source.

A draw gives random signs to the pieces of the recording that a source ties together, and that
are independent in noise. It is then analysed just as the recording is, whitening included.

| The recording has    | The pieces are               | So a draw lacks                    |
| -------------------- | ---------------------------- | ---------------------------------- |
| many trials          | contrasts between the trials | whatever is locked to the stimulus |
| else, a baseline     | the frequencies              | whatever tells after from before   |
| neither              | each sensor's frequencies    | whatever whitened sensors share    |
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from meg_nb.detection.waveforms import Waveforms
from meg_nb.support.checks import Array

LONGEST_SERIES = 4096  # samples; a longer window is judged by its power alone


@dataclass(frozen=True, eq=False)
class WhitenedData:
    """The active window, or a draw of it, with noise of about unit variance."""

    series: Array | None  # the average, as (dimension, cosine)
    power: Array | None  # the single trials' covariance, or its rise from the baseline
    waveforms: Waveforms
    transform: Array | None  # from the null's coordinates to these; None if they are the same
    removed: Array  # orthonormal columns that have been projected out
    whole: "WhitenedData | None" = None  # before that
    baseline: Array | None = None  # the average's, like `series`
    gain: float = 1.0  # the factor on the whitened average in `series`

    def without(self, patterns: Array) -> "WhitenedData":
        """With patterns (dimension, source), in the null's coordinates, projected out."""
        if not patterns.shape[1]:
            return self
        basis = np.linalg.qr(patterns if self.transform is None else self.transform @ patterns)[0]
        return self.beside(basis.astype(np.float32))

    def beside(self, basis: Array) -> "WhitenedData":
        """With orthonormal columns, in its own coordinates, projected out."""
        if not basis.shape[1]:
            return self
        series, power = self.series, self.power
        if series is not None:
            series = series - basis @ (basis.T @ series)
        baseline = self.baseline
        if baseline is not None:
            baseline = baseline - basis @ (basis.T @ baseline)
        if power is not None:
            along = power @ basis
            along -= basis @ (basis.T @ along) / 2
            power = power - np.hstack([along, basis]) @ np.vstack([basis.T, along.T])
        return replace(
            self, series=series, power=power, removed=basis, whole=self, baseline=baseline
        )

    def beside_removed(self, columns: Array) -> Array:
        return np.asarray(columns - self.removed @ (self.removed.T @ columns))

    def within(self, basis: Array) -> "WhitenedData":
        """In the coordinates of orthonormal columns."""
        series, power, baseline = (
            None if part is None else basis.T @ part
            for part in (self.series, self.power, self.baseline)
        )
        power = None if power is None else power @ basis
        return replace(self, series=series, power=power, baseline=baseline)

    def restored(self) -> "WhitenedData":
        return self.whole or self

    def is_whitened_like(self, other: "WhitenedData") -> bool:
        return self.transform is other.transform and np.array_equal(self.removed, other.removed)

    def at_unit_noise(self) -> "WhitenedData":
        """Scaled by its own median variance, for whiteners that know the noise's level poorly."""
        kept = np.maximum(1 - (self.removed**2).sum(axis=1), 0.01)
        return self._divided(
            1 if self.series is None else np.median((self.series**2).mean(axis=1) / kept),
            1 if self.power is None else np.median(np.diag(self.power) / kept),
        )

    def _divided(self, in_series: float, in_power: float) -> "WhitenedData":
        return replace(
            self,
            series=None if self.series is None else self.series / in_series**0.5,
            power=None if self.power is None else self.power / in_power,
            baseline=None if self.baseline is None else self.baseline / in_series**0.5,
            gain=self.gain / in_series**0.5,
            whole=self.whole and self.whole._divided(in_series, in_power),
        )


@dataclass(frozen=True, eq=False)
class NullComparison:
    observed: WhitenedData
    draw: Callable[[int], WhitenedData]

    def through(self, change: Callable[[WhitenedData], WhitenedData]) -> "NullComparison":
        return NullComparison(change(self.observed), lambda number: change(self.draw(number)))


class Null(Protocol):
    name: str
    reducer: Array  # from sensors to the null's coordinates
    power_samples: float  # the independent samples behind `power`
    power_of_noise: float  # what noise alone puts on its diagonal

    def given(self, patterns: Array) -> NullComparison:
        """The recording and its draws, without the patterns of the sources found so far."""


def random_signs(shape: int | tuple[int, ...], seed: int, number: int) -> Array:
    bits = np.random.default_rng([seed, number]).integers(2, size=shape, dtype=np.int8)
    return (2 * bits - 1).astype(np.float32)


def whitened(
    series: Array | None, power: Array | None, waveforms: Waveforms, transform: Array | None = None
) -> WhitenedData:
    series, power = (a if a is None else a.astype(np.float32, copy=False) for a in (series, power))
    size = len(power if series is None else series)  # type: ignore[arg-type]
    return WhitenedData(series, power, waveforms, transform, np.empty((size, 0), np.float32))
