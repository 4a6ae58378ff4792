"""A beamformer's products in single precision, with an estimate of each voxel's error."""

from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from meg_nb.beamformers.indices import Operator
from meg_nb.head.fields.lead_field import TILE_VOXELS, gram
from meg_nb.head.fields.single_tiles import SingleTile
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo
from meg_nb.support.precision import SINGLE_ROUNDING, TOLERANCE

_POWERS = np.arange(3)[:, None]
_VALUES_AT_ONCE = 159_000  # voxels × sensors, which stay in the processor's cache
_MOST_TURN = 3e-4  # radians
_LEAST_WEIGHT = 1e-25  # smaller ones would make numbers that processors handle slowly


def _single(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class SingleOperator(Operator):
    """All is brought to about unit size first, since tesla squared would underflow."""

    _lagged: Memo[list[tuple[Array, int]]] = field(default_factory=lambda: Memo(1))

    def checked_forms(self, tile: SingleTile) -> tuple[Array, Array]:
        """H'MᵖH for p = 0 to 2, and which voxels have them well enough.

        A coordinate y of the projected field is a sum of n terms, whose squares sum to m².
        Rounding moves it by about um√n, and the form Σ wy² by about the root of Σ (wyum)²n.
        """
        spread = tile.profile @ self.transform**2
        scale, usual = spread.sum(), np.median(self.weights)
        weights = (self.weights / usual) ** _POWERS
        # SAM's direction rests on the small difference of two forms, so that is summed itself.
        excess = weights[2] - weights[1]
        rows = np.vstack([weights[:2], excess, np.abs(excess), weights**2 * spread / scale])
        rows[np.abs(rows) < _LEAST_WEIGHT] = 0
        sums = self._sums(tile, _single(self.transform / np.sqrt(scale)), _single(rows))
        forms, traces = sums[:3], np.einsum("piiv->pv", sums)
        forms[2] += forms[1]
        with np.errstate(all="ignore"):  # a form that rounding has ruined fails the comparisons
            of_terms = np.sqrt(traces[4:] * tile.size * len(self.transform))
            of_sums = 4 * np.array([traces[0], traces[1], traces[1] + traces[3]])
            least = np.array([_least_eigenvalue(form) for form in forms])
            error = (SINGLE_ROUNDING * (of_terms + of_sums) / least).max(axis=0)
            sound = (least > 0).all(axis=0) & (error < TOLERANCE)
            if tile.fields.shape[1] == 2:  # where two directions nearly tie, little turns it
                turn = error * traces[3] / small_matrices.trace(forms[2]) / _gap(*forms[1:])
                sound &= turn < _MOST_TURN
        return forms * (scale * usual**_POWERS)[:, :, None, None], sound

    @staticmethod
    def _sums(tile: SingleTile, transform: Array, rows: Array) -> Array:
        parts, step = [], _VALUES_AT_ONCE // len(transform) + 1
        for at in range(0, len(tile.voxels), step):
            with np.errstate(all="ignore"):  # by direction, whose rows then lie together
                projected = tile.fields[at : at + step].swapaxes(0, 1) @ transform
                parts.append(gram(projected.swapaxes(0, 1), rows))
        return np.concatenate(parts, axis=-1)

    def correlations(self, fields: Array, power: Array, lags: int) -> Array:
        """In the coordinates where C is the identity, so that nothing large cancels."""
        sphering = self.transform * np.sqrt(self.weights)
        scale = np.abs(sphering).max()
        filters = fields @ _single(sphering / scale)
        filters *= _single(scale * np.sqrt(power))[:, None]
        lagged = self.lagged(lags)
        if not self.estimate.prefers_samples(lags):
            return np.column_stack([np.vecdot(filters @ one, filters) for one, _ in lagged])
        total = np.zeros((len(filters), lags))
        for block, own in lagged:
            n_trials, samples = block.shape[2], block.reshape(len(block), -1)
            outputs = np.empty((min(TILE_VOXELS, len(filters)), samples.shape[1]), np.float32)
            for at in range(0, len(filters), TILE_VOXELS):
                part = filters[at : at + TILE_VOXELS]
                flat = np.matmul(part, samples, out=outputs[: len(part)])
                shifted = sliding_window_view(flat, own * n_trials, axis=1)[:, ::n_trials]
                total[at : at + TILE_VOXELS] += np.vecdot(shifted[:, :1], shifted[:, 1 : lags + 1])
        return total / self.estimate.moments.segment.count

    def lagged(self, lags: int) -> list[tuple[Array, int]]:
        """Each C(l) with its lag; or blocks of samples, which zeros lengthen, with their length."""

        def compute() -> list[tuple[Array, int]]:
            estimate, roots = self.estimate, np.sqrt(self.weights)
            if not estimate.prefers_samples(lags):
                axes = estimate.vectors * roots
                return [
                    (_single(axes.T @ c @ axes), n) for n, c in enumerate(estimate.lagged(lags))
                ]
            blocks = []
            for block, own in estimate.moments.segment.demeaned_blocks(lags):
                sphered = _single(np.tensordot((self.transform * roots).T, block, 1))
                missing = own + lags - block.shape[1]
                blocks.append((np.pad(sphered, [(0, 0), (0, missing), (0, 0)]), own))
            return blocks

        return self._lagged.get(lags, compute)


def _least_eigenvalue(matrices: Array) -> Array:
    if len(matrices) == 1:
        return np.asarray(matrices[0, 0])
    (a, b), (_, d) = matrices
    return np.asarray((a + d) / 2 - np.sqrt(((a - d) / 2) ** 2 + b * b))


def _gap(above: Array, below: Array) -> Array:
    """The difference of the two extremes of x'Ax / x'Bx, over their sum."""
    (a, b), (_, d) = above
    (e, f), (_, h) = below
    mixed = a * h + d * e - 2 * b * f
    return np.asarray(np.sqrt(1 - 4 * (a * d - b * b) * (e * h - f * f) / mixed**2))
