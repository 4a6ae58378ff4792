"""Maps on slices of the MRI, in the head frame, with left on the left."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from numpy.typing import ArrayLike
from PIL import Image

from meg_nb.head.geometry import nearest_voxel
from meg_nb.plots.brain.marks import (
    FOUND_MARKER,
    TRUE_MARKER,
    arrow_lines,
    as_arrows,
    ring_lines,
    tips,
    true_places,
)
from meg_nb.plots.brain.overlay import Head, Overlay, Threshold, overlay_of, title_of
from meg_nb.plots.pictures import picture
from meg_nb.plots.style import NO_AXIS, WIDTH, Spec, base_layout, label, line, plain, suffix
from meg_nb.support.checks import Array, check_count
from meg_nb.support.docstrings import documented

# For each slice: the axis across it, the axis up it, and the marks at its two sides.
VIEWS = {0: (1, 2, "PA"), 1: (0, 2, "LR"), 2: (0, 1, "LR")}
_LEFT, _GAP, _BAR, _TOP, _BOTTOM = 46, 44, 76, 24, 38
_NEAR = 0.01  # a source this near a slice is drawn in full
_ON_BLACK = {"color": "white", "size": 12}


def _heatmap(x: Array, y: Array, cells: Array, number: int) -> Spec:
    return {
        "type": "heatmap",
        "x0": float(x[0]),
        "dx": float(x[1] - x[0]),
        "y0": float(y[0]),
        "dy": float(y[1] - y[0]),
        "z": cells.tolist(),
        "zsmooth": "fast",
        "coloraxis": f"coloraxis{suffix(number)}",
        "hoverinfo": "none",
    }


def _marks(x: Array, y: Array, near: Array, name: str, marker: Spec) -> Spec:
    faded = marker | {"opacity": np.where(near, 1.0, 0.35).tolist()}
    style = {"hoverinfo": "skip", "showlegend": False, "visible": bool(len(x))}
    return line(x, y, name, mode="markers", marker=faded, **style)


def _rings(found: Array, normal: int, level: float) -> Spec:
    """The arrow and the radius of uncertainty of each found source that lies near a slice."""
    found = as_arrows(found)
    near, axes = found[np.abs(found[:, normal] - level) <= _NEAR], list(VIEWS[normal][:2])
    centres = 1000 * near[:, axes]
    parts = ring_lines(centres, 1000 * near[:, 3]), arrow_lines(centres, 1000 * tips(near)[:, axes])
    outline = {"color": FOUND_MARKER["color"], "width": 1.5}
    return line(*np.vstack(parts).T.round(1), line=outline, hoverinfo="skip", showlegend=False)


def _key(head: Head, found: Array) -> str:
    parts = [head.caption]
    for places, symbol, name in (
        (true_places(head.result), "○", "true"),
        (found, "●", "found" + ", with its 95% radius" * bool(found[:, 3:4].any())),
    ):
        parts += [f"{symbol} {name}"] * bool(len(places))
    return " · ".join(parts)


def slices_spec(head: Head, rows: Sequence[tuple[str, Overlay]], at: Array, found: Array) -> Spec:
    """One row of three slices for each titled map: four traces a slice, and then their rings."""
    limits = 1000 * head.limits
    spans = limits[:, 1] - limits[:, 0]
    scale = (WIDTH - _LEFT - 2 * _GAP - _BAR) / (spans[1] + 2 * spans[0])
    scale = min(scale, 300 / max(spans[1:]))
    tall = scale * max(spans[1:])
    total = len(rows) * (_TOP + tall + _BOTTOM) + 18
    layout: Spec = base_layout(total) | {"images": [], "showlegend": False, "dragmode": False}
    data: list[Spec] = []
    rings: list[Spec] = []
    for row, (title, overlay) in enumerate(rows):
        top, left = total - row * (_TOP + tall + _BOTTOM) - _TOP, float(_LEFT)
        value = overlay.values[head.tree.query(at)[1]]
        heading = f"<b>{title}</b>  {head.describe(at)}"
        heading += "" if overlay.blank else f" · value {value:.3g}".replace(" -", " −")
        layout["annotations"].append(label(heading, 0.01, (top + _TOP - 2) / total))
        for normal, (across, up, sides) in VIEWS.items():
            n = suffix(3 * row + normal)
            wide, high = scale * spans[across], scale * spans[up]
            bottom = top - (tall + high) / 2
            for name, other, axis, start, size, whole in (
                ("x", "y", across, left, wide, WIDTH),
                ("y", "x", up, bottom, high, total),
            ):
                layout[f"{name}axis{n}"] = {
                    "domain": [start / whole, (start + size) / whole],
                    "anchor": f"{other}{n}",
                    "range": limits[axis].tolist(),
                    "title": {"text": f"{'xyz'[axis]} (mm)", "standoff": 0},
                    "showgrid": False,
                    "fixedrange": True,
                    "dtick": 50,
                    "constrain": "domain",
                }
            layout[f"yaxis{n}"]["scaleanchor"] = f"x{n}"
            voxels, pixels = head.cut(normal, at[normal])
            layout["images"].append(picture(pixels, limits[across], limits[up], n))
            x, y = 1000 * at[[across, up]]
            traces = [
                _heatmap(
                    1000 * head.axes[across], 1000 * head.axes[up], overlay.cells(voxels), row
                ),
                line(
                    [*limits[across], np.nan, x, x],
                    [y, y, np.nan, *limits[up]],
                    line={"color": "rgba(120,220,255,0.55)", "width": 1},
                    hoverinfo="skip",
                ),
            ]
            for places, name, marker in (
                (true_places(head.result), "True source", TRUE_MARKER),
                (found, "Found source", FOUND_MARKER),
            ):
                near = np.abs(places[:, normal] - at[normal]) <= _NEAR
                traces.append(
                    _marks(1000 * places[:, across], 1000 * places[:, up], near, name, marker)
                )
            rings.append(_rings(found, normal, at[normal]) | {"xaxis": f"x{n}", "yaxis": f"y{n}"})
            data += [trace | {"xaxis": f"x{n}", "yaxis": f"y{n}"} for trace in traces]
            on_slice = {"xref": f"x{n}", "yref": f"y{n}", "font": _ON_BLACK}
            for side, anchor, edge in zip(sides, ("left", "right"), limits[across], strict=True):
                mark = label(side, float(edge), float(limits[up, 1]), xanchor=anchor, **on_slice)
                layout["annotations"].append(mark)
            left += wide + _GAP
        bar = {"x": (left - _GAP + 4) / WIDTH, "y": (top - tall / 2) / total, "len": tall / total}
        layout[f"coloraxis{suffix(row)}"] = overlay.colours(bar)
    layout["annotations"].append(label(_key(head, found), 0.01, 18 / total, font={"size": 11}))
    return {"data": data + rings, "layout": layout}


@documented()
def slices(
    result: xr.Dataset | Mapping[str, xr.Dataset],
    at: ArrayLike | None = None,
    *,
    threshold: Threshold = 0.5,
    variable: str = "activity",
    sources: xr.Dataset | None = None,
    time: float | None = None,
    atlas: Any = None,
) -> go.Figure:
    """Three orthogonal slices of a map over the MRI.

    Parameters
    ----------
    result
        Any map, or the result of `find_sources`. A dict of maps on one grid draws a row each.
    at
        The crosshair, in metres; by default the peak.
    threshold
        Hide this share of the map's range, or all that "scree" screening does not select.
    variable
        Such as "adjusted" or "p_fwe" of a contrast.
    sources
        From `find_sources`, to mark. True sources are marked where known; marks are faint
        if over 1 cm from the slice.
    time
        For a scan over time, in seconds; by default that of its peak.
    """
    named = {None: result} if isinstance(result, xr.Dataset) else result
    if not isinstance(named, Mapping) or not named:
        raise ValueError("Expected a map, such as the result of mn.scan, or a dict of maps.")
    rows: list[tuple[str, Overlay]] = []
    for name, one in named.items():
        overlay, found = overlay_of(one, sources, time, variable, threshold)
        if len(overlay.values) != len((rows[0][1] if rows else overlay).values):
            raise ValueError("These maps are on different grids. Draw them one by one.")
        rows.append((title_of(overlay.result) if name is None else plain(name, 30), overlay))
    first = rows[0][1]
    head = Head(first.result, atlas)
    voxel = first.peak_voxel if at is None else nearest_voxel(head.result, np.array([at], float))[0]
    return go.Figure(slices_spec(head, rows, head.points[voxel], found))


class Mosaic:
    """Transverse slices as the tiles of one heat map, whose cells are its coordinates."""

    def __init__(self, head: Head, count: int = 20) -> None:
        self._head = head
        heights, low, high = head.axes[2], head.points[:, 2].min(), head.points[:, 2].max()
        heights = heights[(heights > low - head.step / 2) & (heights < high + head.step / 2)]
        chosen = np.linspace(0, len(heights) - 1, min(count, len(heights))).round().astype(int)
        self.levels = heights[chosen]
        self._columns = min(len(self.levels), 5)
        self._rows = -(-len(self.levels) // self._columns)
        self._wide, self._high = len(head.axes[0]), len(head.axes[1])

    def _corner(self, tile: Array | int) -> tuple[Array, Array]:
        row, column = np.divmod(tile, self._columns)
        return column * self._wide, (self._rows - 1 - row) * self._high

    def to_cells(self, places: Array) -> tuple[Array, Array]:
        x, y = self._corner(np.abs(places[:, 2:] - self.levels).argmin(axis=1))
        offsets = (places[:, :2] - self._head.limits[:2, 0]) / self._head.step
        return x + offsets[:, 0], y + offsets[:, 1]

    def spec(self, overlay: Overlay, at: Array, found: Array) -> Spec:
        head, shape = self._head, (self._rows * self._high, self._columns * self._wide)
        zoom = max(round(head.step / 0.002), 1)
        voxels = np.full(shape, len(head.points))
        tiles = Image.new("L", (zoom * shape[1], zoom * shape[0]))
        scale = min((WIDTH - _BAR - 10) / shape[1], 640 / shape[0])
        total = scale * shape[0] + _TOP + 20
        layout: Spec = base_layout(total) | {"showlegend": False, "dragmode": False}
        for tile, height in enumerate(self.levels):
            x, y = map(int, self._corner(tile))
            voxels[y : y + self._high, x : x + self._wide], pixels = head.cut(2, height)
            size = (zoom * (self._wide - 1), zoom * (self._high - 1))
            corner = (zoom * x + zoom // 2, zoom * (shape[0] - y - self._high) + zoom // 2)
            tiles.paste(Image.fromarray(pixels).resize(size), corner)
            on_tile = {"xref": "x", "yref": "y", "font": _ON_BLACK | {"size": 10}}
            text = f"z {1000 * height:.0f} mm".replace("-", "−")
            layout["annotations"].append(label(text, x - 0.5, y + self._high - 0.5, **on_tile))
        for side, x, anchor in (("L", 0, "left"), ("R", self._wide - 1, "right")):
            style = {"xref": "x", "yref": "y", "xanchor": anchor, "yanchor": "bottom"}
            layout["annotations"].append(
                label(side, x, shape[0] - self._high, font=_ON_BLACK, **style)
            )
        across, up = [-0.5, shape[1] - 0.5], [-0.5, shape[0] - 0.5]
        right = (10 + scale * shape[1]) / WIDTH
        layout |= {
            "xaxis": {"domain": [10 / WIDTH, right], "range": across, **NO_AXIS},
            "yaxis": {"domain": [20 / total, 1 - _TOP / total], "range": up, **NO_AXIS}
            | {"scaleanchor": "x"},
            "images": [picture(np.asarray(tiles), across, up, "")],
            "coloraxis": overlay.colours(
                {"x": right + 0.005, "y": 0.5, "len": min(260 / total, 0.8)}
            ),
        }
        layout["annotations"] += [
            label(f"<b>{title_of(overlay.result)}</b>  {head.describe(at)}", 0.01, 1 - 2 / total),
            label(_key(head, found), 0.01, 18 / total, font={"size": 11}),
        ]
        data = [_heatmap(np.arange(2), np.arange(2), overlay.cells(voxels), 0)]
        cross = {"symbol": "cross-thin-open", "size": 16, "color": "rgb(120,220,255)"}
        for places, name, marker in (
            (at[None], "Crosshair", cross),
            (true_places(head.result), "True source", TRUE_MARKER),
            (found[:, :3], "Found source", FOUND_MARKER),
        ):
            data.append(_marks(*self.to_cells(places), np.ones(len(places), bool), name, marker))
        return {"data": data, "layout": layout}


@documented(like=slices)
def mosaic(
    result: xr.Dataset,
    n_slices: int = 20,
    *,
    threshold: Threshold = 0.5,
    variable: str = "activity",
    sources: xr.Dataset | None = None,
    time: float | None = None,
    atlas: Any = None,
) -> go.Figure:
    """A map on up to `n_slices` transverse slices, as in the papers.

    Parameters
    ----------
    n_slices
        The most slices to draw.
    """
    overlay, found = overlay_of(result, sources, time, variable, threshold)
    head = Head(overlay.result, atlas)
    tiles = Mosaic(head, check_count("n_slices", n_slices, 1, 60))
    return go.Figure(tiles.spec(overlay, overlay.peak(head), found))
