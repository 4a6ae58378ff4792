"""The noise of a recording's quiet moments, against which the loud ones are measured."""

from functools import cached_property

import numpy as np
from scipy.ndimage import maximum_filter1d

from meg_nb.covariance.learned import bulk_level, shrinkage
from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.whitener import inverse_root
from meg_nb.support.checks import Array

FOLDS = 4
LOUD = 2.0  # a moment's whitened power over the usual
_LEADING, _TRIMMED = 30, 0.25
_ROUNDING = 1e-6  # of single precision, in a covariance
_BESIDE = 0.04  # seconds around a loud moment that are not quiet either


def deviations(values: Array, axis: int = -1) -> Array:
    """The standard deviation that the median absolute deviation stands for."""
    centred = np.abs(values - np.median(values, axis, keepdims=True))
    return np.asarray(1.4826 * np.median(centred, axis, keepdims=True) + np.finfo(np.float32).tiny)


def widened(moments: Array, rate: float) -> Array:
    return np.asarray(maximum_filter1d(moments, 2 * round(_BESIDE * rate) + 1, axis=-1))


def likely_quiet(samples: Array) -> Array:
    """A first guess (piece, time): the moments at which no leading component is far out."""
    flat = samples.reshape(len(samples), -1)
    courses = descending_eigh(flat @ flat.T)[1][:, :_LEADING].T @ flat
    power = np.square(courses / deviations(courses[:, :: 1 + flat.shape[1] // 2000])).sum(axis=0)
    return np.asarray(power <= np.quantile(power, 1 - _TRIMMED)).reshape(samples.shape[1:])


class QuietNoise:
    """Of samples (dimension, piece, time). A piece is whitened without its own fold's samples.

    A whitener that had seen a rare event would hide it.
    """

    def __init__(self, samples: Array, quiet: Array, rate: float) -> None:
        self.samples, self.quiet = samples, quiet
        parts = [samples[:, fold::FOLDS][:, quiet[fold::FOLDS]] for fold in range(FOLDS)]
        self._sums = np.array([part @ part.T for part in parts], dtype=float)
        self._counts = np.array([part.shape[1] for part in parts])
        covariance = self._sums.sum(axis=0) / self._counts.sum()
        # The quiet directions decide an inverse, and their noise is whiter than the sensors'.
        rough = inverse_root(
            covariance + 0.1 * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
        )
        calmest = np.argsort(-quiet.sum(axis=1))[:8]
        some = Segment.of_array(samples[:, calmest].swapaxes(1, 2), rate)
        rows = np.square(rough).sum(axis=0).argsort()[:: 1 + len(rough) // 16]  # in any order
        share = some.independent_count(rough.T[rows] @ rough) / some.count
        independent = share * self._counts.sum() * (FOLDS - 1) / FOLDS
        self._own, self._prior = shrinkage(
            covariance, independent, bulk_level(covariance, independent)
        )

    def _whitener(self, folds: Array) -> Array:
        covariance = self._own * self._sums[folds].sum(axis=0) / max(self._counts[folds].sum(), 1)
        floor = max(self._prior, _ROUNDING * np.trace(covariance))
        return inverse_root(covariance + floor * np.eye(len(covariance))).astype(np.float32)

    @cached_property
    def whitener(self) -> Array:
        return self._whitener(np.arange(FOLDS))

    @cached_property
    def held_out(self) -> list[Array]:
        """For each fold, the whitener that has not seen it."""
        return [self._whitener(np.arange(FOLDS) != fold) for fold in range(FOLDS)]

    @cached_property
    def loudness(self) -> Array:
        """Each moment's whitened power over the usual, as (piece, time)."""
        power = np.empty(self.samples.shape[1:])
        for fold, whitener in enumerate(self.held_out):
            whitened = np.tensordot(whitener, self.samples[:, fold::FOLDS], 1)
            power[fold::FOLDS] = np.einsum("dpt,dpt->pt", whitened, whitened)
        return np.asarray(power / np.median(power))
