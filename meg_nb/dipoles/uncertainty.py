"""The radius around a fitted dipole that holds the true source 95% of the time."""

import numpy as np
from scipy.special import chdtri

from meg_nb.support.checks import Array

_COVERAGE = 0.95
# Along each axis, how far a simplified head model and a patch's extent move a dipole.
HEAD_MODEL_ERROR = 0.0016
_ERROR_DIMENSIONS = 12  # a model's error gathers in about so many patterns, where noise fills all


def radii(covariances: Array) -> Array:
    """For the noise's part of the error as (dipole, 3, 3), with the head model's added.

    The squared distance is a weighted sum of squares, matched here to one χ² (Satterthwaite).
    """
    total = covariances + HEAD_MODEL_ERROR**2 * np.eye(3)
    mean, squares = np.trace(total, axis1=1, axis2=2), (total**2).sum(axis=(1, 2))
    return np.asarray(np.sqrt(squares / mean * chdtri(mean**2 / squares, 1 - _COVERAGE)))


def excess_misfit(misfit: float, patterns: Array, n_dipoles: int) -> float:
    """A factor on the noise's variance: what a fit cannot explain has also moved it."""
    columns = patterns.shape[1]
    return 1 + max(misfit / columns - (len(patterns) - n_dipoles), 0) / _ERROR_DIMENSIONS


def grid_covariances(gains: Array, voxels: Array, places: Array, spacing: float) -> Array:
    """For dipoles held to a grid, from the energy (dipole, voxel) that each voxel would explain."""
    likelihood = np.nan_to_num(np.exp((gains - np.nanmax(gains, axis=1, keepdims=True)) / 2))
    offsets = voxels - places[:, None]
    spread = np.einsum("dv,dvi,dvj->dij", likelihood, offsets, offsets)
    return np.asarray(spread / likelihood.sum(axis=1)[:, None, None] + spacing**2 / 8 * np.eye(3))
