"""Spatial filters, and the time courses that they give."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES, NormalisedOperator, Operator
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.head.anatomy.atlas import voxels_in
from meg_nb.head.fields.lead_field import Tile, gram, non_silent_tiles, sign_convention
from meg_nb.head.geometry import nearest_voxel
from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.memory import check_memory


def whitened_filters(tile: Tile, operator: Operator, direction: Array | None) -> Array:
    """Rows on the whitened sensors, (voxel, k, sensor); k is 1 along a given direction."""
    if isinstance(operator, NormalisedOperator):
        weights = operator.filters(tile)
        return np.asarray(weights if direction is None else direction.T[:, None] @ weights)
    if operator.solver is not None:
        gains = np.linalg.norm(tile.project(operator.transform), axis=(1, 2), keepdims=True)
        weights = tile.project(operator.solver) / gains
        return np.asarray(weights if direction is None else direction.T[:, None] @ weights)
    if direction is not None:
        tile = Tile(tile.voxels, tile.directions, tile.along(direction)[:, None])
    forms = gram(tile.project(operator.transform), operator.weights[None])[0]
    return np.linalg.solve(np.moveaxis(forms, -1, 0), tile.project(operator.estimate.inverse))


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


def filter_weights(
    scanner: Scanner, options: Options, voxels: Array, vector: bool
) -> tuple[Array, Array]:
    """Weights (voxel, orientation or 1, sensor) and directions. `options` must fix c0."""
    index = INDICES[options.index]
    if vector and index.scalar:
        raise ValueError(
            f"index={options.index!r} passes one direction only. For vector moments, scan with "
            "index='lcmv'."
        )
    lead_field = scanner.lead_field(options)
    estimate = scanner.estimate(options, options.candidates[0])
    operator = scanner.operator(options, estimate).operator
    size, n_sensors = scanner.ds.sizes["orientation"], len(lead_field.sensors)
    check_memory(150 * len(voxels) * n_sensors, "These filters", "Ask for fewer voxels.")
    weights = np.full((len(voxels), size if vector else 1, n_sensors), np.nan)
    directions = np.full((len(voxels), size), np.nan)
    for tile in non_silent_tiles(lead_field.at(voxels), lead_field.types):
        direction = index.compute(tile, operator.forms(tile), operator, options.lags).direction
        direction = direction * sign_convention(tile.in_head(direction))
        directions[tile.voxels] = tile.in_head(direction)
        rows = whitened_filters(tile, operator, None if vector else direction)
        rows = tile.directions.transpose(0, 2, 1) @ rows if vector else rows
        weights[tile.voxels] = np.tensordot(rows, estimate.moments.whitener.matrix, 1)
    return weights, directions


def _filters(
    scanner: Scanner, result: xr.Dataset, options: Options, chosen: Array, vector: bool
) -> xr.Dataset:
    ds = schema.validate(scanner.ds, head=True)
    part = result.isel(voxel=chosen)
    voxels = ds.get_index("voxel").get_indexer(result.get_index("voxel")[chosen])
    if (voxels < 0).any() or not np.allclose(schema.positions(ds)[voxels], schema.positions(part)):
        raise ValueError("The result is on another grid than ds. Pass the dataset it came from.")
    weights, directions = filter_weights(scanner, options, voxels, vector)
    variables: dict[str, Any] = {
        "weights": (("voxel", "orientation", "sensor"), weights)
        if vector
        else (("voxel", "sensor"), weights[:, 0]),
        "direction": (("voxel", "orientation"), directions),
    }
    found = xr.Dataset(variables, schema.head_coords(part), result.attrs | {"kind": "filters"})
    return found.assign_coords(sensor=scanner.selection(options).names)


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
        A recording, and its `scan`.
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
    options = Options.of_result(result)
    return _filters(Scanner(ds), result, options, voxel_positions(result, voxels, at), vector)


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
    ds, result, voxels, at, vector
        As for `filters`.
    average
        Average over the trials of the result's condition, or keep each.

    Returns
    -------
    xarray.Dataset
        `moment(voxel[, orientation], time[, trial])` in A m; `direction`; and, unless
        `vector`, `autocorrelation(voxel, lag)` in the active window. Offsets in the data stay
        in the moments.
    """
    options = Options.of_result(result)
    chosen = voxel_positions(result, voxels, at)
    courses = courses_of(Scanner(ds), result, options, chosen, vector, average)
    several = "condition" in courses.coords and len(np.unique(courses["condition"])) > 1
    if several and options.trials == "average_first" and INDICES[options.index].loaded:
        warn(
            "These filters cancel the noise of all conditions' average, which exaggerates any "
            "difference between the conditions. To compare them, scan with "
            "trials='covariance_first', or use mn.fit_sources(..., condition=...)."
        )
    return courses


def courses_of(
    scanner: Scanner,
    result: xr.Dataset,
    options: Options,
    chosen: Array,
    vector: bool,
    average: bool,
) -> xr.Dataset:
    found = _filters(scanner, result, options, chosen, vector)
    weights, ds = found["weights"], scanner.ds
    trials = schema.trial_indices(ds, options.condition)
    size = weights.size / weights.sizes["sensor"] * ds.sizes["time"]
    check_memory(
        16 * size * (1 if average else len(trials)), "Time courses", "Ask for fewer voxels."
    )
    selection = scanner.selection(options)
    rows = weights.values.reshape(-1, weights.sizes["sensor"])
    samples = selection.single_trials.filtered(rows, average)
    moments = samples.reshape(*weights.shape[:-1], ds.sizes["time"], -1)
    dims = (*weights.dims[:-1], "time", "trial")
    courses = found.drop_dims("sensor").assign(moment=(dims, moments, {"units": "A m"}))
    courses = courses.assign_coords(time=ds.variables["time"]).assign_attrs(kind="time_courses")
    if average:
        courses = courses.squeeze("trial")
    else:
        labels = [name for name in ds.coords if ds.variables[name].dims == ("trial",)]
        courses = courses.assign_coords({name: ds.variables[name][trials] for name in labels})
    if vector:
        return courses
    active = selection.active(options.active)
    lags = min(options.lags, active.length - 1)
    covariances = active.autocovariances(rows, lags)
    correlations = (("voxel", "lag"), covariances / covariances[:, :1])
    return courses.assign(autocorrelation=correlations).assign_coords(lag=np.arange(lags + 1))
