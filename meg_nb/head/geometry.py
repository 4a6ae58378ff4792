"""Affine transforms, lattices and closed surfaces. Lengths are in metres."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.support.checks import Array, check_number
from meg_nb.support.memory import check_limit, check_memory
from meg_nb.support.tasks import run_threads

# CTF's x points to the nose and y to the left; the head frame's x points right and y to the nose.
CTF_TO_HEAD = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
_MANY_POINTS = 200_000  # for which a table of directions pays
_CELLS, _NEIGHBOURS = 24, 48  # of that table: along a unit, and the vertices around each


def transform(affine: Array, points: Array) -> Array:
    return np.asarray(points @ affine[:3, :3].T + affine[:3, 3])


def stored_affine(ds: xr.Dataset, name: str) -> Array | None:
    """A 4 × 4 transform from the attrs, where netCDF keeps it flat."""
    return np.reshape(ds.attrs[name], (4, 4)) if name in ds.attrs else None


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def spiral(count: int) -> Array:
    """Directions spread evenly over the sphere."""
    heights = np.linspace(-1, 1, 2 * count + 1)[1::2]
    angles, radii = np.arange(count) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def frame_of_landmarks(landmarks: Array) -> Array:
    """The affine to the head frame: x through the ears, and y through the nasion."""
    left, nasion, right = landmarks
    across = unit(right - left)
    origin = left + ((nasion - left) @ across) * across
    forward = unit(nasion - origin)
    axes = np.array([across, forward, np.cross(across, forward)])
    return np.vstack([np.column_stack([axes, -axes @ origin]), [0, 0, 0, 1]])


_BYTES_A_POINT, _LEAST_INSIDE = 36, 0.3  # of the box around a brain


def check_spacing(spacing: float) -> float:
    return check_number("spacing, in metres (0.007 is 7 mm),", spacing, 0.0002, 0.05)


def lattice(low: Array, high: Array, spacing: float, cost: float = 0) -> Array:
    """All multiples of `spacing` in a box. Each voxel of the brain in it will `cost` bytes."""
    first, last = np.ceil(low / spacing - 1e-9), np.floor(high / spacing + 1e-9)
    count = float(np.prod(last - first + 1))
    check_limit("voxels", count / 2, "Use a larger spacing.")
    if count > _MANY_POINTS:
        needed = count * (_BYTES_A_POINT + _LEAST_INSIDE * cost)
        check_memory(needed, f"A grid of {1000 * spacing:g} mm", "Use a larger spacing.")
    axes = [np.arange(a, b + 1) * spacing for a, b in zip(first, last, strict=True)]
    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, 3)


class _Rays:
    """A roundish surface, as its distance from its centre in each direction."""

    def __init__(self, surface: Array) -> None:
        self.centre = (surface.min(axis=0) + surface.max(axis=0)) / 2
        self.radii = np.linalg.norm(surface - self.centre, axis=1)
        self.tree = KDTree(unit(surface - self.centre))

    def depths(self, points: Array) -> Array:
        offsets = points - self.centre
        distances = np.linalg.norm(offsets, axis=1)
        depths = self.radii.min() - distances
        outer = distances > max(self.radii.min() - 0.02, 0.0)
        depths[outer] = self.radii[self.tree.query(unit(offsets[outer]))[1]] - distances[outer]
        return np.asarray(depths)

    def bounds(self) -> Array:
        """The least and largest radius that a direction in each cell of a cube can have."""
        cells = lattice(-np.ones(3), np.ones(3), 1 / _CELLS)
        reach = np.sqrt(3) / 2 / _CELLS
        bounds = np.tile([[self.radii.min()], [self.radii.max()]], len(cells))
        shell = np.flatnonzero(np.abs(np.linalg.norm(cells, axis=1) - 1) <= reach)
        gaps, nearest = self.tree.query(cells[shell], min(_NEIGHBOURS, len(self.radii)))
        known = gaps[:, -1] > gaps[:, 0] + 2 * reach  # no further vertex can be the nearest
        radii = self.radii[nearest[known]]
        bounds[:, shell[known]] = radii.min(axis=1), radii.max(axis=1)
        return bounds

    def under(self, margin: float, bounds: Array, points: Array) -> Array:
        """The points deeper than `margin`; only those near that depth need looking up."""
        offsets = points - self.centre
        distances = np.sqrt(np.vecdot(offsets, offsets))
        steps = np.rint(offsets * (_CELLS / np.maximum(distances, 1e-9))[:, None]) + _CELLS
        cells = (steps @ (2.0 * _CELLS + 1) ** np.array([2, 1, 0])).astype(int)
        inside, possible = bounds.take(cells, axis=1) - distances > margin
        doubtful = possible & ~inside
        inside[doubtful] = self.depths(points[doubtful]) > margin
        return points.compress(inside, axis=0)


def depth_inside(surface: Array, points: Array) -> Array:
    """How far points lie under a roundish surface, along rays from its centre."""
    return _Rays(surface).depths(points)


def grid_inside(surface: Array, spacing: float, margin: float, cost: float = 0) -> Array:
    points, rays = lattice(surface.min(axis=0), surface.max(axis=0), spacing, cost), _Rays(surface)
    if len(points) < _MANY_POINTS:
        return np.asarray(points[rays.depths(points) > margin])
    parts = np.array_split(points, 4 * len(points) // _MANY_POINTS)
    return np.concatenate(list(run_threads(partial(rays.under, margin, rays.bounds()), parts)))


def typical_spacing(points: Array) -> float:
    if len(points) < 2:
        return 0.01
    probes = points[:: len(points) // 500 + 1]
    return float(np.median(KDTree(points).query(probes, 2)[0][:, 1])) or 0.01


def voxel_spacing(ds: xr.Dataset) -> float:
    if "spacing" in ds.attrs:
        return float(ds.attrs["spacing"])
    return typical_spacing(schema.positions(ds))


def fit_sphere(points: Array, weights: Array | None = None) -> tuple[Array, float]:
    roots = np.ones(len(points)) if weights is None else np.sqrt(weights)
    design = np.column_stack([2 * points, np.ones(len(points))])
    solution = np.linalg.lstsq(design * roots[:, None], (points**2).sum(axis=1) * roots)[0]
    return solution[:3], float(np.sqrt(solution[3] + solution[:3] @ solution[:3]))


def nearest_voxel(ds: xr.Dataset, places: Array) -> Array:
    """Positions of the voxels nearest to places, which must be in or near the grid."""
    if places.ndim != 2 or places.shape[1] != 3 or not np.isfinite(places).all():
        raise ValueError("Give each place as (x, y, z), in metres in the head frame.")
    distances, voxels = KDTree(schema.positions(ds)).query(places)
    far = distances > max(3 * voxel_spacing(ds), 0.015)
    if far.any():
        raise ValueError(
            f"The place {places[far][0].tolist()} is {distances[far][0]:.3g} m from the nearest "
            "voxel. Give places inside the brain, in metres in the head frame."
        )
    return np.asarray(voxels)
