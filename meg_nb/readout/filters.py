"""The spatial filters of sources, places and regions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.covariance.selection import whole_segment
from meg_nb.head.geometry import nearest_voxel
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.preparation.cleaning.removal import projection_of
from meg_nb.preparation.options import TrialOptions
from meg_nb.readout.blind_filters import BlindFilters
from meg_nb.readout.map_filters import (
    map_filters,
    sensors_in_recording,
    uses_own_filters,
    with_filters,
)
from meg_nb.readout.peaks import peaks
from meg_nb.readout.place_filters import SUMMARIES, PlaceFilters
from meg_nb.readout.places import Places, from_mni
from meg_nb.support.checks import Array, check_choice, collecting_warnings
from meg_nb.support.memory import check_memory
from meg_nb.support.tasks import one_blas_thread

Blind = Callable[[xr.Dataset, TrialOptions], BlindFilters]


def filters(
    ds: xr.Dataset,
    result: Any = None,
    voxels: int | Sequence[int] | ArrayLike | None = None,
    *,
    at: Any = None,
    vector: bool = False,
    atlas: Any = None,
    summary: str = "component",
) -> xr.Dataset:
    """The spatial filters that turn sensor values into moments in A m.

    By default a filter passes its place with unit gain, nulls the recording's other sources, and
    is made from all trials of `ds`, whatever their conditions. Its sign makes the largest
    deflection of the average positive, and puts like courses in phase. A peak within
    15 mm of a source listens at that source, as its `x`, `y` and `z` then say.

    A `power_change`, and a `scan` whose index, covariance, noise, loading or trials you chose,
    give the filters that made them, and `ds` may then hold other trials. Their sign makes the
    largest component of `direction` positive. A minimum norm's gives the voxel's share of a
    spread-out current; for "dspm" and "sloreta", before it is divided by its noise.

    Parameters
    ----------
    ds
        A recording with a lead field.
    result
        Fitted sources, or any map; or anything that `at` takes.
    voxels
        Labels along `voxel`; by default the map's peak.
    at
        Places instead: (x, y, z) in metres, or rows of `peaks`. Or regions: names such as "left
        superior temporal", `mne.Label`s, or a FreeSurfer .annot file for all of its regions.
    vector
        One filter for each of x, y and z; not for regions, "sam" and "tab".
    atlas
        Where to look up the names: a label volume such as "aparc+aseg.mgz", or .annot files.
    summary
        Of a region's voxels: their first "component", or their "mean" with the signs aligned.
        Either has unit gain for the region's peak, which is its `voxel`.

    Returns
    -------
    xarray.Dataset
        `weights(voxel[, orientation], sensor)` and `direction`, NaN at silent voxels. Fitted
        sources lie along `source` instead, and regions have their names in `region`.
        `attrs["filters"]` is "least_squares", or "map" for a map's own.
    """
    return chosen_filters(ds, result, voxels, at, vector, atlas, summary)


@one_blas_thread()
def chosen_filters(
    ds: xr.Dataset,
    result: Any = None,
    voxels: Any = None,
    at: Any = None,
    vector: bool = False,
    atlas: Any = None,
    summary: str = "component",
    blind: Blind = BlindFilters,
) -> xr.Dataset:
    """With a `blind` that remembers, further places cost next to nothing."""
    ds, summary = schema.validate(ds, head=True), check_choice("summary", summary, SUMMARIES)
    if not isinstance(result, xr.Dataset):
        if result is not None and at is not None:
            raise ValueError("Give the places once: after ds, or as at.")
        result, at = None, at if result is None else result
    if result is not None and "kind" not in result.attrs:
        raise ValueError("Expected a result, such as that of mn.scan or mn.find_sources.")
    if _are_sources(at):
        result, at = at, None
    if _are_sources(result) and at is None and voxels is None:
        return _of_sources(ds, result, vector, blind)
    # Voxels are named as the map names them, unless it lies in the template.
    is_map = result is not None and not _are_sources(result) and "x" in result.coords
    grid = result if is_map and result.attrs.get("space") != "mni" else ds
    if is_map and grid is ds and at is None:
        at, voxels = from_mni(ds, Places.of(result, None, voxels).points), None
    places = Places.of(grid, at, voxels, atlas)
    if vector and places.regions:
        raise ValueError("A region has one course, not one for each direction. Use vector=False.")
    check_memory(
        150 * len(places.voxels) * ds.sizes["sensor"], "These filters", "Ask for fewer voxels."
    )
    if grid is not ds and uses_own_filters(grid):
        return _of_map(ds, with_filters(ds, grid), places, vector, summary)
    made, attrs = _prepared(ds, result, blind)
    return _of_places(made, grid, places, vector, summary).assign_attrs(attrs)


def _are_sources(given: Any) -> bool:
    return isinstance(given, xr.Dataset) and given.attrs.get("kind") == "sources"


def _prepared(
    ds: xr.Dataset, result: xr.Dataset | None, blind: Blind
) -> tuple[BlindFilters, dict[str, Any]]:
    """With the windows and the cleaning that the result had."""
    if result is None or result.attrs.get("space") == "mni":
        attrs, part = {"kind": "filters", "clean": True}, cleaned(ds)
    else:
        attrs = result.attrs | {"kind": "filters"}
        with collecting_warnings():  # the result has given them
            part = cleaned(ds, bool(attrs.get("clean")))
    windows = {name: attrs.get(name) for name in ("active", "baseline")}
    options = TrialOptions.among(windows | {"rank": attrs.get("rank_limit")})
    return blind(part, options), attrs | schema.head_attrs(ds) | {"filters": "least_squares"}


def _described(
    rows: Array, directions: Array, coords: Any, names: Array, vector: bool, dim: str = "voxel"
) -> xr.Dataset:
    weights = ((dim, "orientation", "sensor"), rows) if vector else ((dim, "sensor"), rows[:, 0])
    variables: dict[str, Any] = {
        "weights": weights,
        "direction": ((dim, "orientation"), directions),
    }
    return xr.Dataset(variables, coords, {"kind": "filters"}).assign_coords(sensor=names)


def _before_cleaning(made: BlindFilters, rows: Array) -> Array:
    """With the projection that cleaned the recording, so that they serve for it as it was."""
    fields, removers = projection_of(made.ds, made.selection.sensors)
    return np.asarray(rows - rows @ fields @ removers.T)


def _of_sources(ds: xr.Dataset, sources: xr.Dataset, vector: bool, blind: Blind) -> xr.Dataset:
    if "source" not in sources.dims:
        along = [name for name in sources.data_vars if name in ("direction", "silent_part")]
        place = schema.position_coords(np.atleast_2d(schema.positions(sources)), "source")
        sources = sources[along].drop_vars(schema.AXES).expand_dims("source").assign_coords(place)
    places = Places.of(ds, sources)
    made, attrs = _prepared(ds, sources, blind)
    rows = _before_cleaning(made, made.of_sources(sources))[:, None]
    directions = sources["direction"].transpose("source", "orientation").values
    head = schema.head_coords(ds.drop_dims("voxel")).to_dataset()
    coords = {"source": sources["source"].values, **schema.position_coords(places.points, "source")}
    rows = directions[:, :, None] * rows if vector else rows
    found = _described(rows, directions, head.coords, made.selection.names, vector, "source")
    return found.assign_coords(coords).assign_attrs(attrs)


def _of_regions(
    grid: xr.Dataset,
    places: Places,
    names: Array,
    summarised: Callable[[Array], tuple[Array, Array, int]],
) -> xr.Dataset:
    """`summarised` takes a region's voxels, and gives its row, its direction and its voxel."""
    rows, directions, voxels = map(
        np.array, zip(*(summarised(inside) for _, inside in places.regions), strict=True)
    )
    coords = schema.head_coords(grid.isel(voxel=voxels))
    found = _described(rows[:, None], directions, coords, names, vector=False)
    return found.assign_coords(region=("voxel", [name for name, _ in places.regions]))


