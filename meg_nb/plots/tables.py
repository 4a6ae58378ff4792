"""Tables for people to read."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.export.tables import to_table
from meg_nb.head.anatomy.atlas import Regions
from meg_nb.head.anatomy.likely_regions import likely_regions, of_sources
from meg_nb.plots.style import minus, triple
from meg_nb.support.checks import Array


def with_unit(name: str, data: xr.DataArray) -> str:
    """A heading for the values of `data`."""
    unit = str(data.attrs.get("units", ""))
    return name if unit in ("", "1") or f"({unit})" in name else f"{name} ({unit})"


def triples(places: Array) -> list[str]:
    return ["–" if np.isnan(place).any() else triple(place, ",\xa0") for place in places]


def _p_values(values: Array) -> list[str]:
    return ["<\xa00.001" if p < 0.001 else f"{p:.3f}" for p in values]


def peak_table(peaks: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    """From `mn.peaks` or `mn.regions`."""
    distances = peaks.get("region_distance_mm", np.zeros(len(peaks)))
    regions = Regions(peaks["region"].to_numpy(), np.asarray(distances), "").phrases
    table = {"Region": regions} if any(regions) else {}
    variable = peaks.columns[peaks.columns.get_loc("voxel") + 1]
    table[with_unit("Value", result[variable])] = [f"{value:.3g}" for value in peaks[variable]]
    if "change_db" in peaks and variable != "change_db":
        sizes = peaks["change_db"]
        table["Rhythm's change (dB)"] = ["" if np.isnan(db) else f"{db:.1f}" for db in sizes]
    if "time" in peaks:
        table["Time (ms)"] = [f"{1000 * time:.0f}" for time in peaks["time"]]
    table["Head (mm)"] = triples(peaks[["x_mm", "y_mm", "z_mm"]].to_numpy())
    table["MNI (mm)"] = triples(peaks[["mni_x", "mni_y", "mni_z"]].to_numpy())
    for name, heading in (("p", "p"), ("p_fwe", "p, corrected"), ("p_cluster", "p, cluster")):
        if name in peaks:
            table[heading] = _p_values(peaks[name].to_numpy())
    return pd.DataFrame(table)


def difference_table(result: xr.Dataset, atlas: Any = None) -> pd.DataFrame:
    rows, table = to_table(result, atlas=atlas), {}
    if "sensor" in rows:
        table["Sensor"] = list(rows["sensor"])
    if "region" in rows:
        places = rows[["x_mm", "y_mm", "z_mm"]].to_numpy()
        likely = likely_regions(result, places / 1000, atlas=atlas)
        table["Region"] = [one.with_shares for one in likely]
        table["Head (mm)"] = triples(places)
        table["MNI (mm)"] = triples(rows[["mni_x", "mni_y", "mni_z"]].to_numpy())
        for name, unit, scale in (("amplitude", "nAm", 1e9), ("latency", "ms", 1e3)):
            ends = ("first", "second", "difference", "difference_low", "difference_high")
            values = scale * rows[[f"{name}_{end}" for end in ends]].to_numpy()
            for heading, form, columns in (
                (f"{name.title()} ({unit})", "{:.1f} and {:.1f}", values[:, :2]),
                (f"Difference ({unit}, 95%)", "{:.1f} ({:.1f} to {:.1f})", values[:, 2:]),
            ):
                table[heading] = [
                    minus(form.format(*row)) if np.isfinite(row).all() else "–" for row in columns
                ]
    if "p_fwe" in rows:
        table["Time (ms)"] = [f"{1000 * time:.0f}" for time in rows["time"]]
        table["p, corrected"] = _p_values(rows["p_fwe"].to_numpy())
    return pd.DataFrame(table)


def source_table(sources: xr.Dataset, atlas: Any = None) -> pd.DataFrame:
    regions = [one.with_shares for one in of_sources(sources, atlas)]
    table = {"Source": [str(row + 1) for row in range(len(regions))]}  # as on the arrows
    table |= {"Region": regions} if any(regions) else {}
    table |= {
        "Head (mm)": triples(1000 * schema.positions(sources)),
        "MNI (mm)": triples(sources["mni"].values),
    }
    if "p_value" in sources:  # files from version 0.1 lack these
        moments = np.abs(sources["peak_moment"].values)
        in_si = bool(moments.max(initial=0) < 1e-4)
        table |= {
            "Within (mm, 95%)": [f"{1000 * r:.0f}" for r in sources["uncertainty"].values],
            "Peak (ms)": [f"{1000 * t:.0f}" for t in sources["peak_latency"].values],
            "Moment" + " (nAm)" * in_si: [f"{m * (1e9 if in_si else 1):.3g}" for m in moments],
            "Activity": ["evoked" if on else "induced" for on in sources["phase_locked"].values],
            "Fit": [f"{share:.0%}" for share in sources["goodness_of_fit"].values],
            "p": _p_values(sources["p_value"].values),
        }
    table["Explained"] = [f"{share:.1%}" for share in sources["explained"].values]
    return pd.DataFrame(table)
