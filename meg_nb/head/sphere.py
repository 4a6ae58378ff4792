"""The field of a current dipole in a spherical conductor (Sarvas 1987, equation 25)."""

import numpy as np

from meg_nb.head.coils import Coils
from meg_nb.support.checks import Array

_MU0_OVER_4PI = 1e-7
_PAIRS_AT_ONCE = 40_000  # keeps the working arrays in the processor's cache


def sphere_fields(coils: Coils, origin: Array, places: Array) -> Array:
    """The lead field in T/(A m), or T/m/(A m), shaped (place, orientation, sensor)."""
    points = coils.points - origin
    radius = np.linalg.norm(points, axis=2, keepdims=True)
    point_along_normal = (points * coils.normals).sum(axis=2, keepdims=True)
    weights = _MU0_OVER_4PI * coils.weights[:, :, None]
    weighted_points = (weights * points).transpose(0, 2, 1)
    weighted_normals = (weights * coils.normals).transpose(0, 2, 1)
    fields = np.empty((len(places), 3, len(coils.mixing)))
    step = max(_PAIRS_AT_ONCE // coils.weights.size, 32)
    for at in range(0, len(places), step):
        source = places[at : at + step] - origin
        along = radius**2 - np.tensordot(points, source.T, 1)  # (r - r0)·r
        distance = np.sqrt(2 * along - radius**2 + (source**2).sum(axis=1))
        inverse_f = 1 / (distance * (radius * distance + along))
        shared = along / distance + distance + 2 * radius
        gradient = (distance**2 / radius + distance + shared) * point_along_normal
        gradient -= shared * np.tensordot(coils.normals, source.T, 1)
        summed = weighted_normals @ inverse_f - weighted_points @ (gradient * inverse_f**2)
        by_coil = np.cross(source[:, :, None], summed.T, axis=1).reshape(-1, len(points))
        fields[at : at + step] = (by_coil @ coils.mixing.T).reshape(len(source), 3, -1)
    return fields
