"""The activity indices. H is a voxel's whitened lead field and C the loaded covariance.

For a beamformer, `forms[p]` is H'C⁻ᵖH. The papers leave these equations unnumbered.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from meg_nb.beamformers.minimum_norm import SNR, Kernel, kernel_of
from meg_nb.beamformers.spatial_filters import SpatialFilters
from meg_nb.covariance.estimate import Estimate
from meg_nb.covariance.rank import descending_eigh
from meg_nb.head.fields.lead_field import LeadField, Tile, gram
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array


@dataclass(frozen=True, eq=False)
class Operator:
    """A symmetric matrix M on the whitened sensors, by eigenvectors; C⁻¹ for a beamformer."""

    estimate: Estimate
    transform: Array  # from a row of sensor values to the eigenvectors' coordinates
    weights: Array  # the eigenvalues of M

    @property
    def filters(self) -> SpatialFilters:
        return SpatialFilters(self.transform, self.weights, self.estimate.vectors)

    def forms(self, tile: Tile) -> Array:
        """H'MᵖH for p = 0 to 3, from one matrix product."""
        return gram(tile.project(self.transform), self.weights ** np.arange(4)[:, None])

    def correlations(self, fields: Array, power: Array, lags: int) -> Array:
        """ρ(l) = x'C⁻¹C(l)C⁻¹x / x'C⁻¹x for fields x, whose `power` is 1 / x'C⁻¹x."""
        filters = fields @ self.estimate.inverse
        return np.asarray(self.estimate.autocovariances(filters, lags) * power[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class MinimumNormOperator(Operator):
    """M = K⁻¹CK⁻¹ of the papers' minimum norm, whose filters are H'K⁻¹ / ‖H‖."""

    kernel_vectors: Array  # in the estimate's coordinates
    kernel_eigenvalues: Array
    mean_gain: float  # the mean ‖H‖²

    @property
    def filters(self) -> SpatialFilters:
        transform, axes = (
            one @ self.kernel_vectors for one in (self.estimate.transform, self.estimate.vectors)
        )
        return SpatialFilters(transform, 1 / self.kernel_eigenvalues, axes, self._depth_weights)

    def _depth_weights(self, tile: Tile) -> Array:
        return np.asarray(1 / np.linalg.norm(tile.project(self.transform), axis=(1, 2)))


@dataclass(frozen=True, eq=False, kw_only=True)
class NormalisedOperator(Operator):
    """M = K⁻¹ of the depth-weighted minimum norm, whose filters are r H'K⁻¹."""

    kernel: Kernel
    signal: Array  # S with SS' = K⁻¹CK⁻¹ in the eigenvectors' coordinates; C is not loaded
    noise_variance: float  # of a whitened sensor

    def forms(self, tile: Tile) -> Array:
        """H'K⁻¹CK⁻¹H, H'K⁻¹H and H'K⁻²H, each times r²."""
        whitened = tile.project(self.transform)
        passed = whitened.reshape(-1, len(self.signal)) @ self.signal
        signal = gram(passed.reshape(whitened.shape))
        scales = gram(whitened, self.weights ** np.array([[1], [2]]))
        return np.asarray(np.array([signal, *scales]) * self.kernel.prior.variances(tile) ** 2)

    @property
    def filters(self) -> SpatialFilters:
        return SpatialFilters(
            self.transform, self.weights, self.kernel.vectors, self.kernel.prior.variances
        )


class Values(NamedTuple):
    activity: Array
    power: Array
    direction: Array  # (k, voxel), in the tile's non-silent directions


def source_power(form: Array) -> Array:
    """S = tr((H'C⁻¹H)⁻¹), given H'C⁻¹H: Zhang and Liu (2015), section 2.2."""
    return small_matrices.trace(small_matrices.inverse(form))


def _lcmv(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    """NAI = S / (σ0² tr((H'H)⁻¹)): Zhang and Liu (2015), section 2.2."""
    power = source_power(forms[1])
    noise = operator.estimate.noise.variance * source_power(forms[0])
    return Values(power / noise, power, small_matrices.best_ratio(forms[0], forms[1])[1])


def _sam(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    """The top eigenvalue of H'C⁻¹H relative to H'C⁻²H (Zhang and Su 2015, 2.2), over σ0²."""
    ratio, direction = small_matrices.best_ratio(forms[1], forms[2])
    power = 1 / small_matrices.quadratic(forms[1], direction)
    return Values(ratio / operator.estimate.noise.variance, power, direction)


def ljung_box(correlations: Array, length: int) -> Array:
    """TAB = J(J + 2) Σ ρ(l)²/(J - l) for ρ as (voxel, lag): Zhang and Su (2015), section 2.2."""
    lags = np.arange(1, correlations.shape[1] + 1)
    return np.asarray(length * (length + 2) * (correlations**2 @ (1 / (length - lags))))


def _tab(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    """From the autocorrelations of SAM's output: Zhang and Su (2015), section 2.2."""
    _, power, direction = _sam(tile, forms, operator, lags)
    correlations = operator.correlations(tile.along(direction), power, lags)
    length = operator.estimate.moments.segment.length
    return Values(ljung_box(correlations, length), power, direction)


def _lcmv4(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    """Σ h'N⁻³h / h'C⁻³h over H's principal directions h, with the noise N = σ0² I."""
    ratios = [
        small_matrices.quadratic(forms[0], axis) / small_matrices.quadratic(forms[3], axis)
        for axis in small_matrices.eigenvectors(forms[0])
    ]
    activity = np.sum(ratios, axis=0) / operator.estimate.noise.variance**3
    return _lcmv(tile, forms, operator, lags)._replace(activity=activity)


def _mne(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    assert isinstance(operator, MinimumNormOperator)
    power = small_matrices.trace(forms[1]) / small_matrices.trace(forms[0])
    activity = power * operator.mean_gain / operator.estimate.noise.variance
    return Values(activity, power, small_matrices.eigenvectors(forms[1])[0])


def _normalised(signal: Array, noise: Array) -> Values:
    power = small_matrices.trace(signal)
    direction = small_matrices.eigenvectors(signal)[0]
    return Values(power / small_matrices.trace(noise), power, direction)


def _dspm(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    """The minimum norm's power over the power that it passes from the noise."""
    assert isinstance(operator, NormalisedOperator)
    return _normalised(forms[0], forms[2] * operator.noise_variance)


def _sloreta(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
    """The minimum norm's power over its variance under the prior and the noise together."""
    assert isinstance(operator, NormalisedOperator)
    return _normalised(forms[0], forms[1] * operator.noise_variance / operator.kernel.ridge)


def beamformer(estimate: Estimate, lead_field: LeadField) -> Operator:
    return Operator(estimate, estimate.transform, 1 / estimate.eigenvalues)


def minimum_norm(estimate: Estimate, lead_field: LeadField) -> Operator:
    """K is the regularised sum of HH'/‖H‖ over the voxels."""

    def weighted_sum(tile: Tile) -> tuple[Array, Array]:
        whitened = tile.project(estimate.transform)
        gains = (whitened**2).sum(axis=(1, 2))
        rows = (whitened * gains[:, None, None] ** -0.25).reshape(-1, whitened.shape[2])
        return rows.T @ rows, np.array([gains.sum(), len(gains)])

    size = len(estimate.eigenvalues)
    kernel, totals = np.zeros((size, size)), np.zeros(2)
    for part, sums in lead_field.map(weighted_sum):
        kernel += part
        totals += sums
    sizes, axes = descending_eigh(kernel + np.trace(kernel) / size / SNR**2 * np.eye(size))
    inverse = (axes / sizes) @ axes.T
    weights, vectors = descending_eigh((inverse * estimate.eigenvalues) @ inverse)
    return MinimumNormOperator(
        estimate,
        estimate.transform @ vectors,
        weights,
        kernel_vectors=axes,
        kernel_eigenvalues=sizes,
        mean_gain=totals[0] / totals[1],
    )


def normalised_minimum_norm(estimate: Estimate, lead_field: LeadField) -> Operator:
    whitener = estimate.moments.whitener
    kernel = kernel_of(lead_field, whitener)
    weights = 1 / kernel.eigenvalues
    root = kernel.vectors.T @ estimate.vectors * np.sqrt(estimate.spectrum)
    noise_variance = 1.0
    if whitener.model == "white":  # the one model that leaves the noise its own size
        noise_variance = float(np.diag(whitener.restrict(estimate.noise.covariance)).mean())
    return NormalisedOperator(
        estimate,
        whitener.fold(kernel.vectors),
        weights,
        kernel=kernel,
        signal=weights[:, None] * root,
        noise_variance=noise_variance,
    )


@dataclass(frozen=True)
class Index:
    label: str
    quantity: str  # names the colour bar
    compute: Callable[[Tile, Array, Operator, int], Values]
    operator: Callable[[Estimate, LeadField], Operator] = beamformer
    uses_lags: bool = False
    scalar: bool = False  # whether its filter passes one direction only
    loaded: bool = True  # whether it takes the loaded covariance, which must be invertible
    single: bool = False  # whether `SingleOperator` bounds its error in single precision

    def accepts(self, estimate: Estimate) -> bool:
        return estimate.invertible or not self.loaded

    def eigenvalues(self, estimate: Estimate) -> Array:
        """Of the covariance whose power this index measures."""
        return estimate.eigenvalues if self.loaded else estimate.spectrum


INDICES = {
    "lcmv": Index("LCMV", "Neural activity index", _lcmv, single=True),
    "sam": Index("SAM", "SAM index", _sam, scalar=True, single=True),
    "tab": Index("TAB", "TAB index", _tab, uses_lags=True, scalar=True, single=True),
    "lcmv4": Index("LCMV4", "LCMV4 index", _lcmv4),
    "mne": Index("Minimum norm (papers' baseline)", "Minimum-norm power", _mne, minimum_norm),
    "dspm": Index("dSPM", "dSPM power", _dspm, normalised_minimum_norm, loaded=False),
    "sloreta": Index("sLORETA", "sLORETA power", _sloreta, normalised_minimum_norm, loaded=False),
}
