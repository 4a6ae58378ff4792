"""The peaks of a map."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.head.anatomy.mri import place_columns
from meg_nb.head.fields.lead_field import non_silent_tiles
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.geometry import lattice, voxel_spacing
from meg_nb.permutations.engine import LEVEL
from meg_nb.support.checks import Array, check_choice, check_count
from meg_nb.support.docstrings import documented

NEIGHBOURHOOD = 1.8  # grid steps: takes in the 26 neighbours of a lattice, and no more
P_VALUES = ("p", "p_fwe", "p_cluster")
_REFINED_STEP = 0.001


def map_values(result: xr.Dataset, variable: str, *, over_time: bool = False) -> Array:
    """One value for each voxel; or with `over_time`, (voxel, time) if the result has that."""
    if not isinstance(result, xr.Dataset) or "x" not in result.variables:
        raise ValueError("Expected a map, such as the result of mn.scan or mn.contrast.")
    shapes = [{"voxel"}, {"voxel", "time"}] if over_time else [{"voxel"}]
    maps = [str(name) for name, data in result.data_vars.items() if set(data.dims) in shapes]
    if variable not in maps and variable in result and "voxel" in result[variable].dims:
        other = next(dim for dim in result[variable].dims if dim != "voxel")
        raise ValueError(
            f"This result has a map for each {other}. Choose one, as in result.isel({other}=0)"
            + (", or test them with mn.group_test." if other == "subject" else ".")
        )
    if not maps:
        raise ValueError("This dataset holds no map. Pass the result of mn.scan or mn.contrast.")
    chosen = result.variables[check_choice("variable", variable, maps)]
    values: Array = chosen.transpose("voxel", ...).values.astype(float)
    if not np.isfinite(values).any():
        raise ValueError(f"The map's {variable} is NaN at every voxel.")
    return values


def is_signed(result: xr.Dataset, variable: str = "activity") -> bool:
    """Whether decreases matter as much as increases, as in a power change and its t values."""
    if result.variables[variable].attrs.get("signed"):
        return True
    if result.attrs.get("kind") == "contrast" and variable not in P_VALUES:
        return bool(result.attrs.get("alternative", "greater") != "greater")
    of_signed = "activity" in result and result.variables["activity"].attrs.get("signed")
    return bool(of_signed and (schema.values(result, variable) < 0).any())


def significant_first(result: xr.Dataset, variable: str, values: Array) -> Array:
    """`values` to be ranked: a contrast's significant voxels are moved out beyond all others.

    Its test is of `adjusted`, so such a voxel need be no extreme of the map itself.
    """
    if variable != "activity" or "adjusted" not in result or "p_fwe" not in result:
        return values
    sides = np.sign(schema.values(result, "adjusted")).reshape(values.shape)
    passes = schema.values(result, "p_fwe").reshape(values.shape) <= LEVEL
    return np.where(passes, values + 3 * np.nanmax(np.abs(values)) * sides, values)


def strengths(values: Array, variable: str, signed: bool) -> Array:
    """Higher for what matters more: a size of either sign, or a lesser p value. Never NaN."""
    sizes = -values if variable in P_VALUES else np.abs(values) if signed else values
    return np.where(np.isfinite(sizes), sizes, -np.inf)


def _descending(values: Array, voxels: Array) -> Array:
    return np.asarray(voxels[np.argsort(-values[voxels], kind="stable")])


def slice_numbers(result: xr.Dataset) -> Array:
    heights = schema.values(result, "z")
    return np.asarray(np.round((heights - heights.min()) / voxel_spacing(result)).astype(int))


def slice_peaks(result: xr.Dataset, values: Array) -> Array:
    """The highest voxel of each transverse slice, highest first."""
    order = _descending(values, np.flatnonzero(np.isfinite(values)))
    return np.asarray(order[np.sort(np.unique(slice_numbers(result)[order], return_index=True)[1])])


def local_peaks(result: xr.Dataset, values: Array) -> Array:
    """The voxels that no neighbour tops, highest first. Of tied neighbours, the first counts."""
    order = _descending(values, np.flatnonzero(np.isfinite(values)))
    points = schema.positions(result)[order]
    tree, reach = KDTree(points), NEIGHBOURHOOD * voxel_spacing(result)
    candidates = np.arange(len(order))
    for count in (3, 32):  # a few neighbours rule out most voxels cheaply
        neighbours = tree.query(points[candidates], count, distance_upper_bound=reach)[1]
        candidates = candidates[neighbours.min(axis=1) == candidates]
    return np.asarray(order[candidates])


def _peaks_in_time(result: xr.Dataset, values: Array) -> Array:
    """Flat positions in (voxel, time) that no neighbour tops, at that time or the next or last."""
    points, (n_voxels, n_times) = schema.positions(result), values.shape
    reach = NEIGHBOURHOOD * voxel_spacing(result)
    neighbours = KDTree(points).query(points, 32, distance_upper_bound=reach)[1]
    padded = np.full((n_voxels + 1, n_times + 2), -np.inf)
    padded[:-1, 1:-1] = np.where(np.isfinite(values), values, -np.inf)
    inner = padded[:-1, 1:-1]
    voxels, times = np.nonzero((inner > padded[:-1, :-2]) & (inner >= padded[:-1, 2:]))
    for column in neighbours.T:
        for shift in (1, 0, 2):
            own, other = inner[voxels, times], padded[column[voxels], times + shift]
            kept = (own > other) | ((own == other) & (voxels <= column[voxels]))
            voxels, times = voxels[kept], times[kept]
    return np.asarray(voxels * n_times + times)


def _find(result: xr.Dataset, values: Array, kind: str, both_signs: bool) -> Array:
    """Flat positions in `values`, highest first, or largest first with `both_signs`."""
    heights = np.abs(values) if both_signs else values
    if kind != "local":
        rows = np.where(np.isfinite(heights), heights, -np.inf).reshape(len(values), -1)
        voxels = slice_peaks(result, rows.max(axis=1))
        return np.asarray(voxels * rows.shape[1] + rows[voxels].argmax(axis=1))
    search = local_peaks if values.ndim == 1 else _peaks_in_time
    if not both_signs:
        return _descending(heights.ravel(), search(result, values))
    # Each sign is searched apart, so that a strong decrease hides no increase beside it.
    sides = (np.where(values >= 0, values, np.nan), np.where(values < 0, -values, np.nan))
    found = [search(result, side) for side in sides if np.isfinite(side).any()]
    return _descending(heights.ravel(), np.concatenate(found))


def peak_columns(
    result: xr.Dataset, variable: str, voxels: Array, samples: Array, heights: Array, places: Array
) -> dict[str, Any]:
    table = {"voxel": result.get_index("voxel")[voxels], variable: heights}
    if "time" in result.variables[variable].dims:
        table["time"] = schema.values(result, "time")[samples]
    table |= place_columns(result, places)
    where = {"voxel": xr.Variable("peak", voxels), "time": xr.Variable("peak", samples)}
    for name in ("change_db", "t", *P_VALUES):
        if name in result and "voxel" in result.variables[name].dims:
            table[name] = result.variables[name].isel(where, missing_dims="ignore").values
    return table


@documented(see=("time_courses", "plots.slices"))
def peaks(
    result: xr.Dataset,
    kind: str = "local",
    *,
    n: int | None = None,
    variable: str = "activity",
    negative: bool = False,
    refine: xr.Dataset | None = None,
    atlas: Any = None,
) -> pd.DataFrame:
    """List the peaks of a map, highest first.

    A map in which both signs matter, such as a power change or a contrast whose `alternative` is
    not "greater", gives its peaks and its troughs, largest first. A tested contrast lists its
    significant places before the others. A scan over time gives the peaks in space and time.

    Parameters
    ----------
    result
        Any map, as from `scan`, `contrast`, `power_change` or `scan_over_time`.
    kind
        "local" for voxels above all their neighbours in 3-D, "slice" for the highest of each
        transverse slice, or "global".
    n
        Keep at most this many.
    variable
        The map to search, such as "adjusted" for a contrast.
    negative
        List only the troughs, as of a contrast in the other direction.
    refine
        The recording that was scanned. Each peak then climbs a 1 mm grid around its voxel.

    Returns
    -------
    pandas.DataFrame
        `voxel`, the map's value, `x_mm`, `y_mm`, `z_mm` in the head frame, and `mni_x`,
        `mni_y`, `mni_z` in millimetres (NaN without anatomy). A test's `t` and p values come
        along, as does a power change's `change_db`, and a scan over time adds `time` in seconds.
        `region` is a name such as "left superior temporal",
        and `region_distance_mm` how far outside that region the peak lies.
        `attrs["regions"]` says how far to trust the names.
    """
    check_choice("kind", kind, ("local", "slice", "global"))
    values = map_values(result, variable, over_time=True)
    both_signs = is_signed(result, variable) and not negative
    ranked = significant_first(result, variable, values)
    found = _find(result, -ranked if negative else ranked, kind, both_signs)
    found = found[: 1 if kind == "global" else n if n is None else check_count("n", n, 1)]
    heights = values.ravel()[found]
    found, samples = np.divmod(found, values.size // len(values))
    places = schema.positions(result)[found]
    if refine is not None:
        if variable != "activity" or negative or both_signs or values.ndim > 1:
            raise ValueError("Only the peaks of a scan's activity can be refined.")
        places, heights = _refined(refine, result, places)
        order = np.argsort(-heights, kind="stable")
        found, places, heights = found[order], places[order], heights[order]
    table = peak_columns(result, variable, found, samples, heights, places)
    regions = name_places(result, places, atlas)
    listed = pd.DataFrame(table | regions.columns)
    listed.attrs["regions"] = regions.note
    return listed


def _refined(ds: xr.Dataset, result: xr.Dataset, starts: Array) -> tuple[Array, Array]:
    options = Options.of_result(result)
    scanner = Scanner(ds, options.clean)
    lead_field, index = scanner.lead_field(options), INDICES[options.index]
    off_grid = OffGridFields(scanner.ds)
    if not off_grid.available:
        raise ValueError(
            "This head model is known only at its voxels (a surface, fixed directions or a "
            "rough grid), so peaks cannot be refined. Leave refine out."
        )
    operator = scanner.operator(options, scanner.estimate(options, options.candidates[0])).operator

    def activity(places: Array) -> Array:
        leadfield = off_grid.fields(places).transpose(2, 0, 1)[lead_field.sensors]
        values = np.full(len(places), -np.inf)
        for tile in non_silent_tiles(leadfield, lead_field.types):
            values[tile.voxels] = index.compute(tile, operator.forms(tile), operator, options.lags)[
                0
            ]
        return values

    moves = lattice(-np.ones(3), np.ones(3), 1.0)
    moves = moves[np.argsort(np.abs(moves).sum(axis=1), kind="stable")]  # staying put wins ties
    places, heights = starts.copy(), np.empty(len(starts))
    for peak, start in enumerate(starts):
        step = _REFINED_STEP * 2 ** max(int(np.log2(off_grid.spacing / _REFINED_STEP)) - 1, 0)
        while step >= _REFINED_STEP:
            trials = places[peak] + step * moves
            near = np.abs(trials - start).max(axis=1) <= off_grid.spacing
            trials = trials[near & off_grid.covers(trials)]
            values = activity(trials)
            best = int(values.argmax())
            places[peak], heights[peak] = trials[best], values[best]
            step = step if best else step / 2
    return places, heights
