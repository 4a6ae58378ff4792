"""The covariance estimators of Zhang and Liu (2015), whose sections the docstrings cite.

Thresholds apply at every lag, as in Zhang and Su (2015), section 2.1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meg_nb.covariance.moments import Moments
from meg_nb.support.checks import Array


@dataclass(frozen=True)
class Tuning:
    threshold: float  # tau
    exponent: float


def rate(moments: Moments) -> float:
    """sqrt(log n / J), the rate at which the entries converge (section 2.3)."""
    return float(np.sqrt(np.log(len(moments.segment.sensors)) / moments.segment.length))


def threshold_level(c0: float, noise_variance: float, moments: Moments) -> float:
    """τ = c0 σ0² sqrt(log n / J) (section 2.3)."""
    return c0 * noise_variance * rate(moments)


def _shrink_entries(entries: Array, threshold: float | Array, exponent: float) -> Array:
    """g(c) = c max(0, 1 - (τ/|c|)^δ) (section 4, where the print lacks the max)."""
    size = np.abs(entries)
    ratio = np.divide(threshold, size, out=np.ones_like(size), where=size > threshold)
    return np.asarray(entries * (1 - ratio**exponent))


def _sample(moments: Moments, lags: int, tuning: Tuning) -> Array:
    return moments.products(lags)


def _hard(moments: Moments, lags: int, tuning: Tuning) -> Array:
    """c I(|c| ≥ τ) (section 2.1)."""
    entries = moments.products(lags)
    return np.asarray(entries * (np.abs(entries) >= tuning.threshold))


def _soft(moments: Moments, lags: int, tuning: Tuning) -> Array:
    return _shrink_entries(moments.products(lags), tuning.threshold, 1)


def _generalized(moments: Moments, lags: int, tuning: Tuning) -> Array:
    return _shrink_entries(moments.products(lags), tuning.threshold, tuning.exponent)


def _adaptive(moments: Moments, lags: int, tuning: Tuning) -> Array:
    """g with λ = 2 sqrt(θ log n / J) for τ, where θ is the entry's own variance (section 4)."""
    entries = moments.products(lags)
    theta = np.maximum(moments.products(lags, 2) - entries**2, 0)
    return _shrink_entries(entries, 2 * np.sqrt(theta) * rate(moments), tuning.exponent)


def _shrinkage(moments: Moments, lags: int, tuning: Tuning) -> Array:
    """Ledoit and Wolf's (b²/d²) μI + (1 - b²/d²) C (section 4), within the rank and at lag 0."""
    entries = moments.products(lags).copy()
    sample, identity = entries[0], moments.whitener.projector
    target = np.trace(sample) / np.trace(identity) * identity  # μI
    distance = ((sample - target) ** 2).sum()  # n d²
    error = (moments.products(0, 2).sum() - (sample**2).sum()) / moments.segment.count  # n b²
    share = min(error / distance, 1.0) if distance > 0 else 1.0
    entries[0] = share * target + (1 - share) * sample
    return entries


@dataclass(frozen=True)
class Estimator:
    label: str
    apply: Callable[[Moments, int, Tuning], Array]  # gives (lag, sensor, sensor)
    uses_c0: bool = False
    uses_exponent: bool = False
    alters_lags: bool = True


ESTIMATORS = {
    "sample": Estimator("Sample", _sample, alters_lags=False),
    "hard": Estimator("Hard threshold", _hard, uses_c0=True),
    "soft": Estimator("Soft threshold", _soft, uses_c0=True),
    "generalized": Estimator("Generalized", _generalized, uses_c0=True, uses_exponent=True),
    "adaptive": Estimator("Adaptive", _adaptive, uses_exponent=True),
    "shrinkage": Estimator("Ledoit-Wolf", _shrinkage, alters_lags=False),
}
