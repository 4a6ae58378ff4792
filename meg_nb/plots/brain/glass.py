"""The glass brain: each view shows the largest value along its line of sight."""

from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull

from meg_nb.head.cache import cached
from meg_nb.head.geometry import stored_affine, transform
from meg_nb.plots.brain.marks import arrow_lines, as_arrows, ring_lines, tips, true_places
from meg_nb.plots.brain.overlay import Head, Overlay, Threshold, overlay_of, title_of
from meg_nb.plots.brain.slicing import slices
from meg_nb.plots.style import (
    BLUE,
    GREEN,
    GREY,
    NO_AXIS,
    WIDTH,
    Spec,
    base_layout,
    compact,
    joined,
    label,
    line,
    plain,
)
from meg_nb.support.checks import Array
from meg_nb.support.docstrings import documented

_PIXEL, _GAP = 2.0, 8.0  # mm
_MNI_BOX = np.array([[-76.0, 76], [-112, 78], [-76, 86]])
_BAR, _TOP, _FOOT = 76, 24, 20
_BOTH_SIDES = 3.0  # mm from the midline, within which a place shows in both side views


@dataclass(frozen=True)
class _View:
    across: int
    up: int
    sign: int  # -1 if the axis across runs leftwards
    half: int  # the hemisphere that it shows: -1, 1, or 0 for both
    title: str
    sides: str


_VIEWS = {
    "l": _View(1, 2, -1, -1, "Left hemisphere", "AP"),
    "y": _View(0, 2, 1, 0, "From behind", "LR"),
    "r": _View(1, 2, 1, 1, "Right hemisphere", "PA"),
    "z": _View(0, 1, 1, 0, "From above", "LR"),
}


@cache
def _mni_outlines() -> dict[str, Array]:
    """The lines of nilearn's glass brain, in MNI millimetres."""

    def compute() -> dict[str, Array]:
        from matplotlib.figure import Figure
        from nilearn.plotting import plot_glass_brain

        shown = plot_glass_brain(None, display_mode="lyrz", figure=Figure(), annotate=False)
        views = {name: shown.axes[name].ax for name in _VIEWS}
        return {
            name: joined(
                part
                for patch in axes.patches
                for part in patch.get_path().to_polygons(
                    patch.get_transform() - axes.transData, closed_only=False
                )
            ).round(1)
            for name, axes in views.items()
        }

    return cached("glass_outlines", [version("nilearn")], compute)


