"""Scalp, skull and brain of the template, as the three surfaces of a BEM."""

from functools import cache
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from meg_nb.head.anatomy import template
from meg_nb.head.geometry import spiral, transform, unit
from meg_nb.support.checks import Array

# In S/m. Skulls are put at 1/20 to 1/80 of the soft tissue, and this is the middle of that.
CONDUCTIVITIES = (0.3, 0.3 / 40, 0.3)
_VERTICES = 642
# MNE ships no outer skull, so it is laid between the other two.
_THICKEST_SKULL, _SKULL_SHARE = 0.0065, 0.45
_COVER = (0.009, 0.05)  # from the inner skull to the skin; face and neck are cut short


def bem_surface(points: Array, triangles: Array, layer: int, conductivity: float) -> dict[str, Any]:
    """As MNE describes one. The layers are the scalp (0), the outer and the inner skull (2)."""
    from mne.io.constants import FIFF
    from mne.surface import complete_surface_info

    kinds = (
        FIFF.FIFFV_BEM_SURF_ID_HEAD,
        FIFF.FIFFV_BEM_SURF_ID_SKULL,
        FIFF.FIFFV_BEM_SURF_ID_BRAIN,
    )
    surface = {"id": kinds[layer], "sigma": conductivity, "coord_frame": FIFF.FIFFV_COORD_MRI}
    surface |= {"rr": points, "tris": triangles, "np": len(points), "ntri": len(triangles)}
    return dict(complete_surface_info(surface, verbose="error"))


def _radii(offsets: Array, directions: Array) -> Array:
    gaps, nearest = KDTree(unit(offsets)).query(directions, 4)
    return np.asarray(np.average(np.linalg.norm(offsets, axis=1)[nearest], 1, 1 / (gaps + 0.01)))


@cache
def _in_mni(vertices: int) -> tuple[Array, Array]:
    """The surfaces (layer, vertex, 3), and the triangles that they share."""
    directions = spiral(vertices)
    triangles = ConvexHull(directions).simplices
    inward = np.linalg.det(directions[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    skull, scalp = template.inner_skull(np.eye(4)), template.scalp(np.eye(4))
    centre = (skull.min(axis=0) + skull.max(axis=0)) / 2
    inner = _radii(skull - centre, directions)
    cover = np.clip(_radii(scalp - centre, directions) - inner, *_COVER)
    radii = inner + np.array([cover, np.minimum(_SKULL_SHARE * cover, _THICKEST_SKULL), 0 * cover])
    return centre + radii[:, :, None] * directions, triangles


def template_layers(head_to_mni: Array) -> list[dict[str, Any]]:
    """In the head frame, the outermost first."""
    surfaces, triangles = _in_mni(_VERTICES)
    to_head = np.linalg.inv(head_to_mni)
    return [
        bem_surface(transform(to_head, points), triangles, layer, CONDUCTIVITIES[layer])
        for layer, points in enumerate(surfaces)
    ]
