"""One beamformer for all the windows or frequencies that are to be compared."""

import numpy as np

from meg_nb.covariance.rank import ROUNDING, descending_eigh
from meg_nb.covariance.selection import Selection, type_scale
from meg_nb.covariance.whitener import scaling_whitener
from meg_nb.head.fields.lead_field import Tile, gram
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array, check_choice, check_number

FIELD_ERROR = 0.1  # of a head model and a grid, as a share of a source's field


class CommonFilter:
    """Filters act on the coordinates that `transform` gives: the covariance's eigenvectors."""

    def __init__(
        self, selection: Selection, covariance: Array, independent: float, loading: str | float
    ) -> None:
        self.scale = scale = type_scale(np.diag(covariance), selection.types)
        whitener = scaling_whitener("white", selection, scale)
        spectrum, vectors = descending_eigh(whitener.restrict(whitener.apply_twice(covariance)))
        self.rank = rank = len(spectrum)
        self.transform = whitener.reducer.T @ vectors
        # Brain activity fills few directions, so the typical one holds the sensors' own noise.
        seen = int(np.clip(independent, 1, rank))
        self.noise_variance = float(np.median(spectrum[:seen]) * seen / rank)
        if isinstance(loading, str):
            check_choice("loading", loading, ["noise"])
            edge = self.noise_variance * (1 + np.sqrt(rank / independent)) ** 2
            # A filter cancels a source whose field it has slightly wrong, unless the part that
            # is wrong lies under the loading. No source is stronger than the first component.
            self.loading = edge + FIELD_ERROR**2 * float(spectrum[0])
        else:
            self.loading = check_number("loading", loading) * float(spectrum.mean())
        loaded = np.maximum(spectrum, 0) + self.loading
        if loaded[-1] <= ROUNDING * loaded[0]:
            raise ValueError(
                f"The covariance cannot be inverted with loading={loading!r}: it has too few "
                "samples or no noise. Use a share such as loading=0.05."
            )
        self.weights = 1 / loaded

    @classmethod
    def broadband(cls, selection: Selection) -> "CommonFilter":
        """From all samples of the trials."""
        segment = selection.segment
        covariance = segment.covariance
        # The quiet directions decide an inverse, and their noise is whiter than the sensors'.
        rough = cls(selection, covariance, segment.count, 0.05)
        quiet = (rough.transform * np.sqrt(rough.weights)).T[:: 1 + rough.rank // 32]
        return cls(selection, covariance, segment.independent_count(quiet), "noise")

    def scalar(self, tile: Tile) -> tuple[Array, Array]:
        """Unit-gain rows (voxel, coordinate), and their directions (k, voxel).

        Each direction is SAM's: the one with most power for the noise that it passes.
        """
        fields = tile.project(self.transform)
        forms = gram(fields, np.array([self.weights, self.weights**2]))
        direction = small_matrices.best_ratio(forms[0], forms[1])[1]
        scaled = direction / small_matrices.quadratic(forms[0], direction)
        return (scaled.T[:, None] @ fields)[:, 0] * self.weights, direction

    def vector(self, fields: Array) -> Array:
        """Rows (voxel, k, coordinate) that each pass one of a voxel's fields, and null the rest."""
        fields = fields @ self.transform
        weighted = fields * self.weights
        return np.linalg.solve(weighted @ fields.swapaxes(1, 2), weighted)


def trial_powers(rows: Array, samples: Array) -> Array:
    """Shaped (voxel, trial), for samples (coordinate, column, trial)."""
    outputs = (rows @ samples.reshape(len(samples), -1)).reshape(len(rows), *samples.shape[1:])
    return np.asarray(np.einsum("vkt,vkt->vt", outputs, outputs))
