"""One covariance estimate: thresholded, made positive, loaded and ready to invert."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from meg_nb.covariance.estimators import Estimator, Tuning, threshold_level
from meg_nb.covariance.moments import Moments
from meg_nb.covariance.noise import NoiseLevel
from meg_nb.covariance.rank import ROUNDING, descending_eigh, floor_variance
from meg_nb.covariance.segment import lagged_sums
from meg_nb.covariance.whitener import Whitener
from meg_nb.support.checks import Array

LOADINGS = {"noise": "Noise, largest", "noise_min": "Noise, least", "floor": "Sensors' floor"}
_FIELD_ERROR = 0.1  # of a head model and a grid, as a share of a source's field


def _floor_loading(spectrum: Array, independent: float) -> float:
    """The largest eigenvalue that the sensors' own noise would give, and an allowance.

    A filter cancels a source whose field it has slightly wrong, unless the part that is wrong
    lies under the loading. No source is stronger than the first component.
    """
    edge = floor_variance(spectrum, independent) * (1 + np.sqrt(len(spectrum) / independent)) ** 2
    return float(edge + _FIELD_ERROR**2 * spectrum[0])


def loading_value(loading: str | float, mean_eigenvalue: float, rule: Callable[[], float]) -> float:
    """A number is a share of the mean eigenvalue; a name stands for what its `rule` gives."""
    return rule() if isinstance(loading, str) else loading * mean_eigenvalue


class LoadedCovariance:
    """C in whitened sensors, as `vectors` and loaded `eigenvalues` within the rank.

    Negative eigenvalues become zero, and the loading ε is added to all: C(τ) + εI of Zhang and
    Liu (2015), section 2.1, and Zhang and Su (2015), section 2.1.
    """

    def __init__(
        self,
        matrix: Array,
        whitener: Whitener,
        loading: str | float,
        independent: Callable[[], float],
        noise: NoiseLevel | None = None,
    ) -> None:
        """`independent` gives the number of independent samples behind the whitened `matrix`."""
        self.matrix, self.whitener = matrix, whitener
        spectrum, vectors = descending_eigh(whitener.restrict(matrix))
        self.spectrum: Array = np.maximum(spectrum, 0)
        self.vectors = vectors if whitener.basis is None else whitener.basis @ vectors

        def by_rule() -> float:
            if loading == "floor" or noise is None:
                return _floor_loading(self.spectrum, independent())
            return noise.loadings[str(loading)]

        self.loading = loading_value(loading, float(self.spectrum.mean()), by_rule)
        self.eigenvalues = self.spectrum + self.loading

    @property
    def invertible(self) -> bool:
        return bool(self.eigenvalues[-1] > ROUNDING * self.eigenvalues[0])

    @cached_property
    def transform(self) -> Array:
        """Takes a row of sensor values to the eigenvectors' coordinates, whitening included."""
        return self.whitener.fold(self.vectors)


class Estimate(LoadedCovariance):
    """A window's covariance after its estimator's rule, with the autocovariances to match."""

    def __init__(
        self,
        moments: Moments,
        noise: NoiseLevel,
        estimator: Estimator,
        c0: float,
        exponent: float,
        loading: str | float,
    ) -> None:
        self.moments, self.noise, self.estimator, self.c0 = moments, noise, estimator, c0
        self.tuning = Tuning(threshold_level(c0, noise.variance, moments), exponent)
        matrix, whitener = estimator.apply(moments, 0, self.tuning)[0], moments.whitener
        independent = partial(moments.segment.independent_count, whitener.matrix)
        super().__init__(matrix, whitener, loading, independent, noise)
        self._lagged: Array = np.empty((0, 0, 0))

    @cached_property
    def inverse(self) -> Array:
        """Takes a row x of sensor values to the whitened C⁻¹x."""
        return np.asarray((self.transform / self.eigenvalues) @ self.vectors.T)

    def lagged(self, lags: int) -> Array:
        """The estimate at lags 1 to `lags`."""
        if len(self._lagged) < lags:
            self._lagged = self.estimator.apply(self.moments, lags, self.tuning)[1:]
        return self._lagged[:lags]

    def prefers_samples(self, lags: int) -> bool:
        """With few samples, the time courses cost less than a product for every lag."""
        unaltered = not self.estimator.alters_lags or (self.estimator.uses_c0 and self.c0 == 0)
        return unaltered and self.moments.segment.count < lags * len(self.vectors) / 2

    def autocovariances(self, filters: Array, lags: int) -> Array:
        """w'C(l)w (Zhang and Su 2015, section 2.2) for whitened rows w, as (filter, lag)."""
        segment = self.moments.segment
        if not self.prefers_samples(lags):
            return np.column_stack([np.vecdot(filters @ lag, filters) for lag in self.lagged(lags)])
        total = sum(
            lagged_sums(np.tensordot(filters, block, 1), own, range(1, lags + 1))
            for block, own in self._whitened_blocks
        )
        return np.asarray(total / segment.count)

    @cached_property
    def _whitened_blocks(self) -> list[tuple[Array, int]]:
        segment, whitener = self.moments.segment, self.moments.whitener
        return [
            (whitener.apply(block), own) for block, own in segment.demeaned_blocks(segment.length)
        ]
