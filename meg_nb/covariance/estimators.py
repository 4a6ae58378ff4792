"""The covariance estimators of Zhang and Liu (2015), sections 2.1 and 4."""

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
    """sqrt(log n / J), the rate at which the entries converge."""
    return float(np.sqrt(np.log(len(moments.samples.sensors)) / moments.samples.length))


def _shrink_entries(entries: Array, threshold: float | Array, exponent: float) -> Array:
    size = np.abs(entries)
    ratio = np.divide(threshold, size, out=np.ones_like(size), where=size > threshold)
    return np.asarray(entries * (1 - ratio**exponent))


def _sample(moments: Moments, lags: int, tuning: Tuning) -> Array:
    return moments.products(lags)


def _hard(moments: Moments, lags: int, tuning: Tuning) -> Array:
    entries = moments.products(lags)
    return np.asarray(entries * (np.abs(entries) >= tuning.threshold))


def _soft(moments: Moments, lags: int, tuning: Tuning) -> Array:
    return _shrink_entries(moments.products(lags), tuning.threshold, 1)


def _generalized(moments: Moments, lags: int, tuning: Tuning) -> Array:
    return _shrink_entries(moments.products(lags), tuning.threshold, tuning.exponent)


def _adaptive(moments: Moments, lags: int, tuning: Tuning) -> Array:
    entries = moments.products(lags)
    theta = np.maximum(moments.products(lags, 2) - entries**2, 0)
    return _shrink_entries(entries, 2 * np.sqrt(theta) * rate(moments), tuning.exponent)


def _shrinkage(moments: Moments, lags: int, tuning: Tuning) -> Array:
    """Ledoit and Wolf (2004) within the rank. Other lags stay as sampled (Zhang and Su, 2.1)."""
    entries = moments.products(lags).copy()
    sample, basis = entries[0], moments.whitener.basis
    identity = np.eye(len(sample)) if basis is None else basis @ basis.T
    target = np.trace(sample) / np.trace(identity) * identity
    distance = ((sample - target) ** 2).sum()
    error = (moments.products(0, 2).sum() - (sample**2).sum()) / moments.samples.count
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
