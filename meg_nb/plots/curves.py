"""Time courses, screes and other curves that go with a map."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
import xarray as xr

from meg_nb import schema
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.plots.differences import source_chart, sources_by_significance
from meg_nb.plots.sensors.traces import thinned
from meg_nb.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    ORANGE,
    Chart,
    Spec,
    compose,
    dots,
    expect,
    figure,
    line,
    plain,
    triple,
)
from meg_nb.readout.peaks import peaks
from meg_nb.readout.screening import screen
from meg_nb.support.checks import Array

_PEAKS = 4


def place_names(result: xr.Dataset, points: Array | None = None, atlas: Any = None) -> list[str]:
    """Region and head coordinates; by default of all the places that `result` holds."""
    points = schema.positions(result) if points is None else points
    places = [f"({triple(1000 * point)}) mm" for point in points]
    regions = name_places(result, points, atlas).phrases
    return [f"{plain(name)} {place}".strip() for name, place in zip(regions, places, strict=True)]


def _legend(names: list[str]) -> str:
    return "high" if len(names) < 2 else "wide" if max(map(len, names)) > 24 else "beside"


def course_chart(courses: xr.Dataset, atlas: Any = None) -> Chart:
    moment = courses["moment"]
    moment = moment.mean("trial") if "trial" in moment.dims else moment
    times, names = courses["time"].values, place_names(courses, atlas=atlas)
    if "orientation" in moment.dims:
        names = [f"{name} {axis}" for name in names for axis in courses["orientation"].values]
    values = moment.values.reshape(len(names), len(times))
    quiet = schema.baseline_slice(times, None) or slice(None)
    values = values - values[:, quiet].mean(axis=1, keepdims=True)
    in_si = np.nanmax(np.abs(values), initial=0) < 1e-4
    xs, rows = thinned(1000 * times, values * (1e9 if in_si else 1), 2000)
    traces = [
        line(x, row, name if len(names) > 1 else None, line={"width": 1.4})
        for name, x, row in zip(names, xs, rows, strict=True)
    ]
    title = f"Time course at {names[0]}" if len(names) == 1 else "Time courses"
    unit = "Moment (nAm)" if in_si else "Moment"
    return Chart(title, traces, "Time (ms)", unit, legend=_legend(names))


def activity_chart(result: xr.Dataset, atlas: Any = None) -> Chart:
    """A scan over time at each of its voxels, or at its highest peaks if it has many."""
    if "voxel" not in result.dims:
        result = result.expand_dims("voxel")
    if result.sizes["voxel"] > len(COLOURS):
        result = result.sel(voxel=peaks(result, n=_PEAKS)["voxel"].unique())
    names, activity = place_names(result, atlas=atlas), result["activity"].transpose("voxel", ...)
    traces = [
        line(1000 * result["time"].values, row, name, line={"width": 1.6})
        for name, row in zip(names, activity.values, strict=True)
    ]
    quantity = plain(activity.attrs.get("long_name", "Activity"))
    return Chart("Activity over time", traces, "Time (ms)", quantity, legend="wide")


def _both_conditions(result: xr.Dataset, atlas: Any) -> go.Figure:
    if not result.sizes.get("source"):
        raise ValueError(
            "This difference has no shared source, and so no curves. For a place's, use "
            "mn.time_courses(ds, at=..., average=False); for the sensors', mn.plots.butterfly."
        )
    named = name_places(result, schema.positions(result, "source_"), atlas).phrases
    rows = [
        [source_chart(result, source, str(named[source] or result["source_region"].values[source]))]
        for source in sources_by_significance(result)
    ]
    return go.Figure(compose(rows, 260))


def time_courses(courses: xr.Dataset, *, atlas: Any = None) -> go.Figure:
    """The moments from `time_courses` or `find_sources`: the mean of trials, less the baseline.

    Of `scan_over_time`, the activity at its highest peaks, or at up to seven selected voxels.
    Of `difference`, both conditions at each source, with 95% intervals and the times that differ.
    """
    kinds = ["time_courses", "sources", "scan_over_time", "difference"]
    expect(courses, kinds, "mn.time_courses, mn.find_sources, mn.difference or mn.scan_over_time")
    if courses.attrs["kind"] == "difference":
        return _both_conditions(courses, atlas)
    return figure((course_chart if "moment" in courses else activity_chart)(courses, atlas))


def autocorrelation_chart(courses: xr.Dataset) -> Chart:
    names = place_names(courses)
    traces = [
        line(
            courses["lag"],
            row,
            name if len(names) > 1 else None,
            mode="lines+markers",
            marker={"size": 4},
        )
        for name, row in zip(names, courses["autocorrelation"].values, strict=True)
    ]
    yaxis = {"range": [-1.05, 1.05], "zeroline": True, "zerolinecolor": GREY}
    return Chart(
        "Autocorrelation",
        traces,
        "Lag (samples)",
        "Correlation",
        yaxis=yaxis,
        legend=_legend(names),
    )


def autocorrelation(courses: xr.Dataset) -> go.Figure:
    """The autocorrelation of `time_courses` in the active window, which is what TAB sums."""
    if "autocorrelation" not in expect(courses, ["time_courses"], "mn.time_courses"):
        raise ValueError("Vector moments have no single autocorrelation. Use vector=False.")
    return figure(autocorrelation_chart(courses))


def scree_chart(tops: Array, threshold: float) -> Chart:
    traces = [
        line(
            np.arange(1, len(tops) + 1),
            tops,
            mode="lines+markers",
            line={"color": BLUE},
            marker={"size": 5},
        ),
    ]
    # A shape on fixed axes, which Plotly moves without drawing the whole figure again.
    bar: Spec = {"type": "line", "x0": 1, "x1": len(tops), "y0": threshold, "y1": threshold}
    bar["yref"] = "y"
    bar["line"] = {"color": ORANGE, "dash": "dash", "width": 1.5}
    bar["label"] = {"text": "Threshold", "textposition": "end", "font": {"size": 10}}
    room = 0.1 * float(np.ptp(tops) or 1)
    low, high = min(tops[-1], threshold) - room, max(tops[0], threshold) + room
    axes = ({"range": [0.5, len(tops) + 0.5]}, {"range": [float(low), float(high)]})
    return Chart("Scree of slice peaks", traces, "Slice, by its peak", "Peak", *axes, [bar])


def scree(result: xr.Dataset) -> go.Figure:
    """The sorted slice peaks of a map or of its `screen`, with the threshold."""
    screened = result if "scree" in result else screen(result)
    return figure(scree_chart(screened["scree"].values, float(screened["threshold"])))


def partial_field_likeness(result: xr.Dataset) -> go.Figure:
    """The factors a and d of `partial_field_likeness` against the number of sensors."""
    sizes = expect(result, ["partial_coherence"], "mn.partial_field_likeness")["n_sensors"].values
    growth = [dots(sizes, result["a_curve"], None, BLUE) | {"mode": "lines+markers"}]
    stability = [
        line(sizes, result["d_max"], "d at any voxel", line={"color": BLUE}),
        line(sizes, result["d_sources"], "d at the sources", line={"color": ORANGE}),
        line(sizes, np.log(np.log(sizes)), "log log n", line={"color": GREY, "dash": "dash"}),
    ]
    top = 1.5 * max(float(result["d_max"].max()), np.log(np.log(sizes.max())))
    return figure(
        Chart("a should grow", growth, "Sensors", "a"),
        Chart("d should not", stability, "Sensors", "d", yaxis={"range": [0, top]}),
    )
