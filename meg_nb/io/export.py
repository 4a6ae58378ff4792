"""Results for other tools: MNE, pandas and CSV."""

import csv
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy import place_columns
from meg_nb.head.geometry import stored_affine, transform
from meg_nb.imaging.peaks import map_values
from meg_nb.support.files import PathLike, replacing

_TABLE_DIMS = {
    "sources": ("source",),
    "count": ("component",),
    "count_over_time": ("time",),
    "study": ("scenario", "setting", "repetition"),
}
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def _sources(result: xr.Dataset) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or result.attrs.get("kind") != "sources":
        raise ValueError("This needs the result of mn.find_sources.")
    return result


def to_source_estimate(result: xr.Dataset, variable: str = "activity") -> Any:
    """A map as an MNE source estimate with one time point.

    For a map on a given forward solution, it has that solution's vertices, so MNE's plotting
    and morphing work with `forward["src"]`. For our own grids, vertex i is voxel i of
    `to_source_space(result)`. Silent voxels are 0.

    Parameters
    ----------
    result
        Any map.
    variable
        The map to export.

    Returns
    -------
    mne.SourceEstimate, mne.VolSourceEstimate or mne.MixedSourceEstimate
    """
    import mne

    values = np.nan_to_num(map_values(result, variable), nan=float(variable in ("p", "p_fwe")))
    vertex, space = np.arange(len(values)), np.zeros(len(values), dtype=int)
    if "vertex" in result.variables:
        vertex, space = schema.values(result, "vertex"), schema.values(result, "vertex_space")
    kind = result.attrs.get("source_space", "volume")
    makers = {"surface": mne.SourceEstimate, "mixed": mne.MixedSourceEstimate}
    n_spaces = max(space.max() + 1, 1 if kind == "volume" else 2)
    return makers.get(kind, mne.VolSourceEstimate)(
        values[np.lexsort([vertex, space]), None],
        [np.sort(vertex[space == number]) for number in range(n_spaces)],
        tmin=float(np.mean(result.attrs.get("active", 0.0))),
        tstep=1.0,
        subject=result.attrs.get("subject"),
    )


def to_source_space(result: xr.Dataset) -> Any:
    """The voxels as a discrete MNE source space, to go with `to_source_estimate`.

    It is in MRI coordinates if `trans` was given to `load`; else in head coordinates, which
    MNE takes as the same when its `trans` is None.
    """
    import mne

    map_values(result, "activity")
    if "vertex" in result.variables:
        raise ValueError("This map is on a forward solution's source space. Use forward['src'].")
    to_mri = stored_affine(result, "head_to_mri")
    points = transform(np.eye(4) if to_mri is None else to_mri, schema.positions(result))
    places = {"rr": points, "nn": np.tile([0.0, 0, 1], (len(points), 1))}
    return mne.setup_volume_source_space(pos=places, verbose="error")


def to_dipoles(sources: xr.Dataset) -> list[Any]:
    """The result of `find_sources` as one `mne.Dipole` each, in the head frame.

    Each has its moment over time; its goodness of fit as `gof`, in per cent; its uncertainty in
    `conf`, as "depth", "long", "trans" and "vol"; and its p value and peak in its `name`.
    """
    import mne

    times, directions = _sources(sources)["time"].values, sources["direction"].values
    if directions.shape[1] != 3:
        if "normal" not in sources.variables:
            raise ValueError("The lead field's fixed directions are unknown, and MNE needs them.")
        voxels = KDTree(schema.positions(sources, "voxel_")).query(schema.positions(sources))[1]
        directions = sources["normal"].values[voxels]
    steady, dipoles = np.ones(len(times)), []
    for number, place in enumerate(schema.positions(sources)):
        one = sources.isel(source=number)
        share, sureness = one["explained"].item(), {}
        if "p_value" in one:  # files from version 0.1 lack these
            share, radius = one["goodness_of_fit"].item(), one["uncertainty"].item() * steady
            conf = dict.fromkeys(("depth", "long", "trans"), radius)
            sureness = {
                "conf": conf | {"vol": 4 / 3 * np.pi * radius**3},
                "name": f"p = {one['p_value'].item():.2g}, peak {one['peak_moment'].item():.3g} "
                f"A m at {one['peak_latency'].item():.4g} s",
            }
        places, turns = np.outer(steady, place), np.outer(steady, directions[number])
        gof = 100 * share * steady
        dipoles.append(mne.Dipole(times, places, one["moment"].values, turns, gof, **sureness))
    return dipoles


def to_table(result: xr.Dataset) -> pd.DataFrame:
    """A result as a table: one row for each voxel, source, component, window or study run.

    Places are in head and MNI millimetres. Time courses give a row for each voxel and time.
    """
    if not isinstance(result, xr.Dataset) or "kind" not in result.attrs:
        raise ValueError("Expected a result, such as that of mn.scan or mn.find_sources.")
    kind = result.attrs["kind"]
    dims = _TABLE_DIMS.get(kind, ("voxel",))
    if kind in ("time_courses", "filters", "covariance"):
        main = {"time_courses": "moment", "filters": "weights", "covariance": "estimate"}[kind]
        return result[main].to_dataframe().reset_index()
    part = result.drop_vars(
        [name for name, v in result.variables.items() if not v.dims or not set(v.dims) <= set(dims)]
    )
    table = part.to_dataframe(dims).reset_index()
    if "x" in table:
        places = pd.DataFrame(place_columns(result, schema.positions(result)))
        rest = table.drop(columns=[*dims, *schema.AXES])
        table = pd.concat([table[list(dims)], places, rest], axis=1)
    if "direction" in result and result.sizes["orientation"] == 3:
        table[[f"direction_{axis}" for axis in schema.AXES]] = result["direction"].values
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
        table.to_csv(scratch, index=False, encoding="utf-8", quoting=csv.QUOTE_NONNUMERIC)
