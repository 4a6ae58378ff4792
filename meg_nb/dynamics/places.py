"""The places that a user may name, and the filters that listen to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter
from meg_nb.beamformers.filters import voxel_positions
from meg_nb.head.fields.lead_field import LeadField, non_silent_tiles
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.geometry import nearest_voxel
from meg_nb.support.checks import Array

_MILLIMETRES = ["x_mm", "y_mm", "z_mm"]


@dataclass(frozen=True, eq=False)
class Places:
    voxels: Array  # positions in the dataset
    points: Array
    directions: Array | None = None  # of fitted dipoles

    @classmethod
    def of(cls, ds: xr.Dataset, at: Any) -> "Places":
        """From places in metres, voxel labels, rows of `peaks`, found sources, or a map's peak."""
        if isinstance(at, xr.Dataset) and at.attrs.get("kind") == "sources":
            points = np.atleast_2d(schema.positions(at))
            if not len(points):
                raise ValueError("No source was found, so give a place: at=(x, y, z), in metres.")
            directions = at["direction"].values.reshape(len(points), -1)
            return cls(nearest_voxel(ds, points), points, directions)
        if isinstance(at, xr.Dataset):
            at = _peak_of(at)
        elif isinstance(at, pd.DataFrame | pd.Series):
            if not all(name in at for name in _MILLIMETRES):
                raise ValueError("A table of places needs x_mm, y_mm and z_mm, as from mn.peaks.")
            at = np.asarray(at[_MILLIMETRES], dtype=float) / 1000
        if isinstance(at, str):
            raise ValueError(f"Unknown place {at!r}. Give (x, y, z) in metres, or 'sensors'.")
        is_label = np.ndim(at) == 0
        voxels = voxel_positions(ds, at if is_label else None, None if is_label else at)
        return cls(voxels, schema.positions(ds)[voxels])

    def filters(self, ds: xr.Dataset, lead_field: LeadField, common: CommonFilter) -> list[Array]:
        """For each place, unit-gain rows (direction, sensor). Fitted dipoles null one another."""
        if self.directions is not None:
            off_grid, fields = OffGridFields(ds), lead_field.at(self.voxels).transpose(1, 2, 0)
            if off_grid.available:
                fields = off_grid.fields(self.points)[:, :, lead_field.sensors]
            gains = np.einsum("do,dos->ds", self.directions, fields)
            return list((common.unit_gain(gains[None])[0] @ common.transform.T)[:, None])
        found: dict[int, Array] = {}
        for tile in non_silent_tiles(lead_field.at(self.voxels), lead_field.types):
            rows = common.unit_gain(tile.fields) @ common.transform.T
            found |= dict(zip(tile.voxels.tolist(), rows, strict=True))
        if silent := [number for number in range(len(self.voxels)) if number not in found]:
            raise ValueError(
                f"The voxel at {self.points[silent[0]].round(4).tolist()} is silent: it has no "
                "field. Choose a place away from the centre of the head."
            )
        return [found[number] for number in range(len(self.voxels))]


def _peak_of(result: xr.Dataset) -> Array:
    if "activity" not in result or "voxel" not in result["activity"].dims:
        raise ValueError("at must be a map, found sources, peaks, or (x, y, z) in metres.")
    activity = result["activity"].transpose("voxel", ...)
    values = np.abs(activity.values) if activity.attrs.get("signed") else activity.values
    voxel = np.unravel_index(np.nanargmax(values), values.shape)[0]
    return np.asarray(schema.positions(result)[voxel])
