"""The activity indices. H is a voxel's whitened lead field and C the loaded covariance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meg_nb.covariance.estimate import Estimate
from meg_nb.covariance.rank import descending_eigh
from meg_nb.imaging import blocks
from meg_nb.imaging.fields import Fields, Tile, gram
from meg_nb.support.checks import Array

_MNE_SNR = 3.0  # sets the minimum norm's regularisation, as is usual for evoked data


@dataclass(frozen=True, eq=False)
class Operator:
    """A symmetric matrix M on the whitened sensors, by eigenvectors; C⁻¹ for a beamformer."""

    estimate: Estimate
    transform: Array  # from a row of sensor values to the eigenvectors' coordinates
    weights: Array  # the eigenvalues of M
    solver: Array | None = None  # the minimum norm's inverse, from sensors to whitened sensors
    mean_gain: float = 1.0  # the minimum norm's mean ‖H‖²

    def forms(self, tile: Tile) -> Array:
        """H'MᵖH for p = 0 to 3, from one matrix product."""
        return gram(tile.project(self.transform), self.weights ** np.arange(4)[:, None])


class Values(NamedTuple):
    activity: Array
    power: Array
    direction: Array  # (k, voxel), in the tile's heard directions


def _lcmv(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    power = blocks.trace(blocks.inverse(forms[1]))
    noise = operator.estimate.noise.variance * blocks.trace(blocks.inverse(forms[0]))
    return Values(power / noise, power, blocks.best_ratio(forms[0], forms[1])[1])


def _sam(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    ratio, direction = blocks.best_ratio(forms[1], forms[2])
    power = 1 / blocks.quadratic(forms[1], direction)
    return Values(ratio / operator.estimate.noise.variance, power, direction)


def ljung_box(correlations: Array, length: int) -> Array:
    """The statistic for autocorrelations shaped (voxel, lag), at lags 1 and up."""
    lags = np.arange(1, correlations.shape[1] + 1)
    return np.asarray(length * (length + 2) * (correlations**2 @ (1 / (length - lags))))


def _tab(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    _, power, direction = _sam(tile, forms, operator, lags)
    estimate = operator.estimate
    filters = tile.along(direction) @ estimate.inverse
    correlations = estimate.autocovariances(filters, lags) * power[:, None]
    return Values(ljung_box(correlations, estimate.moments.samples.length), power, direction)


def _lcmv4(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    ratios = [
        blocks.quadratic(forms[0], axis) / blocks.quadratic(forms[3], axis)
        for axis in blocks.eigenvectors(forms[0])
    ]
    activity = np.sum(ratios, axis=0) / operator.estimate.noise.variance**3
    return _lcmv(tile, forms, operator, lags)._replace(activity=activity)


def _mne(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    power = blocks.trace(forms[1]) / blocks.trace(forms[0])
    activity = power * operator.mean_gain / operator.estimate.noise.variance
    return Values(activity, power, blocks.eigenvectors(forms[1])[0])


def beamformer(estimate: Estimate, fields: Fields) -> Operator:
    return Operator(estimate, estimate.transform, 1 / estimate.eigenvalues)


def minimum_norm(estimate: Estimate, fields: Fields) -> Operator:
    """M = K⁻¹CK⁻¹, where K is the regularised sum of HH'/‖H‖ over the voxels."""

    def weighted_sum(tile: Tile) -> tuple[Array, Array]:
        whitened = tile.project(estimate.transform)
        gains = (whitened**2).sum(axis=(1, 2))
        rows = (whitened * gains[:, None, None] ** -0.25).reshape(-1, whitened.shape[2])
        return rows.T @ rows, np.array([gains.sum(), len(gains)])

    size = len(estimate.eigenvalues)
    kernel, totals = np.zeros((size, size)), np.zeros(2)
    for part, sums in fields.map(weighted_sum):
        kernel += part
        totals += sums
    inverse = np.linalg.inv(kernel + np.trace(kernel) / size / _MNE_SNR**2 * np.eye(size))
    weights, vectors = descending_eigh((inverse * estimate.eigenvalues) @ inverse)
    solver = estimate.transform @ inverse @ estimate.vectors.T
    return Operator(estimate, estimate.transform @ vectors, weights, solver, totals[0] / totals[1])


@dataclass(frozen=True)
class Index:
    label: str
    quantity: str  # names the colour bar
    compute: Callable[[Tile, Array, Operator, int], Values]
    operator: Callable[[Estimate, Fields], Operator] = beamformer
    uses_lags: bool = False
    scalar: bool = False  # whether its filter passes one direction only


INDICES = {
    "lcmv": Index("LCMV", "Neural activity index", _lcmv),
    "sam": Index("SAM", "SAM index", _sam, scalar=True),
    "tab": Index("TAB", "TAB index", _tab, uses_lags=True, scalar=True),
    "lcmv4": Index("LCMV4", "LCMV4 index", _lcmv4),
    "mne": Index("Minimum norm", "Minimum-norm power", _mne, operator=minimum_norm),
}
