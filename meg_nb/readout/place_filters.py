"""Filters at chosen places, and their summary over a region."""

from dataclasses import dataclass

import numpy as np

from meg_nb.support.checks import Array

SUMMARIES = ("component", "mean")


@dataclass(frozen=True, eq=False)
class PlaceFilters:
    """NaN at silent places."""

    rows: Array  # (place, 1 or orientation, sensor)
    directions: Array  # (place, orientation)
    fields: Array  # (place, sensor), of a unit dipole along that direction

    @classmethod
    def blank(cls, places: int, orientations: int, sensors: int, vector: bool) -> "PlaceFilters":
        shapes = (orientations if vector else 1, sensors), (orientations,), (sensors,)
        return cls(*(np.full((places, *shape), np.nan) for shape in shapes))

    def summary(self, covariance: Array, noise: Array, how: str) -> tuple[Array, int]:
        """One row for all these voxels, and the voxel whose course stands out most.

        Each voxel counts in units of its own noise, or the deepest would lead. The row has that
        voxel's gain, so a source there keeps its size, however large the region is.
        """
        audible = np.flatnonzero(np.isfinite(self.directions[:, 0]))
        if not len(audible):
            return self.rows[0, 0], 0
        rows = self.rows[audible, 0]
        scaled = rows / np.sqrt(np.vecdot(rows @ noise, rows))[:, None]
        products = scaled @ covariance @ scaled.T
        best, first = int(np.diag(products).argmax()), np.linalg.eigh(products)[1][:, -1]
        row, field = (
            (first if how == "component" else np.sign(first)) @ scaled,
            self.fields[audible[best]],
        )
        return row * (rows[best] @ field) / (row @ field), int(audible[best])
