"""The spatial filters of all voxels: made once, kept with a map, and applied to any samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from meg_nb.head.fields.lead_field import LeadField, Tile, gram
from meg_nb.preparation.cleaning.removal import projection_of
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array


@dataclass(frozen=True, eq=False)
class SpatialFilters:
    """A voxel's filter is H'M, for M = T diag(w) T'. A beamformer's M is the inverse covariance.

    The rows that it returns act on samples in the coordinates that T gives.
    """

    transform: Array  # T, as (sensor, coordinate)
    weights: Array  # w
    axes: Array | None = None  # the coordinates, as orthonormal columns on the whitened sensors
    gains: Callable[[Tile], Array] | None = None  # a minimum norm's; a beamformer has unit gain

    def unit_gain(self, fields: Array) -> Array:
        """Rows (voxel, k, coordinate) that each pass one of a voxel's fields, and null the rest."""
        flat = fields.reshape(-1, fields.shape[2]) @ self.transform
        projected = flat.reshape(*fields.shape[:2], -1)
        weighted = projected * self.weights
        return np.linalg.solve(weighted @ projected.swapaxes(1, 2), weighted)

    def at(self, tile: Tile, direction: Array | None = None) -> Array:
        """Rows (voxel, k, coordinate); k is 1 along a `direction`, which is (k, voxel)."""
        fields = tile.fields if direction is None else tile.along(direction)[:, None]
        if self.gains is None:
            return self.unit_gain(fields)
        rows = np.tensordot(fields, self.transform * self.weights, 1)
        return np.asarray(rows * self.gains(tile)[:, None, None])

    def on_whitened(self, rows: Array) -> Array:
        """Rows on the coordinates, as rows on the whitened sensors."""
        return rows if self.axes is None else np.tensordot(rows, self.axes.T, 1)

    def scalar(self, tile: Tile) -> tuple[Array, Array]:
        """Unit-gain rows (voxel, coordinate), and their directions (k, voxel).

        Each direction is SAM's: the one with most power for the noise that it passes.
        """
        fields = tile.project(self.transform)
        forms = gram(fields, np.array([self.weights, self.weights**2]))
        direction = small_matrices.best_ratio(forms[0], forms[1])[1]
        scaled = direction / small_matrices.quadratic(forms[0], direction)
        return (scaled.T[:, None] @ fields)[:, 0] * self.weights, direction

    def kept_in(self, result: xr.Dataset, ds: xr.Dataset, lead_field: LeadField) -> xr.Dataset:
        """As coordinates, which arithmetic and `where` do not spread over the voxels.

        They include the projection that cleaned `ds`, so that they serve for uncleaned data too.
        """
        fields, filters = projection_of(ds, lead_field.sensors)
        transform = self.transform - filters @ (fields.T @ self.transform)
        # Unlike eigenvectors, the symmetric root does not depend on rounding.
        root = (("filter_sensor", "filter_axis"), self.on_whitened(transform * self.weights**0.5))
        result = result.assign_coords(filter_sensor=lead_field.names, filter_root=root)
        if (gains_of := self.gains) is None:
            return result
        gains = lead_field.filled(lambda tile: (tile.voxels, gains_of(tile)))
        return result.assign(filter_gain=("voxel", gains))

    @staticmethod
    def of_result(result: xr.Dataset) -> "SpatialFilters":
        """For tiles whose voxels are positions in the result, on its `filter_sensor`."""
        root = result["filter_root"].transpose("filter_sensor", "filter_axis").values
        if "filter_gain" not in result:
            return SpatialFilters(root, np.ones(root.shape[1]))
        gains = result["filter_gain"].values
        return SpatialFilters(root, np.ones(root.shape[1]), None, lambda tile: gains[tile.voxels])
