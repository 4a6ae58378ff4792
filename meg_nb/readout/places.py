"""The places that a user may name: points, voxels, peaks, fitted sources and regions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter
from meg_nb.head.fields.lead_field import LeadField, non_silent_tiles
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.geometry import nearest_voxel, stored_affine, transform
from meg_nb.readout.labels import are_regions, region_voxels
from meg_nb.readout.peaks import is_signed, significant_first
from meg_nb.support.checks import Array, listing

_MILLIMETRES, _MNI = ["x_mm", "y_mm", "z_mm"], ["mni_x", "mni_y", "mni_z"]
_FORMS = "Give (x, y, z) in metres, regions, rows of mn.peaks, a map, or found sources."


@dataclass(frozen=True, eq=False)
class Places:
    voxels: Array  # positions in the dataset, of the nearest; of a region, of its middle
    points: Array
    directions: Array | None = None  # of fitted dipoles
    regions: Sequence[tuple[str, Array]] = field(default=())  # each one's name and voxels
    are_peaks: bool = False

    @classmethod
    def of(cls, ds: xr.Dataset, at: Any, voxels: Any = None, atlas: Any = None) -> "Places":
        """In a recording or a map. `at` is any form of place, and `voxels` are labels."""
        if voxels is not None and at is not None:
            raise ValueError("Give either voxels or at, not both.")
        if voxels is not None or isinstance(at, int | np.integer):
            return cls._at_voxels(ds, _labelled(ds, at if voxels is None else voxels))
        if at is None:
            return replace(cls._at_voxels(ds, np.array([_peak_of(ds)])), are_peaks=True)
        if isinstance(at, xr.Dataset):
            return cls._of_result(ds, at)
        if isinstance(at, pd.DataFrame) or (isinstance(at, pd.Series) and "x_mm" in at):
            if not all(name in at for name in _MILLIMETRES):
                raise ValueError("A table of places needs x_mm, y_mm and z_mm, as from mn.peaks.")
            return replace(cls._at_points(ds, _points_of_table(ds, at)), are_peaks=True)
        if are_regions(at):
            regions, points = region_voxels(ds, at, atlas), schema.positions(ds)
            middles = [
                inside[np.linalg.norm(points[inside] - points[inside].mean(0), axis=1).argmin()]
                for _, inside in regions
            ]
            return cls(np.array(middles), points[middles], regions=regions)
        try:
            points = np.asarray(at, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"These are no places of one kind. {_FORMS}") from None
        return cls._at_points(ds, points)

    @classmethod
    def _at_voxels(cls, ds: xr.Dataset, voxels: Array) -> "Places":
        return cls(voxels, schema.positions(ds)[voxels])

    @classmethod
    def _at_points(cls, ds: xr.Dataset, points: Array) -> "Places":
        points = np.atleast_2d(points)
        if not points.size:
            raise ValueError(f"There is no place to listen to. {_FORMS}")
        return cls(nearest_voxel(ds, points), points)

    @classmethod
    def _of_result(cls, ds: xr.Dataset, result: xr.Dataset) -> "Places":
        if result.attrs.get("kind") != "sources":
            point = schema.positions(result)[[_peak_of(result)]]
            point = from_mni(ds, point) if _is_in_mni(result, ds) else point
            return replace(cls._at_points(ds, point), are_peaks=True)
        points = np.atleast_2d(schema.positions(result))
        if not len(points):
            raise ValueError("No source was found, so give a place: at=(x, y, z), in metres.")
        directions = result["direction"].values.reshape(len(points), -1)
        return cls(nearest_voxel(ds, points), points, directions)

    def on_grid(self, ds: xr.Dataset) -> "Places":
        """At the nearest voxels, unless they are fitted dipoles."""
        if self.directions is not None:
            return self
        return replace(self, points=schema.positions(ds)[self.voxels])

    def filters(self, ds: xr.Dataset, lead_field: LeadField, common: CommonFilter) -> list[Array]:
        """For each place, unit-gain rows (direction, sensor). Fitted dipoles null one another."""
        if self.regions:
            raise ValueError(
                f"{self.regions[0][0]!r} is a region, and this needs a point. Give its row of "
                "mn.regions(result), or (x, y, z) in metres."
            )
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


def _labelled(ds: xr.Dataset, voxels: Any) -> Array:
    labels = np.atleast_1d(np.asarray(voxels))
    found = ds.get_index("voxel").get_indexer(labels.ravel())
    if labels.ndim != 1 or not len(found) or (found < 0).any():
        raise ValueError(
            f"The result has no voxel {listing(labels.ravel()[found < 0])}. Give labels of the "
            "`voxel` dimension, as in mn.peaks, or places in metres with at=(x, y, z)."
        )
    return np.asarray(found)


def _peak_of(result: xr.Dataset) -> int:
    if "activity" not in result or "voxel" not in result["activity"].dims:
        raise ValueError(f"There is no map to take the peak of. {_FORMS}")
    values = significant_first(
        result, "activity", result["activity"].transpose("voxel", ...).values
    )
    values = np.abs(values) if is_signed(result, "activity") else values
    return int(np.unravel_index(np.nanargmax(values), values.shape)[0])


def _is_in_mni(result: xr.Dataset, ds: xr.Dataset) -> bool:
    return result.attrs.get("space") == "mni" != ds.attrs.get("space")


def from_mni(ds: xr.Dataset, points: Array) -> Array:
    if (to_mni := stored_affine(ds, "head_to_mni")) is None:
        raise ValueError("These places are in MNI space, and the recording is not tied to it.")
    return transform(np.linalg.inv(to_mni), points)


def _points_of_table(ds: xr.Dataset, table: pd.DataFrame | pd.Series) -> Array:
    """A group's peaks lie in the template: their x, y and z are their MNI coordinates."""
    points = np.atleast_2d(np.asarray(table[_MILLIMETRES], dtype=float)) / 1000
    has_mni = all(name in table for name in _MNI) and ds.attrs.get("space") != "mni"
    if has_mni and np.allclose(np.asarray(table[_MNI], dtype=float), 1000 * points, atol=0.1):
        return from_mni(ds, points)
    return np.asarray(points)
