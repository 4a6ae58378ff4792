"""Found sources as arrows in a glass brain, above their time courses."""

from typing import Any

import plotly.graph_objects as go
import xarray as xr

from meg_nb import schema
from meg_nb.head.anatomy.likely_regions import of_sources
from meg_nb.plots.brain.glass import Glass
from meg_nb.plots.brain.overlay import Head, as_map
from meg_nb.plots.curves import course_chart
from meg_nb.plots.style import COLOURS, Chart, Spec, compose, expect, label, plain
from meg_nb.support.checks import counted


def source_colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def sources_spec(
    sources: xr.Dataset, selected: int | None = None, *, head: Head | None = None, atlas: Any = None
) -> Spec:
    """`selected` is drawn bolder."""
    blank, found = as_map(sources, None)
    glass = Glass.of(head or Head(blank))
    regions = [one.likeliest for one in of_sources(sources, atlas)]
    induced = ~sources["phase_locked"].values if "phase_locked" in sources else [False] * len(found)
    traces = [glass.outline(), glass.truth()]
    # Each is turned with its arrow, which shows the current at its peak.
    courses = course_chart(sources)
    for number, region in enumerate(regions):
        colour, bold = source_colour(number), number == selected
        rings, arrow, dot = glass.arrows(found[[number]], colour, 4 if bold else 2.5)
        name = f"{number + 1} {plain(region, 34)}".strip() + " (induced)" * bool(induced[number])
        text = {"mode": "markers+text", "text": [str(number + 1)] * len(dot["x"])}
        text |= {"textposition": "bottom left", "hovertext": name, "hoverinfo": "text"}
        traces += [rings, arrow, dot | text | {"textfont": {"color": colour, "size": 13}}]
        style = {"color": colour, "width": 2.6 if bold else 1.4}
        courses.traces[number] |= {"name": name, "showlegend": True, "line": style}
    courses.title, courses.legend = "Moment along each arrow, mean of trials", "wide"
    courses.xaxis = {"range": (1000 * schema.values(sources, "time")[[0, -1]]).tolist()}
    title = counted(len(found), "source") if len(found) else "No sources"
    brain = Chart(title, traces, "", "", *glass.axes(), square=True)
    spec = compose([[brain], [courses]] if len(found) else [[brain]], 250)
    layout = spec["layout"]
    layout["yaxis"]["domain"][0] += 14 / layout["height"]
    foot = layout["yaxis"]["domain"][0]
    caption = label(glass.caption(found), 0.01, foot, font={"size": 11})
    layout["annotations"] += [*glass.labels(), caption]
    return spec


def sources(result: xr.Dataset, *, atlas: Any = None) -> go.Figure:
    """The result of `find_sources`: an arrow for each source's current, and its time course."""
    return go.Figure(sources_spec(expect(result, ["sources"], "mn.find_sources"), atlas=atlas))
