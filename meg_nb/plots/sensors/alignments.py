"""Head, grid and sensors together."""

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from scipy.spatial import ConvexHull

from meg_nb import schema
from meg_nb.head.agreement import Geometry
from meg_nb.plots.style import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    Chart,
    Spec,
    compose,
    dots,
    line,
    plain,
    suffix,
)
from meg_nb.support.checks import Array

_VIEWS = {"From the right": (1, 2), "From behind": (0, 2), "From above": (0, 1)}
_AXES = ("x, to the right (mm)", "y, to the nose (mm)", "z, up (mm)")
_SLAB = 0.022
_PURPLE = "#8e5bb5"
_LEGEND_HEIGHT, _HEIGHT = 26, 246


def _outline(points: Array, name: str, colour: str) -> Spec:
    corners = ConvexHull(points).vertices if len(points) else np.empty(0, int)
    ring = points[np.append(corners, corners[:1])]
    return line(
        ring[:, 0], ring[:, 1], name, line={"color": colour, "width": 1.5}, hoverinfo="skip"
    )


def _traces(ds: xr.Dataset, parts: Geometry, axes: tuple[int, int]) -> list[Spec]:
    def seen(points: Array) -> Array:
        return 1000 * points[:, axes]

    def marks(points: Array, name: str, colour: str, **marker: object) -> Spec:
        marker["line"] = {"width": 0}
        return dots(points[:, 0], points[:, 1], name, colour, **marker) | {"hoverinfo": "x+y"}

    def fading(points: Array) -> Array:
        """Only points near the middle plane are solid, or all would seem to be in the head."""
        depth = 3 - sum(axes)
        middle = np.median(parts.grid[:, depth]) if len(parts.grid) else 0.0
        return np.where(np.abs(points[:, depth] - middle) < _SLAB, 1.0, 0.12)

    # By the skull, since a cap's frame may have its origin anywhere.
    neck = parts.skull[:, 2].min(initial=np.inf) + 0.01
    grid = np.unique(seen(parts.grid).round(), axis=0)
    names = np.array([plain(name) for name in schema.values(ds, "sensor")])
    on_scalp = schema.sensor_types(ds)[: len(parts.sensors)] == "eeg"

    def sensors(chosen: Array, name: str, colour: str) -> Spec:
        points, text = parts.sensors[chosen], names[np.flatnonzero(chosen)].tolist()
        dotted = marks(seen(points), name, colour, size=5, opacity=fading(points))
        return dotted | {"text": text, "hoverinfo": "text"}

    electrodes = [sensors(on_scalp, "Electrodes", _PURPLE)] if on_scalp.any() else []
    return [
        marks(grid[:: len(grid) // 1500 + 1], "Grid", ORANGE, size=2.5),
        _outline(seen(parts.scalp[parts.scalp[:, 2] > neck]), "Template scalp", GREY),
        _outline(seen(parts.skull), "Skull" if len(parts.own_skull) else "Template skull", PINK),
        marks(
            seen(parts.head_shape), "Head shape", GREEN, size=4, opacity=fading(parts.head_shape)
        ),
        sensors(~on_scalp, "Sensors", BLUE),
        *electrodes,
        marks(seen(parts.landmarks), "Ears and nasion", RED, size=8, symbol="diamond"),
    ]


def alignment_spec(ds: xr.Dataset) -> Spec | None:
    """None if the dataset has no geometry at all."""
    parts = Geometry.of(ds)
    shown = 1000 * np.vstack(
        [parts.grid, parts.skull, parts.head_shape, parts.sensors, parts.landmarks]
    )
    if not len(shown):
        return None
    middle = (shown.max(axis=0) + shown.min(axis=0)) / 2
    reach = np.ptp(shown, axis=0).max() / 2 + 12
    spans = [{"range": [at - reach, at + reach], "constrain": "domain"} for at in middle]
    charts = []
    for number, (title, (across, up)) in enumerate(_VIEWS.items()):
        traces = [
            trace | {"legendgroup": trace["name"], "showlegend": trace["showlegend"] and not number}
            for trace in _traces(ds, parts, (across, up))
        ]
        square = spans[up] | {"scaleanchor": f"x{suffix(number)}"}
        charts.append(Chart(title, traces, _AXES[across], _AXES[up], spans[across], square))
    spec = compose([charts], _HEIGHT)
    for trace in spec["data"]:  # a legend would take the first point's fading for its symbol
        if np.ndim(trace.get("marker", {}).get("opacity")) and trace["showlegend"]:
            trace["showlegend"] = False
            key = dots([np.nan], [np.nan], trace["name"], trace["marker"]["color"])
            spec["data"].append(key | {"legendgroup": trace["name"]})
    layout = spec["layout"]
    layout["height"] += _LEGEND_HEIGHT
    layout["margin"] = layout["margin"] | {"b": _LEGEND_HEIGHT}
    layout["legend"] |= {
        "orientation": "h",
        "x": 0.5,
        "xanchor": "center",
        "y": 0,
        "yanchor": "top",
    }
    return spec


def alignment(ds: xr.Dataset) -> go.Figure:
    """The head, the grid and the sensors from three sides, to see that they fit together.

    Points within 22 mm of each view's middle plane are solid, and the others faint.
    """
    spec = alignment_spec(schema.validate(ds))
    if spec is None:
        raise ValueError("The dataset has neither sensor positions nor a grid to draw.")
    return go.Figure(spec)
