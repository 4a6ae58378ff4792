"""Lead fields in tiles, reduced to the directions that the sensors hear."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from math import ceil
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array
from meg_nb.support.tasks import one_blas_thread, run_task, run_threads

Result = TypeVar("Result")

TILE_VOXELS = 512
_SPAN_VALUES = 700_000  # voxels × sensors; with smaller spans, threads wait for the interpreter
# A third direction is silent below this share of the strongest direction's field. A real
# head's radial direction lies well under it, and would otherwise dominate (H'H)⁻¹.
WEAK_THIRD = 0.25
_SILENT = 1e-3
_CACHE_BYTES = 320_000  # of a working array that is to stay in the processor's cache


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
        return np.asarray((direction.T[:, None].astype(self.fields.dtype) @ self.fields)[:, 0])

    def in_head(self, direction: Array) -> Array:
        return np.asarray(np.einsum("kv,vko->vo", direction, self.directions))


def gram(fields: Array, weights: Array | None = None) -> Array:
    """H'H as (k, k, voxel); with weights (m, sensor), H' diag(w) H as (m, k, k, voxel)."""
    if weights is None:
        forms = np.vecdot(fields[:, :, None], fields[:, None])
        return np.ascontiguousarray(forms.transpose(1, 2, 0), dtype=float)
    count, k, size = fields.shape
    forms = np.empty((len(weights), k, k, count))
    step = max(_CACHE_BYTES // (size * fields.itemsize), 1)
    products, columns = np.empty((min(step, count), size), fields.dtype), weights.T.copy()
    for at in range(0, count, step):
        part = fields[at : at + step]
        for i in range(k):
            for j in range(i + 1):
                entry = np.multiply(part[:, i], part[:, j], out=products[: len(part)]) @ columns
                forms[:, i, j, at : at + step] = forms[:, j, i, at : at + step] = entry.T
    return forms


def sign_convention(directions: Array) -> Array:
    """Signs that make each row's largest component positive."""
    largest = np.abs(directions).argmax(axis=1)
    return np.where(directions[np.arange(len(directions)), largest] < 0, -1.0, 1.0)


def grams_by_type(fields: Array, types: Array) -> Array:
    """H'H of each sensor type, in the order of their names."""
    kinds = np.unique(types)
    if len(kinds) == 1:
        return gram(fields)[None]
    return gram(fields, (types == kinds[:, None]).astype(fields.dtype))


def _balanced_gram(fields: Array, types: Array) -> Array:
    """H'H with each sensor type weighing the same, so that their units do not matter."""
    parts = grams_by_type(fields, types)
    sizes = np.einsum("miiv->mv", parts)
    if not np.isfinite(sizes).all():
        raise ValueError(
            "The lead field holds NaN or infinite values. Drop those voxels: ds.dropna('voxel')."
        )
    # Rounding error at the centre of a sphere is no field.
    non_silent = sizes > 1e-24 * sizes.max(axis=1, keepdims=True)
    weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=non_silent)
    return np.asarray(np.einsum("mijv,mv->ijv", parts, weights))


def plane(normals: Array) -> Array:
    """Two orthonormal directions across each unit normal (3, voxel), as (voxel, 2, 3)."""
    first = small_matrices.cross(normals, np.eye(3)[:, np.abs(normals).argmin(axis=0)])
    first /= np.sqrt((first**2).sum(axis=0))
    return np.array([first, small_matrices.cross(normals, first)]).transpose(2, 0, 1).copy()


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
                directions = plane(weakest[:, chosen])
            else:
                directions = small_matrices.eigenvectors(balanced[:, :, chosen])[0].T[:, None]
            part = directions @ part
        tiles.append(Tile(start + chosen, directions, part))
    return tiles


