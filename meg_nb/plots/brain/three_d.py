"""A map in three dimensions, inside the cortex and the helmet."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from scipy.spatial import Delaunay, QhullError

from meg_nb import schema
from meg_nb.head.anatomy.cortex import hemispheres
from meg_nb.plots.brain.marks import FOUND_MARKER, TRUE_MARKER, tips, true_places
from meg_nb.plots.brain.overlay import Head, Overlay, Threshold, overlay_of, title_of
from meg_nb.plots.brain.slicing import slices
from meg_nb.plots.sensors.field_maps import flatten
from meg_nb.plots.style import GREY, Spec, base_layout, compact, label
from meg_nb.support.checks import Array
from meg_nb.support.docstrings import documented

_MOST_VOXELS = 4000


def _xyz(points: Array) -> Spec:
    return dict(zip("xyz", compact(1000 * points.T), strict=True))


def _markers(points: Array, name: str, marker: Spec, **style: object) -> Spec:
    trace = {"type": "scatter3d", "mode": "markers", "name": name, "marker": marker}
    return trace | _xyz(points) | {"hoverinfo": "name", "showlegend": bool(len(points))} | style


def _helmet(ds: xr.Dataset | None) -> Array:
    """Lines between neighbouring sensors, parted by NaNs."""
    if ds is None or "sensor_position" not in ds.variables:
        return np.empty((0, 3))
    is_eeg = schema.sensor_types(ds) == "eeg"
    outermost = schema.values(ds, "sensor_position")[is_eeg if is_eeg.all() else ~is_eeg]
    places = np.unique(outermost.round(4), axis=0)
    try:
        corners = places[Delaunay(flatten(places)).simplices]
    except QhullError:
        return np.empty((0, 3))
    edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 3)
    lengths = np.linalg.norm(edges[:, 0] - edges[:, 1], axis=1)
    edges = edges[lengths < 1.7 * np.median(lengths)]
    return np.concatenate([edges, np.full((len(edges), 1, 3), np.nan)], axis=1).reshape(-1, 3)


def brain_spec(
    head: Head, overlay: Overlay, at: Array, found: Array, ds: xr.Dataset | None
) -> Spec:
    """The first two traces, the voxels and the cortex, can be clicked."""
    shown = np.flatnonzero(overlay.shown)
    shown = shown[np.argsort(-np.abs(overlay.heights[shown]))[:_MOST_VOXELS]]
    sides, caption = hemispheres(head.result)
    surface: Spec = {"alphahull": 0, **_xyz(head.points[:: len(head.points) // 5000 + 1])}
    if sides:
        points = np.vstack([side.points for side in sides])
        faces = np.vstack([sides[0].faces, sides[1].faces + len(sides[0].points)])
        faces = faces.astype(np.min_scalar_type(len(points)))
        surface = _xyz(points) | dict(zip("ijk", faces.T, strict=True))
    else:
        caption = "Outline of the grid"
    size = float(np.clip(1000 * head.spacing, 3, 8))
    colours = {"color": compact(overlay.heights[shown]), "coloraxis": "coloraxis", "size": size}
    low, high = head.limits.T
    cross = np.full((3, 3, 3), np.nan)
    cross[:, :2] = at
    cross[range(3), 0, range(3)], cross[range(3), 1, range(3)] = low, high
    ends = np.array(
        [[low[0] - 0.04, 0.01, 0.05], [high[0] + 0.04, 0.01, 0.05], [0, high[1] + 0.04, 0.02]]
    )
    sticks = np.stack([found[:, :3], tips(found), np.nan * found[:, :3]], axis=1).reshape(-1, 3)
    lines = {"type": "scatter3d", "mode": "lines", "hoverinfo": "skip", "showlegend": False}
    data = [
        _markers(head.points[shown], "Voxel", colours, showlegend=False, hoverinfo="none"),
        {"type": "mesh3d", "color": "#b8b8b8", "opacity": 0.18, "hoverinfo": "none", **surface},
        lines | _xyz(_helmet(ds)) | {"line": {"color": "#8aa6c0", "width": 1.5}},
        lines | _xyz(cross.reshape(-1, 3)) | {"line": {"color": "#1f83c4", "width": 3}},
        _markers(
            true_places(head.result), "True source", {"color": TRUE_MARKER["color"], "size": 5}
        ),
        _markers(found[:, :3], "Found source", {"color": FOUND_MARKER["color"], "size": 5}),
        lines
        | _xyz(ends)
        | {"mode": "text", "text": ["L", "R", "Front"], "textfont": {"color": GREY, "size": 16}},
        lines | _xyz(sticks) | {"line": {"color": FOUND_MARKER["color"], "width": 7}},
    ]
    hidden = {"visible": False, "showspikes": False}
    layout = base_layout(460) | {
        "scene": {
            **dict.fromkeys(("xaxis", "yaxis", "zaxis"), hidden),
            "aspectmode": "data",
            "domain": {"x": [0, 0.88], "y": [0.04, 0.95]},
            "camera": {"eye": {"x": -1.05, "y": -0.65, "z": 0.4}},
        },
        "coloraxis": overlay.colours({"x": 0.89, "y": 0.5, "len": 0.55}),
        "legend": {"x": 0.01, "y": 0.92},
    }
    caption = f"Simulated data · {caption}" if "simulated" in head.result.attrs else caption
    layout["annotations"] = [
        label(f"<b>{title_of(overlay.result)}</b>  {head.describe(at)}", 0.01, 0.995),
        label(caption, 0.01, 0.04, font={"size": 11}),
    ]
    return {"data": data, "layout": layout}


@documented(like=slices)
def brain_3d(
    result: xr.Dataset,
    ds: xr.Dataset | None = None,
    *,
    threshold: Threshold = 0.5,
    variable: str = "activity",
    sources: xr.Dataset | None = None,
    time: float | None = None,
    atlas: Any = None,
) -> go.Figure:
    """A map inside the cortex, with the helmet or cap of `ds` if it is given."""
    overlay, found = overlay_of(result, sources, time, variable, threshold)
    head = Head(overlay.result, atlas)
    return go.Figure(brain_spec(head, overlay, overlay.peak(head), found, ds))
