"""The very filters that made a map."""

from dataclasses import replace

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.beamformers.spatial_filters import SpatialFilters
from meg_nb.head.fields.lead_field import LeadField, non_silent_tiles
from meg_nb.readout.place_filters import PlaceFilters
from meg_nb.support.checks import Array, collecting_warnings, listing, warn

_AUTOMATIC = {
    "index": Options.index,
    "covariance": Options.covariance,
    "loading": Options.loading,
    "noise_rule": Options.noise,
    "trials_rule": Options.trials,
}


def uses_own_filters(result: xr.Dataset) -> bool:
    """A scan does if the user chose its method, or if a release saved it without its filters."""
    if result.attrs.get("kind") != "scan":
        return result.attrs.get("kind") == "power_change" and "filter_root" in result.coords
    is_automatic = all(result.attrs.get(name) == value for name, value in _AUTOMATIC.items())
    return not is_automatic or "filter_root" not in result.coords


def with_filters(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The first releases' scans kept their settings alone, so their filters are made again."""
    if "filter_root" in result.coords:
        return result
    with collecting_warnings():
        options = replace(Options.of_result(result), precision="double")
        again = Scanner(ds, options.clean).scan(options)
    ours, theirs = (one["eigenvalue"].values for one in (again, result))
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, atol=1e-5 * theirs.max()):
        warn(
            "This map was saved without its filters, and was made from other data than ds. The "
            "filters are those of ds. For the map's own, scan its recording again."
        )
    return again.isel(voxel=voxels_in_recording(ds, result))


def voxels_in_recording(ds: xr.Dataset, result: xr.Dataset) -> Array:
    voxels = ds.get_index("voxel").get_indexer(result.get_index("voxel"))
    if (voxels < 0).any() or not np.allclose(
        schema.positions(ds)[voxels], schema.positions(result)
    ):
        raise ValueError("The result is on another grid than ds. Pass the dataset it came from.")
    return np.asarray(voxels)


def sensors_in_recording(ds: xr.Dataset, names: Array) -> Array:
    sensors = ds.get_index("sensor").get_indexer(names)
    if (sensors < 0).any():
        raise ValueError(
            f"The map's filters need the sensors {listing(names[sensors < 0])}, which ds lacks. "
            "Make the map from the sensors that both recordings have."
        )
    return np.asarray(sensors)


def map_filters(ds: xr.Dataset, result: xr.Dataset, chosen: Array, vector: bool) -> PlaceFilters:
    """At positions in a result that has its filters, and on its `filter_sensor`."""
    index = result.attrs.get("index")
    if vector and index in INDICES and INDICES[index].scalar:
        raise ValueError(
            f"index={index!r} passes one direction only. For vector moments, scan with "
            "index='lcmv'."
        )
    part, names = result.isel(voxel=chosen), result["filter_sensor"].values
    lead_field, made = (
        LeadField(ds, sensors_in_recording(ds, names)),
        SpatialFilters.of_result(part),
    )
    found = PlaceFilters.blank(len(chosen), ds.sizes["orientation"], len(names), vector)
    found.directions[:] = part["direction"].transpose("voxel", "orientation").values
    for tile in non_silent_tiles(lead_field.at(voxels_in_recording(ds, part)), lead_field.types):
        along = np.einsum("vko,vo->kv", tile.directions, found.directions[tile.voxels])
        rows = tile.directions.swapaxes(1, 2) @ made.at(tile) if vector else made.at(tile, along)
        found.rows[tile.voxels], found.fields[tile.voxels] = (
            rows @ made.transform.T,
            tile.along(along),
        )
    return found
