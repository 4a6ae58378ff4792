"""A map's values between its voxels, for views that do not follow its grid."""

import numpy as np
from scipy.ndimage import map_coordinates

from meg_nb.plots.brain.overlay import Head
from meg_nb.support.checks import Array

_LEAST_REACH = 0.007  # a grid keeps 5 mm from the skull, and so falls short of the gyral crowns


class Sampler:
    """Interpolates maps of one head at fixed places. Places far from any voxel get NaN."""

    def __init__(self, head: Head, places: Array) -> None:
        cells = np.stack(np.meshgrid(*head.axes, indexing="ij"), axis=-1)
        reach = max(head.reach, _LEAST_REACH)
        gaps, voxels = head.tree.query(cells, distance_upper_bound=reach + 1.8 * head.step)
        self._cells = np.minimum(voxels, len(head.points) - 1)
        indices = np.moveaxis((places - head.limits[:, 0]) / head.step, -1, 0)
        far = reach + 1.8 * head.step
        self.inside = map_coordinates(np.minimum(gaps, far), indices, order=1, cval=far) <= reach
        self._indices = indices[:, self.inside]

    def __call__(self, values: Array) -> Array:
        known = np.isfinite(values)
        sampled, weight = self._at(np.where(known, values, 0)), np.ones(1)
        if not known.all():
            weight = self._at(known.astype(float))
        result = np.full(self.inside.shape, np.nan)
        result[self.inside] = sampled / np.where(weight >= 0.5, weight, np.nan)
        return result

    def _at(self, values: Array) -> Array:
        return np.asarray(map_coordinates(values[self._cells], self._indices, order=1))
