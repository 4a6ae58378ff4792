"""Lead fields in tiles, reduced to the directions that the sensors hear."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array
from meg_nb.support.tasks import one_blas_thread, run_task

Result = TypeVar("Result")

TILE_VOXELS = 512
# A third direction is silent below this share of the strongest direction's field. A real
# head's radial direction lies well under it, and would otherwise dominate (H'H)⁻¹.
WEAK_THIRD = 0.25
_SILENT = 1e-3


@dataclass(frozen=True, eq=False)
class Tile:
    """Voxels that all have k non-silent directions."""

    voxels: Array  # positions in the dataset
    directions: Array  # (voxel, k, orientation), orthonormal
    fields: Array  # (voxel, k, sensor)

    def project(self, transform: Array) -> Array:
        flat = self.fields.reshape(-1, self.fields.shape[2]) @ transform
        return np.asarray(flat.reshape(*self.fields.shape[:2], -1))

    def along(self, direction: Array) -> Array:
        """Each voxel's field for a direction shaped (k, voxel)."""
        return np.asarray((direction.T[:, None] @ self.fields)[:, 0])

    def in_head(self, direction: Array) -> Array:
        return np.asarray(np.einsum("kv,vko->vo", direction, self.directions))


def gram(fields: Array, weights: Array | None = None) -> Array:
    """H'H as (k, k, voxel); with weights (m, sensor), H' diag(w) H as (m, k, k, voxel)."""
    count, k, _ = fields.shape
    forms = np.empty((1 if weights is None else len(weights), k, k, count))
    for i in range(k):
        for j in range(i + 1):
            if weights is None:
                entry = np.vecdot(fields[:, i], fields[:, j])
            else:
                entry = weights @ (fields[:, i] * fields[:, j]).T
            forms[:, i, j] = forms[:, j, i] = entry
    return np.asarray(forms[0]) if weights is None else forms


def sign_convention(directions: Array) -> Array:
    """Signs that make each row's largest component positive."""
    largest = np.abs(directions).argmax(axis=1)
    return np.where(directions[np.arange(len(directions)), largest] < 0, -1.0, 1.0)


def _balanced_gram(fields: Array, types: Array) -> Array:
    """H'H with each sensor type weighing the same, so that their units do not matter."""
    kinds = sorted(set(types))
    if len(kinds) == 1:
        parts = gram(fields)[None]
    else:
        parts = gram(fields, np.array([types == kind for kind in kinds], dtype=float))
    sizes = np.einsum("miiv->mv", parts)
    if not np.isfinite(sizes).all():
        raise ValueError(
            "The lead field holds NaN or infinite values. Drop those voxels: ds.dropna('voxel')."
        )
    # Rounding error at the centre of a sphere is no field.
    non_silent = sizes > 1e-24 * sizes.max(axis=1, keepdims=True)
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=non_silent)
    return np.asarray(np.einsum("mijv,mv->ijv", parts, weights))


def _plane(normals: Array) -> Array:
    """Two orthonormal directions across each unit normal, as (voxel, 2, 3)."""
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(normals, first)], axis=1)


def non_silent_tiles(leadfield: Array, types: Array, start: int = 0) -> list[Tile]:
    """Group a (sensor, voxel, orientation) array by non-silent directions; drop silent voxels."""
    fields = np.ascontiguousarray(leadfield.transpose(1, 2, 0), dtype=float)
    balanced = _balanced_gram(fields, types)
    size = fields.shape[1]
    if size == 3:
        strengths, weakest = small_matrices.weakest_direction(balanced)
    else:
        strengths = np.linalg.eigvalsh(np.moveaxis(balanced, -1, 0)).T[::-1]
    limits = np.array([0, _SILENT, WEAK_THIRD])[:size, None] ** 2
    n_non_silent = (strengths > limits * strengths[0]).sum(axis=0) * (strengths[0] > 0)
    tiles = []
    for k in range(1, size + 1):
        chosen = np.flatnonzero(n_non_silent == k)
        if not len(chosen):
            continue
        part = fields if len(chosen) == len(fields) else fields[chosen]
        if k == size:
            directions = np.broadcast_to(np.eye(size), (len(chosen), size, size))
        else:
            if k == 2:
                directions = _plane(weakest.T[chosen])
            else:
                directions = small_matrices.eigenvectors(balanced[:, :, chosen])[0].T[:, None]
            part = directions @ part
        tiles.append(Tile(start + chosen, directions, part))
    return tiles


def _tiles(leadfield: Array, sensors: Array, types: Array, start: int) -> Iterator[Tile]:
    rows = slice(None) if len(sensors) == len(leadfield) else sensors
    for at in range(0, leadfield.shape[1], TILE_VOXELS):
        part = np.asarray(leadfield[rows, at : at + TILE_VOXELS])
        yield from non_silent_tiles(part, types, start + at)


def _map_chunk(
    work: Callable[[Tile], Result], sensors: Array, types: Array, chunk: tuple[Array, int]
) -> list[Result]:
    return [work(tile) for tile in _tiles(chunk[0], sensors, types, chunk[1])]


class LeadField:
    """A dataset's lead field. With `keep`, its tiles stay in memory for the next map."""

    def __init__(self, ds: xr.Dataset, sensors: Array, keep: bool = False) -> None:
        self.variable = ds.variables["leadfield"]
        self.sensors = sensors
        self.types = schema.sensor_types(ds)[sensors]
        self.keep = keep and self.variable.chunks is None

    @cached_property
    def tiles(self) -> list[Tile]:
        return list(_tiles(self.variable.data, self.sensors, self.types, 0))

    def at(self, voxels: Array) -> Array:
        """The plain lead field of a few voxels."""
        return np.asarray(self.variable[:, voxels].values[self.sensors], dtype=float)

    def map(self, work: Callable[[Tile], Result]) -> Iterator[Result]:
        """Apply `work` to every tile; through Dask if the lead field is a Dask array."""
        if self.keep:
            return map(work, self.tiles)
        if self.variable.chunks is None:
            return map(work, _tiles(self.variable.data, self.sensors, self.types, 0))
        import dask

        array = self.variable.data.rechunk({0: -1, 2: -1})
        starts = np.cumsum([0, *array.chunks[1][:-1]])
        job = dask.delayed(partial(_map_chunk, work, self.sensors, self.types), traverse=False)
        tasks = [
            dask.delayed(run_task)(job, (chunk, int(start)))
            for chunk, start in zip(array.to_delayed().ravel(), starts, strict=True)
        ]
        with one_blas_thread():
            return (result for part in dask.compute(*tasks) for result in part)