@dataclass(frozen=True, eq=False)
class Span:
    """Neighbouring voxels of a lead field that is in memory: one task of a map."""

    leadfield: Array  # (sensor, voxel, orientation), with all of the dataset's sensors
    sensors: Array
    types: Array
    start: int
    # Where the span is kept, so are the tiles that are made from it.
    kept: dict[str, Any] | None

    def values(self, voxels: slice | Array = slice(None)) -> Array:
        part = self.leadfield[:, voxels]
        if len(self.sensors) == len(part):
            return part
        return part.transpose(1, 2, 0).take(self.sensors, axis=2).transpose(2, 0, 1)

    def remember(self, name: str, compute: Callable[[], Result]) -> Result:
        if self.kept is None:
            return compute()
        if name not in self.kept:
            self.kept[name] = compute()
        return cast(Result, self.kept[name])

    def tiles(self) -> Iterator[Tile]:
        for at in range(0, self.leadfield.shape[1], TILE_VOXELS):
            yield from self.remember(f"tiles from {at}", partial(self._tiles_from, at))

    def _tiles_from(self, at: int) -> list[Tile]:
        values = self.values(slice(at, at + TILE_VOXELS))
        return non_silent_tiles(values, self.types, self.start + at)


def _spans(
    leadfield: Array, sensors: Array, types: Array, start: int = 0, keep: bool = False
) -> list[Span]:
    # An even number of equal spans keeps two cores busy to the end.
    size = leadfield.shape[1]
    count = 2 * ceil(size * len(sensors) / (2 * _SPAN_VALUES))
    step = max(ceil(size / max(count, 1)), TILE_VOXELS)
    return [
        Span(leadfield[:, at : at + step], sensors, types, start + at, {} if keep else None)
        for at in range(0, leadfield.shape[1], step)
    ]


def _each_tile(work: Callable[[Tile], Result], span: Span) -> list[Result]:
    return [work(tile) for tile in span.tiles()]


def _map_chunk(
    work: Callable[[Span], list[Result]], sensors: Array, types: Array, chunk: tuple[Array, int]
) -> list[Result]:
    return [result for span in _spans(chunk[0], sensors, types, chunk[1]) for result in work(span)]


class LeadField:
    """A dataset's lead field. With `keep`, its tiles stay in memory for the next map."""

    def __init__(self, ds: xr.Dataset, sensors: Array, keep: bool = False) -> None:
        self.variable = ds.variables["leadfield"]
        self.sensors = sensors
        self.names = schema.values(ds, "sensor")[sensors]
        self.types = schema.sensor_types(ds)[sensors]
        self.keep = keep and self.variable.chunks is None

    @cached_property
    def _spans(self) -> list[Span]:
        return _spans(np.asarray(self.variable.data), self.sensors, self.types, keep=self.keep)

    @property
    def tiles(self) -> list[Tile]:
        return [tile for span in self._spans for tile in span.tiles()]

    def at(self, voxels: Array) -> Array:
        """The plain lead field of a few voxels."""
        return np.asarray(self.variable[:, voxels].values[self.sensors], dtype=float)

    def map(self, work: Callable[[Tile], Result]) -> Iterator[Result]:
        """Apply `work` to every tile, on several threads at once."""
        return self.map_spans(partial(_each_tile, work))

    def filled(self, work: Callable[[Tile], tuple[Array, Array]], axis: int = 0) -> Array:
        """Join each tile's (voxels, values) along `axis`, with NaN at silent voxels."""
        whole = None
        for voxels, part in self.map(work):
            if whole is None:
                size = self.variable.sizes["voxel"]
                whole = np.full((*part.shape[:axis], size, *part.shape[axis + 1 :]), np.nan)
            whole.swapaxes(0, axis)[voxels] = part.swapaxes(0, axis)
        if whole is None:
            raise ValueError("The lead field is zero at every voxel. Check the head model.")
        return whole

    def map_spans(self, work: Callable[[Span], list[Result]]) -> Iterator[Result]:
        """In the voxels' order; through Dask if the lead field is a Dask array."""
        if self.variable.chunks is None:
            return chain.from_iterable(run_threads(work, self._spans))
        import dask

        array = self.variable.data.rechunk({0: -1, 2: -1})
        starts = np.cumsum([0, *array.chunks[1][:-1]])
        job = dask.delayed(partial(_map_chunk, work, self.sensors, self.types), traverse=False)
        tasks = [
            dask.delayed(run_task)(job, (chunk, int(start)))
            for chunk, start in zip(array.to_delayed().ravel(), starts, strict=True)
        ]
        with one_blas_thread():
            return chain.from_iterable(dask.compute(*tasks))
