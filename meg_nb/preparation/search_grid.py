"""The places from which a search for dipoles starts."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.fields.lead_field import LeadField, Tile
from meg_nb.head.geometry import voxel_spacing
from meg_nb.support.checks import Array

_SEARCH_VOXELS = 1500


def _merged(tiles: Iterable[Tile]) -> list[Tile]:
    by_size: dict[int, list[Tile]] = {}
    for tile in tiles:
        by_size.setdefault(tile.fields.shape[1], []).append(tile)
    return [
        Tile(*(np.concatenate([vars(tile)[name] for tile in same]) for name in vars(same[0])))
        for same in by_size.values()
    ]


class SearchGrid:
    """A dataset's voxels, thinned if `coarse`, with their lead fields in memory."""

    def __init__(self, ds: xr.Dataset, sensors: Array, coarse: bool = True) -> None:
        if coarse and ds.sizes["voxel"] > _SEARCH_VOXELS:
            cell = voxel_spacing(ds) * np.cbrt(ds.sizes["voxel"] / _SEARCH_VOXELS)
            cells = np.floor(schema.positions(ds) / cell) @ [1e8, 1e4, 1]
            ds = ds.isel(voxel=np.sort(np.unique(cells, return_index=True)[1]))
        self.positions = schema.positions(ds)
        self.tiles = _merged(LeadField(ds, sensors).map(lambda tile: tile))
        if not self.tiles:
            raise ValueError("The lead field is zero at every voxel. Check the head model.")

    @cached_property
    def field_covariance(self) -> Array:
        """What independent dipoles all over the brain would give, as ongoing activity does."""
        rows = [tile.fields.reshape(-1, tile.fields.shape[2]) for tile in self.tiles]
        return np.asarray(sum(part.T @ part for part in rows))
