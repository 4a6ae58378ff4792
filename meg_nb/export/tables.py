"""Results as pandas tables and CSV files."""

import csv
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.head.anatomy.mri import place_columns
from meg_nb.support.checks import Array
from meg_nb.support.files import PathLike, replacing

_TABLE_DIMS = {
    "sources": ("source",),
    "count": ("component",),
    "count_over_time": ("time",),
    "study": ("scenario", "setting", "repetition"),
}
_MAIN_VARIABLES = {
    "time_courses": "moment",
    "filters": "weights",
    "covariance": "estimate",
    "time_frequency": "power",
}
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def to_table(result: xr.Dataset, *, atlas: Any = None) -> pd.DataFrame:
    """A result as a table: one row for each voxel, source, component, window or study run.

    Places are in head and MNI millimetres, with their `region`; see `peaks` for that and for
    `atlas`. Time courses and scans over time give a row for each voxel and time. A source's
    `number` is the one on its arrow in figures; its label `source` counts from 0.

    A difference gives a row for each of its peaks, or without a test for each source. At a
    source, it has both conditions' amplitudes in A m and latencies in seconds, and their
    differences with the `_low` and `_high` ends of the 95% intervals.
    """
    if not isinstance(result, xr.Dataset) or "kind" not in result.attrs:
        raise ValueError("Expected a result, such as that of mn.scan or mn.find_sources.")
    kind = result.attrs["kind"]
    if kind == "difference" and "subject" not in result.dims:
        return _of_difference(result, atlas)
    if kind in _MAIN_VARIABLES:
        table = result[_MAIN_VARIABLES[kind]].to_dataframe().reset_index()
        if "x" not in table:
            return table
        return _with_regions(table, result, table[schema.AXES].to_numpy(), atlas)
    dims = _TABLE_DIMS.get(kind, ("voxel",))
    if kind not in _TABLE_DIMS and "activity" in result:
        dims += tuple(str(dim) for dim in result["activity"].dims if dim != "voxel")
    part = result.drop_vars(
        [name for name, v in result.variables.items() if not v.dims or not set(v.dims) <= set(dims)]
    )
    table = part.to_dataframe(dims).reset_index()
    if "x" not in table:
        return table
    points = table[schema.AXES].to_numpy(float)
    rest = table.drop(columns=[*dims, *schema.AXES])
    table = pd.concat(
        [table[list(dims)], pd.DataFrame(place_columns(result, points)), rest], axis=1
    )
    if "direction" in result and result.sizes["orientation"] == 3:
        directions = result["direction"].broadcast_like(part)
        columns = [f"direction_{axis}" for axis in schema.AXES]
        table[columns] = directions.transpose(*dims, "orientation").values.reshape(-1, 3)
    table = _with_regions(table, result, points, atlas)
    return table.assign(number=np.arange(len(table)) + 1) if kind == "sources" else table


def _of_difference(result: xr.Dataset, atlas: Any) -> pd.DataFrame:
    names = {side: result.attrs[side] for side in ("first", "second")}
    tested = {
        column: result[f"peak_{name}"].values
        for column, name in (("sensor", "sensor"), ("time", "latency"), ("p_fwe", "p_fwe"))
        if f"peak_{name}" in result
    }
    if "source" not in result.dims:  # of the sensors, or of a map that has left its sources
        untested = result["activity"].to_dataframe().reset_index()
        return (pd.DataFrame(tested) if tested else untested).assign(**names)
    points = schema.positions(result, "peak_" if tested else "source_").reshape(-1, 3)
    sources = result["peak_source" if tested else "source"].values
    sizes = {}
    for name in ("amplitude", "latency"):
        change = f"{name}_difference"
        sizes[f"{name}_first"], sizes[f"{name}_second"] = result[name].values
        sizes[change] = result[change].values
        sizes[f"{change}_low"], sizes[f"{change}_high"] = result[f"{change}_interval"].values.T
    table = pd.DataFrame({"source": sources, **place_columns(result, points), **tested})
    table = table.join(pd.DataFrame(sizes), on="source").assign(**names)
    return _with_regions(table, result, points, atlas) if len(table) else table


def _with_regions(
    table: pd.DataFrame, result: xr.Dataset, points: Array, atlas: Any
) -> pd.DataFrame:
    if "region" in table or not np.isfinite(points).all():  # such as the sensors' power
        return table
    moved = np.diff(points, axis=0, prepend=np.nan).any(axis=1)  # a place repeats for each time
    regions = name_places(result, points[moved], atlas)
    rows = np.cumsum(moved) - 1
    table = table.assign(**{name: column[rows] for name, column in regions.columns.items()})
    table.attrs["regions"] = regions.note
    return table


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run gets a leading apostrophe."""
    if not isinstance(value, str):
        return value
    risky = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r", "\n"))
    return f"'{value}" if risky else value


def to_csv(result: xr.Dataset | pd.DataFrame, path: PathLike) -> None:
    """Write a table, or a result's `to_table`, as UTF-8 CSV.

    Text that begins like a formula (with =, +, - or @) gets a leading apostrophe, so that no
    spreadsheet runs it. Numbers stay as they are.
    """
    table = result if isinstance(result, pd.DataFrame) else to_table(result)
    if any(table.index.names) or table.index.dtype.kind not in "iu":
        table = table.reset_index()
    table = table.astype(object).map(_inert).rename(columns=_inert)
    with replacing(path) as scratch:
        # Quotes keep a semicolon inside text from starting a new cell where that is the separator.
        how: dict[str, Any] = {"quoting": csv.QUOTE_NONNUMERIC, "errors": "backslashreplace"}
        table.to_csv(scratch, index=False, encoding="utf-8", **how)