class Glass:
    """Four views side by side on one pair of axes, in millimetres: MNI's, or else the head's."""

    def __init__(self, head: Head) -> None:
        self._head, to_mni = head, stored_affine(head.result, "head_to_mni")
        self.in_mni = to_mni is not None
        self._affine = np.eye(4) if to_mni is None else to_mni
        self._points = 1000 * transform(self._affine, head.points)
        box = _MNI_BOX if self.in_mni else _PIXEL * np.round(1000 * head.limits / _PIXEL)
        self._middle = 0.0 if self.in_mni else box[0].mean()
        spans = np.ptp(box, axis=1)
        self.high, self._shifts, left = float(spans[1:].max()), {}, 0.0
        for name, view in _VIEWS.items():
            below = _PIXEL * ((self.high - spans[view.up]) // (2 * _PIXEL))
            corner = [(view.sign * box[view.across]).min(), box[view.up, 0]]
            self._shifts[name] = np.array([left, below]) - corner
            left += spans[view.across] + _GAP
        self.wide, self._box = left - _GAP, box
        self._pairs: tuple[Array, Array, Array] | None = None

    @classmethod
    def of(cls, head: Head) -> "Glass":
        glass: Glass = head.views.get("glass", lambda: cls(head))
        return glass

    def _flat(self, name: str, points: Array) -> Array:
        return np.asarray(points * [_VIEWS[name].sign, 1] + self._shifts[name])

    def _project(self, name: str, points: Array) -> Array:
        return self._flat(name, points[:, [_VIEWS[name].across, _VIEWS[name].up]])

    def _sees(self, name: str, points: Array) -> Array:
        return np.asarray(_VIEWS[name].half * (points[:, 0] - self._middle) > -_BOTH_SIDES)

    def place(self, places: Array, anchors: Array | None = None) -> tuple[Array, Array]:
        """Head places in each view that shows their anchors, and the row that each comes from."""
        points = 1000 * transform(self._affine, places)
        tied = points if anchors is None else 1000 * transform(self._affine, anchors)
        rows = {name: np.flatnonzero(self._sees(name, tied)) for name in _VIEWS}
        flat = [self._project(name, points[seen]) for name, seen in rows.items()]
        return np.vstack(flat), np.concatenate(list(rows.values()))

    def projections(self) -> Array:
        """For each view, three rows that multiply a head place (x, y, z, 1).

        Two give the flat place, and the third is positive where the view shows it.
        """
        to_mm, one, rows = 1000 * self._affine[:3], np.array([0, 0, 0, 1]), []
        for name, view in _VIEWS.items():
            flat = [view.sign * to_mm[view.across], to_mm[view.up]]
            seen = view.half * (to_mm[0] - self._middle * one) + _BOTH_SIDES * one
            rows.append([*(flat + np.outer(self._shifts[name], one)), seen])
        return np.array(rows)

    @property
    def _shape(self) -> tuple[int, int]:
        return round(self.high / _PIXEL) + 1, round(self.wide / _PIXEL) + 1

    def _footprints(self) -> tuple[Array, Array, Array]:
        """The pixels that any voxel covers, and the voxels of each, as runs and their starts."""
        radius = max(0.75 * 1000 * self._head.spacing / _PIXEL, 1.5)
        square = np.indices((2 * int(radius) + 3,) * 2).reshape(2, -1).T - int(radius) - 1
        flat, voxels = self.place(self._head.points)
        cells = np.round(flat / _PIXEL).astype(int)[:, None] + square
        near = np.linalg.norm(cells - flat[:, None] / _PIXEL, axis=2) <= radius
        near &= ((cells >= 0) & (cells < self._shape[::-1])).all(axis=2)
        pixels = (cells[:, :, 1] * self._shape[1] + cells[:, :, 0])[near]
        order = np.argsort(pixels, kind="stable")
        covered, starts = np.unique(pixels[order], return_index=True)
        return covered, starts, voxels[np.nonzero(near)[0]][order]

    def voxels(self, overlay: Overlay) -> Array:
        """The voxel that each pixel shows; one past the last where there is none."""
        self._pairs = self._pairs or self._footprints()
        covered, starts, voxels = self._pairs
        sizes = np.abs(overlay.heights) if overlay.diverging else overlay.heights
        order = np.argsort(np.nan_to_num(sizes, nan=-np.inf))
        shown = np.full(self._shape, len(sizes))
        shown.flat[covered] = order[np.maximum.reduceat(np.argsort(order)[voxels], starts)]
        return shown

    def cells(self, overlay: Overlay, voxels: Array) -> Array:
        """The values of `voxels`, with the corners of their footprints rounded off."""
        width = 200 * self._head.spacing / _PIXEL  # a fifth of a voxel leaves the peaks whole
        return compact(gaussian_filter(overlay.cells(voxels), width))

    def outline(self) -> Spec:
        parts = []
        for name in _VIEWS:
            if self.in_mni:
                parts.append(self._flat(name, _mni_outlines()[name]))
            else:
                square = 500 * self._head.spacing * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
                flat = (self._project(name, self._points)[:, None] + square).reshape(-1, 2)
                corners = ConvexHull(flat).vertices
                parts.append(flat[np.append(corners, corners[0])])
        return line(*joined(parts).T, line={"color": GREY, "width": 0.8}, hoverinfo="skip")

    def arrows(self, found: Array, colour: str, width: float = 2.5) -> list[Spec]:
        """Three traces: the radii of uncertainty, the arrows, and the dots that they start at."""
        tails, rows = self.place(found[:, :3])
        heads = self.place(tips(found), found[:, :3])[0]
        rings = ring_lines(tails, 1000 * found[rows, 3])
        dot = {"color": colour, "size": 3 * width}
        return [
            line(*rings.T, line={"color": colour, "width": 1, "dash": "dot"}, hoverinfo="skip"),
            line(*arrow_lines(tails, heads).T, line={"color": colour, "width": width})
            | {"hoverinfo": "skip"},
            line(*tails.T, mode="markers", marker=dot, hoverinfo="skip"),
        ]

    def truth(self) -> Spec:
        marker = {"symbol": "circle-open", "size": 13, "color": GREEN, "line": {"width": 2}}
        flat = self.place(true_places(self._head.result))[0]
        return line(*flat.T, mode="markers", marker=marker, hoverinfo="skip")

    def axes(self) -> tuple[Spec, Spec]:
        return NO_AXIS | {"range": [-2, self.wide + 2]}, NO_AXIS | {"range": [-18, self.high + 2]}

    def labels(self) -> list[Spec]:
        marks = []
        on_axes = {"xref": "x", "yref": "y", "font": {"size": 11}}
        for name, view in _VIEWS.items():
            left, right = sorted(self._project(name, self._box.T)[:, 0].tolist())
            marks += [
                label(view.sides[0], left, self.high - 8, **on_axes),
                label(view.sides[1], right, self.high - 8, **on_axes, xanchor="right"),
                label(view.title, (left + right) / 2, -2, **on_axes, xanchor="center"),
            ]
        return marks

    def caption(self, found: Array) -> str:
        result = self._head.result
        own = result.attrs.get("space") != "mni"
        parts = ["Simulated data"] * ("simulated" in result.attrs)
        parts += ["MNI outline" + " (approximate)" * own if self.in_mni else "Outline of the grid"]
        parts += ["○ true"] * bool(len(true_places(result)))
        parts += ["● found" + ", with its 95% radius" * bool(found[:, 3].any())] * bool(len(found))
        return " · ".join(parts)


def glass_spec(head: Head, overlay: Overlay, at: Array, found: Array) -> Spec:
    glass, found = Glass.of(head), as_arrows(found)
    voxels, (across, up) = glass.voxels(overlay), glass.axes()
    tall = min((WIDTH - _BAR) * (glass.high + 20) / glass.wide, 300)
    total, right = tall + _TOP + _FOOT, 1 - _BAR / WIDTH
    names = np.array([*map(plain, head.regions.phrases), ""], dtype=object)[voxels[::4, ::4]]
    grid = {"type": "heatmap", "x0": 0, "y0": 0, "dx": _PIXEL, "dy": _PIXEL}
    cross = {"symbol": "cross-thin-open", "size": 14, "color": BLUE}
    data = [
        grid | {"z": glass.cells(overlay, voxels), "zsmooth": "fast", "coloraxis": "coloraxis"},
        glass.outline(),
        line(*glass.place(at[None])[0].T, mode="markers", marker=cross, hoverinfo="skip"),
        glass.truth(),
        *glass.arrows(found, BLUE),
    ]
    data[0]["hoverinfo"] = "skip"
    data.insert(0, hover_layer(names, 4 * _PIXEL))
    layout = base_layout(total) | {
        "xaxis": across | {"domain": [0.005, right]},
        "yaxis": up | {"domain": [_FOOT / total, 1 - _TOP / total], "scaleanchor": "x"},
        "coloraxis": overlay.colours({"x": right + 0.005, "y": 0.5, "len": 0.8 * tall / total}),
        "showlegend": False,
        "dragmode": False,
    }
    layout["annotations"] = [
        label(f"<b>{title_of(overlay.result)}</b>  {head.describe(at)}", 0.01, 1 - 2 / total),
        label(glass.caption(found), 0.01, 18 / total, font={"size": 11}),
        *glass.labels(),
    ]
    return {"data": data, "layout": layout}


def hover_layer(names: Array, step: float) -> Spec:
    """An unseen heat map that takes clicks, and names the region under the pointer."""
    cells = {"z": np.zeros(names.shape, int).tolist(), "text": names.tolist(), "hoverinfo": "text"}
    place = {"x0": 0, "y0": 0, "dx": step, "dy": step}
    return {"type": "heatmap", "opacity": 0, "showscale": False} | cells | place


@documented(like=slices)
def glass_brain(
    result: xr.Dataset,
    *,
    threshold: Threshold = 0.5,
    variable: str = "activity",
    sources: xr.Dataset | None = None,
    time: float | None = None,
    atlas: Any = None,
) -> go.Figure:
    """A map seen through the brain from four sides, so that no peak is hidden."""
    overlay, found = overlay_of(result, sources, time, variable, threshold)
    head = Head(overlay.result, atlas)
    return go.Figure(glass_spec(head, overlay, overlay.peak(head), found))
