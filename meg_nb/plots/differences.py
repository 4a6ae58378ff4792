"""Two conditions' curves, with their intervals and the times at which they differ."""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.permutations.engine import LEVEL
from meg_nb.plots.style import BLUE, GREY, ORANGE, Chart, Spec, line, plain
from meg_nb.support.checks import Array, capitalised


def _marks(times: Array, differs: Array) -> list[Spec]:
    edges, half = np.diff(np.r_[0, differs, 0]), np.diff(times).mean() / 2
    style = {"type": "rect", "yref": "y domain", "y0": 0, "y1": 1, "layer": "below"}
    style |= {"fillcolor": GREY, "opacity": 0.25, "line": {"width": 0}}
    return [
        style | {"x0": float(start - half), "x1": float(stop + half)}
        for start, stop in zip(times[edges[:-1] > 0], times[edges[1:] < 0], strict=True)
    ]


def conditions_chart(curves: xr.Dataset, title: str) -> Chart:
    """Of one place: `moment`, `moment_interval` and, if its times are tested, `time_p_fwe`."""
    times, traces, marks = 1000 * schema.values(curves, "time"), [], []
    in_si = float(np.abs(curves["moment"]).max()) < 1e-4
    scale = 1e9 if in_si else 1
    for number, colour in enumerate((ORANGE, BLUE)):
        one, group = curves.isel(condition=number), {"legendgroup": str(number)}
        low, high = scale * one["moment_interval"].transpose("bound", "time").values
        band: Spec = {"fill": "toself", "fillcolor": colour, "opacity": 0.22, "hoverinfo": "skip"}
        name = plain(one["condition"].item(), 18)
        traces += [
            line(np.r_[times, times[::-1]], np.r_[low, high[::-1]], line={"width": 0}, **band)
            | group,
            line(times, scale * one["moment"].values, name, line={"color": colour, "width": 1.8})
            | group,
        ]
    if "time_p_fwe" in curves:
        marks = _marks(times, curves["time_p_fwe"].values <= LEVEL)
    if marks:
        key = {"symbol": "square", "size": 11, "color": GREY, "opacity": 0.35}
        traces.append(line([times[0]], [np.nan], f"p ≤ {LEVEL}", mode="markers", marker=key))
    unit, xaxis = "Moment (nAm)" if in_si else "Moment", {"range": times[[0, -1]].tolist()}
    return Chart(plain(title), traces, "Time (ms)", unit, xaxis, shapes=marks, legend="beside")


def source_chart(result: xr.Dataset, source: int, name: str) -> Chart:
    return conditions_chart(result.isel(source=source), capitalised(name))


def sources_by_significance(result: xr.Dataset) -> list[int]:
    if "peak_source" not in result:
        return list(range(result.sizes.get("source", 0)))
    return [int(source) for source in result["peak_source"].values if source >= 0]
