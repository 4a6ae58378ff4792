"""A lead field's ordinary voxels in single precision."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from meg_nb.head.fields.lead_field import (
    WEAK_THIRD,
    Span,
    Tile,
    grams_by_type,
    non_silent_tiles,
    plane,
)
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array

_SIZES = (1e-24, 1e24)  # of H'H, well within what single precision holds
_MARGIN = 1e-3  # from the limit of a silent direction
_CLEAR = 0.02  # the second direction's strength must exceed the third's by this share of the first


@dataclass(frozen=True, eq=False)
class SingleTile(Tile):
    """A voxel's mean squared field on a sensor is about `size` times that sensor's `profile`."""

    size: Array
    profile: Array


def single_tile(span: Span) -> SingleTile | None:
    """The voxels that clearly have one orientation, or two non-silent directions of three."""
    return span.remember("single", partial(_single_tile, span))


def other_tiles(span: Span, single: SingleTile) -> list[Tile]:
    """The rest of its voxels, in double precision."""

    def compute() -> list[Tile]:
        left = np.setdiff1d(span.start + np.arange(span.leadfield.shape[1]), single.voxels)
        # With an ordinary voxel, beside which to judge a silent one.
        return exact_tiles(span, np.r_[single.voxels[0], left]) if len(left) else []

    return span.remember("others", compute)


def _single_tile(span: Span) -> SingleTile | None:
    with np.errstate(all="ignore"):  # what does not fit is left to double precision
        fields = np.ascontiguousarray(span.values().transpose(1, 2, 0), dtype=np.float32)
        parts = grams_by_type(fields, span.types)
        sizes = np.einsum("miiv->mv", parts)
        clear = ((sizes > _SIZES[0]) & (sizes < _SIZES[1])).all(axis=0)
        clear &= (sizes > 1e-12 * sizes.max(axis=1, keepdims=True)).all(axis=0)
        directions = np.ones((len(fields), 1, 1))
        if fields.shape[1] == 3:
            balanced = np.einsum("mijv,mv->ijv", parts, 1 / sizes)
            (first, second, third), weakest = small_matrices.weakest_direction(balanced)
            clear &= third < (WEAK_THIRD - _MARGIN) ** 2 * first
            clear &= second - third > _CLEAR * first
            directions = plane(weakest)
            fields = directions.astype(np.float32) @ fields
    if not clear.any() or span.leadfield.shape[2] == 2:
        return None
    if not clear.all():
        fields, directions, sizes = fields[clear], directions[clear], sizes[:, clear]
    _, kind, counts = np.unique(span.types, return_inverse=True, return_counts=True)
    usual = sizes.mean(axis=1)
    size, profile = (sizes / usual[:, None]).max(axis=0), (usual / counts)[kind]
    return SingleTile(span.start + np.flatnonzero(clear), directions, fields, size, profile)


def exact_tiles(span: Span, voxels: Array) -> list[Tile]:
    """For some of a span's voxels, by their positions in the dataset."""
    tiles = non_silent_tiles(span.values(voxels - span.start), span.types)
    return [replace(tile, voxels=voxels[tile.voxels]) for tile in tiles]
