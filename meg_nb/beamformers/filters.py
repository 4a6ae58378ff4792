"""Spatial filters, and the time courses that they give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.beamformers.spatial_filters import SpatialFilters
from meg_nb.covariance.selection import check_finite, whole_segment
from meg_nb.head.anatomy.atlas import voxels_in
from meg_nb.head.fields.lead_field import LeadField, non_silent_tiles
from meg_nb.head.geometry import nearest_voxel
from meg_nb.preparation.cleaning.clean import find_artefacts
from meg_nb.support.checks import Array, collecting_warnings, listing, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import check_memory


def voxel_positions(
    result: xr.Dataset, voxels: int | Sequence[int] | ArrayLike | None, at: ArrayLike | None
) -> Array:
    """Positions along `voxel` for labels or places; by default, the map's peak."""
    if voxels is not None and at is not None:
        raise ValueError("Give either voxels or at, not both.")
    names = [at] if isinstance(at, str) else at if isinstance(at, list | tuple) else []
    if names and all(isinstance(name, str) for name in names):
        heights = np.nan_to_num(schema.values(result, "activity"), nan=-np.inf)
        members = (voxels_in(result, str(name)) for name in names)
        return np.array([inside[heights[inside].argmax()] for inside in members])
    if at is not None:
        return nearest_voxel(result, np.atleast_2d(np.asarray(at, dtype=float)))
    if voxels is None:
        return np.array([np.nanargmax(schema.values(result, "activity"))])
    labels = np.atleast_1d(np.asarray(voxels))
    found = result.get_index("voxel").get_indexer(labels.ravel())
    if labels.ndim != 1 or not len(found) or (found < 0).any():
        raise ValueError(
            f"The result has no voxel {listing(labels.ravel()[found < 0])}. Give labels of the "
            "`voxel` dimension, as in mn.peaks, or places in metres with at=(x, y, z)."
        )
    return np.asarray(found)