def _of_places(
    made: BlindFilters, grid: xr.Dataset, places: Places, vector: bool, summary: str
) -> xr.Dataset:
    names, points = made.selection.names, schema.positions(grid)

    def at(exact: Array, together: bool = False) -> PlaceFilters:
        return made.at(nearest_voxel(made.ds, exact), exact, vector, together)

    def summarised(inside: Array) -> tuple[Array, Array, int]:
        row, best = at(points[inside], together=True).summary(made.covariance, made.noise, summary)
        peak = at(made.sources_behind(points[inside[[best]]]))
        row = row / (row @ peak.fields[0])
        sign = made.signs(row[None])[0]
        return _before_cleaning(made, sign * row), sign * peak.directions[0], inside[best]

    if places.regions:
        return _of_regions(grid, places, names, summarised)
    on_grid = np.isclose(places.points, points[places.voxels], atol=1e-6).all(axis=1)
    exact = places.points if made.leaves_grid(places.points) else points[places.voxels]
    are_peaks = np.full(len(exact), places.are_peaks)
    if "activity" in grid and not places.are_peaks:
        are_peaks = on_grid & np.isin(grid["voxel"].values[places.voxels], peaks(grid)["voxel"])
    exact = np.where(are_peaks[:, None], made.sources_behind(exact), exact)
    found, coords = at(exact), schema.head_coords(grid.isel(voxel=places.voxels))
    rows = _before_cleaning(made, found.rows)
    described = _described(rows, found.directions, coords, names, vector)
    return described.assign_coords(schema.position_coords(exact, "voxel"))


def _of_map(
    ds: xr.Dataset, result: xr.Dataset, places: Places, vector: bool, summary: str
) -> xr.Dataset:
    names, attrs = (
        result["filter_sensor"].values,
        result.attrs | {"kind": "filters", "filters": "map"},
    )
    if not places.regions:
        found = map_filters(ds, result, places.voxels, vector)
        coords = schema.head_coords(result.isel(voxel=places.voxels))
        return _described(found.rows, found.directions, coords, names, vector).assign_attrs(attrs)
    trials = whole_segment(ds, schema.trial_indices(ds, attrs.get("condition")))
    trials = replace(trials, sensors=sensors_in_recording(ds, names))
    baseline = schema.baseline_slice(trials.times, result.attrs.get("baseline"))
    noise = (
        np.diag(np.diag(trials.covariance))
        if baseline is None
        else trials.within(baseline).covariance
    )
    mapped = trials.averaged() if attrs.get("trials") == "average_first" else trials
    covariance = mapped.within(schema.active_slice(trials.times, result.attrs["active"])).covariance

    def summarised(inside: Array) -> tuple[Array, Array, int]:
        found = map_filters(ds, result, inside, vector=False)
        row, best = found.summary(covariance, noise, summary)
        return row, found.directions[best], inside[best]

    return _of_regions(result, places, names, summarised).assign_attrs(attrs)
