"""The log-contrast under many labellings at once, without an eigendecomposition for each.

With the loaded covariance as LL', H'C⁻¹H is the sum of squares of L⁻¹H, a triangular product of
a lead field that is whitened only once.
"""

from functools import cached_property

import numpy as np

from meg_nb.beamformers.indices import source_power
from meg_nb.contrasts.log_contrast import LogContrast
from meg_nb.covariance.estimate import loading_value
from meg_nb.covariance.moments import TrialMoments
from meg_nb.covariance.whitener import inverse_root
from meg_nb.head.fields.lead_field import gram
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array
from meg_nb.support.memory import available_memory
from meg_nb.support.precision import SINGLE_ROUNDING, TOLERANCE, wants_single


class _Window:
    """Any group's covariance within the rank, from the trials' samples or their products."""

    def __init__(self, window: TrialMoments, averages: bool) -> None:
        self.averages, self.basis = averages, window.whitener.basis
        reducer = window.whitener.reducer
        if not averages and (known := window.stack(0, 1)) is not None:
            self.stack = window.whitener.restrict(known[:, 0])
            return
        self.stack = np.empty(self.shape(window, averages))
        for trial, place in enumerate(self.stack):
            alone = window.part(np.array([trial]))
            if averages:
                place[:] = reducer @ np.hstack(
                    [part[..., 0] for part, _ in alone.demeaned_blocks()]
                )
            else:
                place[:] = reducer @ alone.covariance @ reducer.T

    @staticmethod
    def shape(window: TrialMoments, averages: bool) -> tuple[int, int, int]:
        rank = len(window.whitener.reducer)
        return len(window.segment.trials), rank, window.segment.length if averages else rank

    @cached_property
    def _total(self) -> Array:
        return np.asarray(self.stack.sum(axis=0))

    def covariances(self, members: Array) -> Array:
        """The second half of the rows marks the trials that the first half leaves."""
        sums = np.tensordot(members[: len(members) // 2].astype(float), self.stack, 1)
        means = np.concatenate([sums, self._total - sums])
        means /= members.sum(axis=1)[:, None, None]
        return means @ means.swapaxes(1, 2) / means.shape[2] if self.averages else means

    def least_variance(self, covariance: Array) -> float:
        """σ0², which is taken over the whitened sensors."""
        if self.basis is None:
            return float(covariance.diagonal().min())
        return float(np.vecdot(self.basis @ covariance, self.basis).min())


class Relabelled:
    """Gives what `LogContrast.evaluate` does, for the sample covariance with LCMV or SAM.

    `maps` is how many will be asked for.
    """

    def __init__(self, contrast: LogContrast, maps: int) -> None:
        self.contrast, options = contrast, contrast.options
        self.active = _Window(contrast.active, contrast.averages)
        self.baseline = contrast.baseline and _Window(contrast.baseline, contrast.averages)
        pooled = contrast.common_filter(0.0)
        self.squares = options.index == "sam" and not contrast.common
        spread = float(pooled.weights.max() / pooled.weights.min()) ** (1 if self.squares else 0.5)
        single = wants_single(
            options.precision, maps * contrast.n_voxels, len(contrast.selection.names)
        )
        self.dtype = np.float32 if single and SINGLE_ROUNDING * spread <= TOLERANCE else np.float64
        self.unit = float(pooled.weights.max())
        whitener, self.tiles = contrast.whitener, []
        for tile in contrast.lead_field.tiles:
            rows = (
                contrast.common_rows(tile) if contrast.common else tile.project(whitener.reducer.T)
            )
            if contrast.common and whitener.basis is not None:
                rows = rows @ whitener.basis
            # Each voxel's own scale cancels in the ratio.
            rows = rows / np.abs(rows).max(axis=(1, 2), keepdims=True)
            self.tiles.append((tile.voxels, np.ascontiguousarray(rows, self.dtype)))

    @staticmethod
    def serves(contrast: LogContrast) -> bool:
        options = contrast.options
        windows = [window for window in (contrast.active, contrast.baseline) if window]
        size = sum(8 * np.prod(_Window.shape(one, contrast.averages)) for one in windows)
        return bool(
            options.covariance == "sample"
            and options.index in ("lcmv", "sam")
            and options.loading not in ("noise_min", "floor", 0)
            and contrast.lead_field.keep
            and size <= min(available_memory() / 4, 1e9)
        )

    def maps(self, firsts: Array) -> Array:
        """The log-contrast of the marked trials against the rest, for each row of marks."""
        from scipy.linalg import get_blas_funcs

        members = np.concatenate([firsts, ~firsts])
        factors, variances = self._factors(members)
        times = get_blas_funcs("trmm", dtype=self.dtype)
        logs = np.full((len(members), self.contrast.n_voxels), np.nan)
        for voxels, rows in self.tiles:
            columns, forms = rows.reshape(-1, rows.shape[2]).T, []
            for factor in factors:
                passed = [times(1, factor, columns, lower=1, trans_a=self.contrast.common)]
                if self.squares:
                    passed.append(times(1, factor, passed[0], lower=1, trans_a=1))
                forms.append([gram(one.T.reshape(rows.shape)) for one in passed])
            index = self._index(np.concatenate(forms, axis=-1))
            logs[:, voxels] = np.log(index).reshape(len(members), -1)
        if not self.contrast.common:
            logs -= np.log(variances)[:, None]
        return np.asarray(logs[: len(firsts)] - logs[len(firsts) :])

    def _index(self, forms: Array) -> Array:
        """Up to the noise level, and a factor that both groups share."""
        if self.contrast.common:
            return small_matrices.trace(forms[0])
        if self.squares:
            return small_matrices.best_ratio(forms[0], forms[1])[0]
        return source_power(forms[0])

    def _factors(self, members: Array) -> tuple[list[Array], Array]:
        """Each group's L⁻¹, or L for a common filter; and its σ0²."""
        largest, variances = self._noise(members)
        loading, factors = self.contrast.options.loading, []
        for covariance, of_noise in zip(self.active.covariances(members), largest, strict=True):
            size = len(covariance)
            mean = np.trace(covariance) / size
            covariance.flat[:: size + 1] += loading_value(loading, mean, of_noise.item)
            root = inverse_root(self.unit * covariance, inverted=not self.contrast.common)
            factors.append(root.astype(self.dtype))
        return factors, variances

    def _noise(self, members: Array) -> tuple[Array, Array]:
        """Each group's largest eigenvalue of the noise, and its σ0²."""
        from scipy.linalg import get_lapack_funcs

        if not self.baseline:
            shares = np.array([self.contrast.noise_share(marks) for marks in members])
            pooled = self.contrast.pooled_noise
            return shares * pooled.loadings["noise"], shares * pooled.variance
        covariances = self.baseline.covariances(members)
        size, eigenvalues = covariances.shape[1], get_lapack_funcs("syevx", dtype=self.dtype)
        largest = [
            eigenvalues(one.T, compute_v=0, range="I", il=size, iu=size, overwrite_a=1)[0][0]
            for one in (self.unit * covariances).astype(self.dtype)
        ]
        variances = [self.baseline.least_variance(one) for one in covariances]
        return np.array(largest, dtype=float) / self.unit, np.array(variances)
