"""The potential of a current dipole on the scalp, from a boundary-element model (BEM).

A BEM gives each electrode as a weighted sum of what the dipole would cause at the surfaces' nodes
in an unbounded conductor: Q·(r - q)/|r - q|³. With those weights the lead field is known anywhere.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from meg_nb.head.cache import cached
from meg_nb.head.geometry import transform
from meg_nb.support.checks import Array

_PAIRS_AT_ONCE = 250_000
_NEAR_TRIANGLES = 12
_SMALL = 1000  # vertices of the scalp
_STORED = {
    "electrode_position": ("electrode", "axis"),
    "node_position": ("node", "axis"),
    "electrode_weight": ("electrode", "node"),
    "electrode_mixing": ("sensor", "electrode"),
}


@dataclass(frozen=True, eq=False)
class Electrodes:
    """In the head frame. `mixing` carries the reference and projectors into the lead field."""

    positions: Array  # (electrode, 3), on the model's scalp
    nodes: Array  # (node, 3)
    weights: Array  # (electrode, node)
    mixing: Array  # (sensor, electrode)

    @classmethod
    def in_bem(cls, positions: Array, bem: Any, head_to_mri: Array | None = None) -> "Electrodes":
        """Each is moved to the nearest point of the scalp. `bem` is surfaces, or their solution."""
        to_mri = np.eye(4) if head_to_mri is None else head_to_mri
        surfaces = bem["surfs"] if isinstance(bem, dict) else bem
        scalp = surfaces[0]
        corners, shares = _nearest_points(transform(to_mri, positions), scalp["rr"], scalp["tris"])

        # Of a small model all of the scalp is kept, for the next recording on this head.
        rows = np.arange(len(scalp["rr"])) if len(scalp["rr"]) < _SMALL else np.unique(corners)

        def compute() -> dict[str, Array]:
            import mne

            is_solved = isinstance(bem, dict) and bem.get("solver", "mne") == "mne"
            solved = bem if is_solved else mne.make_bem_solution(surfaces, verbose="error")
            sizes = [len(surface["rr"]) for surface in solved["surfs"]]
            factors = np.repeat(solved["source_mult"], sizes) / (4 * np.pi)
            return {"weights": solved["solution"][rows] * factors}

        shapes = [surface[key] for surface in surfaces for key in ("rr", "tris", "sigma")]
        weights = cached("scalp", [rows, *shapes], compute)["weights"][
            np.searchsorted(rows, corners)
        ]
        to_head = np.linalg.inv(to_mri)
        return cls(
            transform(to_head, np.einsum("ec,eca->ea", shares, scalp["rr"][corners])),
            transform(to_head, np.concatenate([surface["rr"] for surface in surfaces])),
            np.einsum("ec,ecn->en", shares, weights),
            np.eye(len(positions)),
        )

    @classmethod
    def of_dataset(cls, ds: xr.Dataset) -> "Electrodes | None":
        if not set(_STORED) <= set(ds.variables):
            return None
        return cls(*(ds.variables[name].transpose(*dims).values for name, dims in _STORED.items()))

    def coords(self) -> dict[str, Any]:
        arrays = (self.positions, self.nodes, self.weights, self.mixing)
        return {name: (dims, a) for (name, dims), a in zip(_STORED.items(), arrays, strict=True)}

    @cached_property
    def _sums(self) -> Array:
        """Times 1/|r - q|³ at each node, these give the sums of r/|r - q|³ and of 1/|r - q|³."""
        factors = np.column_stack([self.nodes, np.ones(len(self.nodes))])
        return np.reshape(factors[:, :, None] * self.weights.T[:, None], (len(self.nodes), -1))

    def fields(self, places: Array) -> Array:
        """In V/(A m), for places in the brain, shaped (place, orientation, sensor)."""
        fields = np.empty((len(places), 3, len(self.mixing)))
        step = max(_PAIRS_AT_ONCE // len(self.nodes), 1)
        for at in range(0, len(places), step):
            part = places[at : at + step]
            squares = cdist(part, self.nodes, "sqeuclidean")
            sums = (1 / (squares * np.sqrt(squares)) @ self._sums).reshape(len(part), 4, -1)
            own = (sums[:, :3] - part[:, :, None] * sums[:, 3:]).reshape(3 * len(part), -1)
            fields[at : at + step] = (own @ self.mixing.T).reshape(len(part), 3, -1)
        return fields


def _nearest_points(points: Array, vertices: Array, triangles: Array) -> tuple[Array, Array]:
    """The nearest point of a surface, as its triangle's corners (point, 3) and their shares."""
    near = triangles[KDTree(vertices[triangles].mean(axis=1)).query(points, _NEAR_TRIANGLES)[1]]
    offsets = vertices[near] - points[:, None, None]  # (point, triangle, corner, 3)
    ahead, behind = np.roll(offsets, -1, axis=2), np.roll(offsets, 1, axis=2)
    areas = np.cross(ahead, behind)
    areas = np.vecdot(areas, areas.sum(axis=2, keepdims=True))
    within = areas / areas.sum(axis=2, keepdims=True)
    sides = ahead - offsets
    along = np.clip(-np.vecdot(offsets, sides) / np.vecdot(sides, sides), 0, 1)[..., None]
    on_sides = (1 - along) * np.eye(3) + along * np.roll(np.eye(3), -1, axis=0)
    shares = np.concatenate([within[:, :, None], on_sides], axis=2)  # four ways in each triangle
    gaps = np.where((shares >= 0).all(axis=3), np.linalg.norm(shares @ offsets, axis=3), np.inf)
    triangle, way = np.divmod(gaps.reshape(len(points), -1).argmin(axis=1), 4)
    each = np.arange(len(points))
    return near[each, triangle], shares[each, triangle, way]
