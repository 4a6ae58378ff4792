"""The depth-weighted minimum norm behind dSPM and sLORETA, with MNE-Python's defaults."""

from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.whitener import Whitener
from meg_nb.head.fields.lead_field import LeadField, Tile, gram
from meg_nb.support.checks import Array

SNR = 3.0  # sets the regularisation, as is usual for evoked data
_DEPTH_EXPONENT = 0.8
_DEPTH_LIMIT = 10.0  # fields weaker than the strongest by more than this get no further help


def _gains(sensors: Array, tile: Tile) -> Array:
    """Each voxel's squared field in its strongest direction, before whitening."""
    return np.asarray(np.linalg.eigvalsh(gram(tile.fields[:, :, sensors]).T)[:, -1])


@dataclass(frozen=True, eq=False)
class DepthPrior:
    sensors: Array  # of one type, so that units do not mix
    least_gain: float

    @classmethod
    def of(cls, lead_field: LeadField) -> "DepthPrior":
        kind = next(
            kind for kind in ("grad", "mag", min(lead_field.types)) if kind in lead_field.types
        )
        sensors = np.flatnonzero(lead_field.types == kind)
        gains = np.concatenate([np.empty(0), *lead_field.map(partial(_gains, sensors))])
        gains = gains[gains > 0]
        if not len(gains):
            raise ValueError(
                f"The lead field is zero at every voxel on the {str(kind)!r} sensors. Check the "
                "head model."
            )
        # As in MNE, the limit falls on the first voxel beyond it.
        beyond = gains[gains < gains.max() / _DEPTH_LIMIT**2]
        return cls(sensors, float(beyond.max() if len(beyond) else gains.min()))

    def variances(self, tile: Tile) -> Array:
        relative = np.maximum(_gains(self.sensors, tile) / self.least_gain, 1)
        return np.asarray(relative**-_DEPTH_EXPONENT)


@dataclass(frozen=True, eq=False)
class Kernel:
    """K = Σ r HH' + λI, by eigenvectors; r is a voxel's prior variance."""

    prior: DepthPrior
    whitener: Whitener
    vectors: Array  # on the whitened sensors
    eigenvalues: Array
    ridge: float  # λ


def _weighted_sum(prior: DepthPrior, reducer: Array, tile: Tile) -> Array:
    rows = tile.project(reducer.T) * np.sqrt(prior.variances(tile))[:, None, None]
    rows = rows.reshape(-1, len(reducer))
    return np.asarray(rows.T @ rows)


# The kernel does not depend on the active data, so windows, thresholds and permutations share it.
_LATEST: WeakKeyDictionary[LeadField, Kernel] = WeakKeyDictionary()


def kernel_of(lead_field: LeadField, whitener: Whitener) -> Kernel:
    latest = _LATEST.get(lead_field)
    if latest is not None and latest.whitener is whitener:
        return latest
    prior = DepthPrior.of(lead_field) if latest is None else latest.prior
    total = sum(lead_field.map(partial(_weighted_sum, prior, whitener.reducer)))
    spectrum, vectors = descending_eigh(np.asarray(total))
    vectors = vectors if whitener.basis is None else whitener.basis @ vectors
    ridge = float(spectrum.mean()) / SNR**2
    kernel = _LATEST[lead_field] = Kernel(prior, whitener, vectors, spectrum + ridge, ridge)
    return kernel
