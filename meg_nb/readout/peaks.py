"""The peaks of a map."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.head.anatomy import place_columns
from meg_nb.head.geometry import lattice, voxel_spacing
from meg_nb.head.lead_field import non_silent_tiles
from meg_nb.head.off_grid import OffGridFields
from meg_nb.support.checks import Array, check_choice, check_count

NEIGHBOURHOOD = 1.8  # grid steps: takes in the 26 neighbours of a lattice, and no more
_REFINED_STEP = 0.001


def map_values(result: xr.Dataset, variable: str) -> Array:
    """One value for each voxel, from a scan, a contrast or one source's map."""
    if not isinstance(result, xr.Dataset) or "x" not in result.variables:
        raise ValueError("Expected a map, such as the result of mn.scan or mn.contrast.")
    maps = [str(name) for name, data in result.data_vars.items() if data.dims == ("voxel",)]
    if not maps:
        raise ValueError("This dataset holds no map. Pass the result of mn.scan or mn.contrast.")
    values = schema.values(result, check_choice("variable", variable, maps)).astype(float)
    if not np.isfinite(values).any():
        raise ValueError(f"The map's {variable} is NaN at every voxel.")
    return values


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


def peaks(
    result: xr.Dataset,
    kind: str = "local",
    *,
    n: int | None = None,
    variable: str = "activity",
    negative: bool = False,
    refine: xr.Dataset | None = None,
) -> pd.DataFrame:
    """List the peaks of a map, highest first.

    Parameters
    ----------
    result
        From `scan` or `contrast`.
    kind
        "local" for voxels above all their neighbours in 3-D, "slice" for the highest of each
        transverse slice, or "global".
    n
        Keep at most this many.
    variable
        The map to search, such as "adjusted" for a contrast.
    negative
        List the troughs, as of a contrast in the other direction.
    refine
        The recording that was scanned. Each peak then climbs a 1 mm grid around its voxel.

    Returns
    -------
    pandas.DataFrame
        `voxel`, the map's value, `x_mm`, `y_mm`, `z_mm` in the head frame, and `mni_x`,
        `mni_y`, `mni_z` in millimetres (NaN without anatomy). A contrast's p values come along.
    """
    check_choice("kind", kind, ("local", "slice", "global"))
    values = map_values(result, variable)
    signed = -values if negative else values
    found = local_peaks(result, signed) if kind == "local" else slice_peaks(result, signed)
    found = found[: 1 if kind == "global" else n if n is None else check_count("n", n, 1)]
    places, heights = schema.positions(result)[found], values[found]
    if refine is not None:
        if variable != "activity" or negative:
            raise ValueError("Only the peaks of a scan's activity can be refined.")
        places, heights = _refined(refine, result, places)
        order = np.argsort(-heights, kind="stable")
        found, places, heights = found[order], places[order], heights[order]
    table = {"voxel": result.get_index("voxel")[found], variable: heights}
    extras = {name: schema.values(result, name)[found] for name in ("p", "p_fwe") if name in result}
    return pd.DataFrame(table | place_columns(result, places) | extras)


def _refined(ds: xr.Dataset, result: xr.Dataset, starts: Array) -> tuple[Array, Array]:
    options, scanner = Options.of_result(result), Scanner(ds)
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
