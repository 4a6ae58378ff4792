"""A head of brain, skull and scalp, and the potentials that it conducts to electrodes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from meg_nb.head.anatomy import template
from meg_nb.head.cache import cached
from meg_nb.head.geometry import unit
from meg_nb.support.checks import Array

VERTICES = 642  # the first ones of a subdivided icosahedron form a coarser one
# In S/m, as median and the standard deviation of the logarithm. Nine skulls in ten then conduct
# 15 to 80 times less than the brain, which spans the values in use.
_BRAIN, _SCALP, _SKULL = (0.33, 0.1), (0.33, 0.2), (0.0095, 0.5)
_FLUID = 0.002  # by about which the inner skull stands further from the brain
_SCALP_LIFT, _SCALP_BUMPS, _THINNEST = 0.002, 0.0025, 0.008
_SKULL_SHARE, _SHARE_BUMPS, _THICKEST_SKULL = 0.48, 0.07, 0.009
_BUMP_ANGLE, _BUMPS = 0.5, 40  # radians


def triangles_around(points: Array) -> Array:
    """A closed mesh of a roundish surface's points, facing outwards."""
    directions = unit(points - points.mean(axis=0))
    triangles = ConvexHull(directions).simplices
    inward = np.linalg.det(directions[triangles]) < 0
    triangles[inward] = triangles[inward, ::-1]
    return np.asarray(triangles)


def solved(shells: list[Array], triangles: Array, conductivities: Array) -> Any:
    """MNE's boundary-element solution for one or three surfaces, the innermost first."""
    import mne
    from mne.io.constants import FIFF

    names = (
        FIFF.FIFFV_BEM_SURF_ID_BRAIN,
        FIFF.FIFFV_BEM_SURF_ID_SKULL,
        FIFF.FIFFV_BEM_SURF_ID_HEAD,
    )
    mesh = {"tris": triangles, "ntri": len(triangles), "coord_frame": FIFF.FIFFV_COORD_MRI}
    surfaces = [
        mesh | {"id": name, "sigma": float(sigma), "rr": points, "np": len(points)}
        for name, points, sigma in zip(names, shells, conductivities, strict=False)
    ]
    whole = [mne.surface.complete_surface_info(one, verbose="error") for one in surfaces[::-1]]
    return mne.make_bem_solution(whole, verbose="error")


def crossings(points: Array, triangles: Array, centre: Array, directions: Array) -> Array:
    """Weights (ray, point) that give where each ray from the centre first leaves a surface."""
    shares = np.einsum("tij,ri->rtj", np.linalg.inv(points[triangles] - centre), directions)
    nearness = np.where((shares >= -1e-9).all(axis=2), shares.sum(axis=2), 0)
    rays, hit = np.arange(len(directions)), nearness.argmax(axis=1)
    weights = np.zeros((len(directions), len(points)))
    weights[rays[:, None], triangles[hit]] = shares[rays, hit] / nearness[rays, hit, None]
    return weights


def _bumps(directions: Array, rng: np.random.Generator) -> Array:
    """A smooth random function of direction, with unit variance."""
    nearness = np.exp((directions @ unit(rng.normal(size=(_BUMPS, 3))).T - 1) / _BUMP_ANGLE**2)
    return np.asarray(unit(nearness) @ rng.normal(size=_BUMPS))


@dataclass(frozen=True, eq=False)
class Layers:
    shells: Array  # (3, vertex, 3) in the head frame: inner skull, outer skull and scalp
    conductivities: Array  # of brain, skull and scalp

    @classmethod
    def drawn(
        cls, size: Array, skull: float | None, rng: np.random.Generator, vertices: int = VERTICES
    ) -> "Layers":
        """Around the stretched template's brain, but no stretch of the template has this shape.

        `skull` replaces the drawn skull's conductivity, as a share of the brain's.
        """
        import mne

        head_to_mni = template.default_head_to_mni()
        inner = template.inner_skull(head_to_mni)[:vertices]
        centre = inner[:VERTICES].mean(axis=0)
        outward = unit(inner - centre)
        inner = inner + outward * _FLUID * np.abs(_bumps(outward, rng))[:, None]
        usual = template.scalp(head_to_mni)
        faces = mne.read_bem_surfaces(template.fsaverage_file("head"), verbose="error")[0]["tris"]
        gaps = np.linalg.norm(crossings(usual, faces, centre, outward) @ usual - inner, axis=1)
        gaps = np.maximum(gaps + _SCALP_LIFT + _SCALP_BUMPS * _bumps(outward, rng), _THINNEST)
        shares = _SKULL_SHARE + _SHARE_BUMPS * _bumps(outward, rng)
        bone = shares.clip(0.3, 0.65) * np.minimum(gaps, _THICKEST_SKULL / _SKULL_SHARE)
        shells = inner + outward * np.array([0 * gaps, bone, gaps])[:, :, None]
        medians, spreads = np.transpose([_BRAIN, _SKULL, _SCALP])
        conductivities = medians * rng.lognormal(0, spreads)
        if skull is not None:
            conductivities[1] = skull * conductivities[0]
        return cls(shells * size, conductivities)

    @cached_property
    def triangles(self) -> Array:
        return triangles_around(self.shells[0])

    def solution(self) -> Any:
        return solved(list(self.shells), self.triangles, self.conductivities)

    def _weights(self, places: Array) -> Array:
        centre = self.shells[0].mean(axis=0)
        return crossings(self.shells[2], self.triangles, centre, unit(places - centre))

    def on_scalp(self, places: Array) -> Array:
        return np.asarray(self._weights(places) @ self.shells[2])

    def potentials(self, electrodes: Array) -> Callable[[Array, Array], Array]:
        """From dipoles' places and moments to their potentials (dipole, electrode).

        MNE's forward solution gives the same, but needs the whole solution, which is too large
        to keep for each head.
        """

        def compute() -> dict[str, Array]:
            bem, count = self.solution(), self.shells.shape[1]
            factors = np.repeat(bem["source_mult"] / (4 * np.pi), count)
            return {"rows": self._weights(electrodes) @ bem["solution"][:count] * factors}

        rows = cached("layers", [self.shells, self.conductivities, electrodes], compute)["rows"]
        vertices = np.concatenate(self.shells[::-1])

        def potentials(places: Array, moments: Array) -> Array:
            along = moments @ vertices.T - np.vecdot(moments, places)[:, None]
            return np.asarray(along / cdist(places, vertices) ** 3 @ rows.T)

        return potentials