def _with_filters(ds: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """The first releases' scans kept their settings alone, so their filters are made again."""
    if isinstance(result, xr.Dataset) and "filter_root" in result.coords:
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
    return again.isel(voxel=_voxels_in_recording(ds, result))


def _voxels_in_recording(ds: xr.Dataset, result: xr.Dataset) -> Array:
    voxels = ds.get_index("voxel").get_indexer(result.get_index("voxel"))
    if (voxels < 0).any() or not np.allclose(
        schema.positions(ds)[voxels], schema.positions(result)
    ):
        raise ValueError("The result is on another grid than ds. Pass the dataset it came from.")
    return np.asarray(voxels)


def _sensors_in_recording(ds: xr.Dataset, names: Array) -> Array:
    sensors = ds.get_index("sensor").get_indexer(names)
    if (sensors < 0).any():
        raise ValueError(
            f"The map's filters need the sensors {listing(names[sensors < 0])}, which ds lacks. "
            "Make the map from the sensors that both recordings have."
        )
    return np.asarray(sensors)


def _filters(ds: xr.Dataset, result: xr.Dataset, chosen: Array, vector: bool) -> xr.Dataset:
    index = result.attrs.get("index")
    if vector and index in INDICES and INDICES[index].scalar:
        raise ValueError(
            f"index={index!r} passes one direction only. For vector moments, scan with "
            "index='lcmv'."
        )
    part, names = result.isel(voxel=chosen), result["filter_sensor"].values
    lead_field = LeadField(ds, _sensors_in_recording(ds, names))
    check_memory(150 * len(chosen) * len(names), "These filters", "Ask for fewer voxels.")
    made = SpatialFilters.of_result(part)
    directions = part["direction"].transpose("voxel", "orientation").values
    weights = np.full((len(chosen), directions.shape[1] if vector else 1, len(names)), np.nan)
    for tile in non_silent_tiles(lead_field.at(_voxels_in_recording(ds, part)), lead_field.types):
        if vector:
            rows = tile.directions.swapaxes(1, 2) @ made.at(tile)
        else:
            rows = made.at(tile, np.einsum("vko,vo->kv", tile.directions, directions[tile.voxels]))
        weights[tile.voxels] = rows @ made.transform.T
    variables: dict[str, Any] = {
        "weights": (("voxel", "orientation", "sensor"), weights)
        if vector
        else (("voxel", "sensor"), weights[:, 0]),
        "direction": (("voxel", "orientation"), directions),
    }
    found = xr.Dataset(variables, schema.head_coords(part), result.attrs | {"kind": "filters"})
    return found.assign_coords(sensor=names)


def filters(
    ds: xr.Dataset,
    result: xr.Dataset,
    voxels: int | Sequence[int] | ArrayLike | None = None,
    *,
    at: ArrayLike | None = None,
    vector: bool = False,
) -> xr.Dataset:
    """The spatial filters behind a map, which turn sensor values into moments in A m.

    A beamformer's filter has unit gain for its voxel. A minimum norm's gives the voxel's share of
    a spread-out current; for "dspm" and "sloreta", before it is divided by its noise. The sign
    makes the largest component of `direction` positive.

    Parameters
    ----------
    ds, result
        A recording with a lead field, and a map from `scan` or `power_change`. The map keeps
        the filters that made it, so `ds` may hold other trials of the same sensors and head.
    voxels
        Labels along `voxel`; by default the map's peak.
    at
        Places in metres instead, which go to their nearest voxels; or names of regions, such as
        "left superior temporal", which go to the map's highest voxel in each.
    vector
        One filter for each of x, y and z; not for "sam" and "tab".

    Returns
    -------
    xarray.Dataset
        `weights(voxel[, orientation], sensor)` and `direction`, NaN at silent voxels.
    """
    ds = schema.validate(ds, head=True)
    kept = _with_filters(ds, result)
    return _filters(ds, kept, voxel_positions(result, voxels, at), vector)


@documented(like=filters, see=("scan", "peaks", "time_frequency"))
def time_courses(
    ds: xr.Dataset,
    result: xr.Dataset,
    voxels: int | Sequence[int] | ArrayLike | None = None,
    *,
    at: ArrayLike | None = None,
    vector: bool = False,
    average: bool = True,
) -> xr.Dataset:
    """The dipole moments that a map's filters estimate, over the whole length of the trials.

    Parameters
    ----------
    average
        Average over the trials of the result's condition, or keep each.

    Returns
    -------
    xarray.Dataset
        `moment(voxel[, orientation], time[, trial])` in A m; `direction`; and, unless
        `vector`, `autocorrelation(voxel, lag)` in the active window. Offsets in the data stay
        in the moments.
    """
    found = filters(ds, result, voxels, at=at, vector=vector)
    courses, attrs = _applied(found, schema.validate(ds), average), result.attrs
    several = "condition" in courses.coords and len(np.unique(courses["condition"])) > 1
    if several and attrs.get("trials") == "average_first" and "filter_gain" not in result:
        warn(
            "These filters cancel the noise of all conditions' average, which exaggerates any "
            "difference between the conditions. To compare them, scan with "
            "trials='covariance_first', or use mn.fit_sources(..., condition=...)."
        )
    return courses


def _applied(found: xr.Dataset, ds: xr.Dataset, average: bool) -> xr.Dataset:
    weights, attrs = found["weights"], found.attrs
    trials = schema.trial_indices(ds, attrs.get("condition"))
    if attrs.get("clean") and "cleaning" not in ds.attrs:
        trials = np.setdiff1d(trials, list(find_artefacts(ds).trials))
    size = weights.size / weights.sizes["sensor"] * ds.sizes["time"]
    check_memory(
        16 * size * (1 if average else len(trials)), "Time courses", "Ask for fewer voxels."
    )
    sensors = _sensors_in_recording(ds, found["sensor"].values)
    segment = replace(whole_segment(ds, trials), sensors=sensors)
    rows = weights.values.reshape(-1, len(sensors))
    samples = segment.filtered(rows, average)
    if not np.isfinite(samples[np.isfinite(rows).all(axis=1)]).all():
        check_finite(np.diag(segment.covariance), found["sensor"].values)
    moments = samples.reshape(*weights.shape[:-1], ds.sizes["time"], -1)
    dims = (*weights.dims[:-1], "time", "trial")
    courses = found.drop_dims("sensor").assign(moment=(dims, moments, {"units": "A m"}))
    courses = courses.assign_coords(time=ds.variables["time"]).assign_attrs(kind="time_courses")
    if average:
        courses = courses.squeeze("trial")
    else:
        labels = [name for name in ds.coords if ds.variables[name].dims == ("trial",)]
        courses = courses.assign_coords({name: ds.variables[name][trials] for name in labels})
    if "orientation" in weights.dims:
        return courses
    window = schema.active_slice(segment.times, attrs["active"])
    lags = min(attrs.get("lags", Options.lags), window.stop - window.start - 1)
    segment = segment.averaged() if attrs.get("trials") == "average_first" else segment
    covariances = segment.within(window).autocovariances(rows, lags)
    correlations = (("voxel", "lag"), covariances / covariances[:, :1])
    return courses.assign(autocorrelation=correlations).assign_coords(lag=np.arange(lags + 1))
