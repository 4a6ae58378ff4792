"""A map on the inflated cortex, from the side and from the midline."""

from typing import Any

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy.cortex import Hemisphere, hemispheres, vertex_normals
from meg_nb.plots.brain.glass import hover_layer
from meg_nb.plots.brain.marks import FOUND_MARKER, TRUE_MARKER, true_places
from meg_nb.plots.brain.overlay import Head, Overlay, Threshold, overlay_of, title_of
from meg_nb.plots.brain.sampling import Sampler
from meg_nb.plots.brain.slicing import slices
from meg_nb.plots.pictures import coloured, picture
from meg_nb.plots.raster import rasterise
from meg_nb.plots.style import BLUE, NO_AXIS, WIDTH, Spec, base_layout, label, line, plain
from meg_nb.support.checks import Array
from meg_nb.support.docstrings import documented
from meg_nb.support.wording import worded

# The hemisphere, the side of the eye, and the title of each view, row by row.
_VIEWS = (
    (0, -1, "Left, lateral"),
    (1, 1, "Right, lateral"),
    (0, 1, "Left, medial"),
    (1, -1, "Right, medial"),
)
_WIDE, _HIGH = 480, 350  # of a view, in the units of the axes
_HOVER_STEP = 14
_NEAR = 0.015  # a place is marked, and a peak counts as shown, within this of the cortex
_GYRUS, _SULCUS = 215, 150
_BAR, _TOP, _FOOT = 76, 24, 20


class Inflated:
    """The four views as one picture, with y upwards. `zoom` is its pixels to a unit."""

    def __init__(self, head: Head, zoom: int = 1) -> None:
        self._head, self._zoom = head, zoom
        self._sides, self.caption = hemispheres(head.result)
        if not self._sides:
            raise ValueError(
                "This map is not tied to a human head, so it has no cortex. "
                + worded(
                    "Use mn.plots.slices or mn.plots.glass_brain.", page="Choose another view."
                )
            )
        self.points = np.vstack([side.points for side in self._sides]).astype(float)
        self._tree, self._starts = KDTree(self.points), (0, len(self._sides[0].points))
        self._shape = (2 * _HIGH * zoom, 2 * _WIDE * zoom)
        extent = np.max([np.ptp(side.inflated, axis=0) for side in self._sides], axis=0)
        self._scale = min((_WIDE - 24) / extent[1], (_HIGH - 36) / extent[2])
        self._flat = [self._project(number) for number in range(len(_VIEWS))]
        self._pixels, self._spread, self._light, self._vertices = self._render()
        depths = np.concatenate([side.depths for side in self._sides])
        sunk = np.clip(0.5 + (self._spread @ depths) / (0.5 * depths.std()), 0, 1)
        self._grey = _GYRUS + (_SULCUS - _GYRUS) * sunk
        self._sources = self._own_sources()
        self._sampler = Sampler(head, self.points) if self._sources is None else None

    @classmethod
    def of(cls, head: Head, zoom: int = 1) -> "Inflated":
        view: Inflated = head.views.get(("inflated", zoom), lambda: cls(head, zoom))
        return view

    def _project(self, number: int) -> Array:
        side, eye, _ = _VIEWS[number]
        points = self._sides[side].inflated.astype(float)
        points = self._scale * (points - (points.min(axis=0) + points.max(axis=0)) / 2)
        centre = [(number % 2 + 0.5) * _WIDE, (1.5 - number // 2) * _HIGH + 10, 0]
        return np.asarray(points[:, [1, 2, 0]] * [eye, 1, eye] + centre)

    def _render(self) -> tuple[Array, Any, Array, Array]:
        parts = []
        for flat, (side, _, _) in zip(self._flat, _VIEWS, strict=True):
            faces = self._sides[side].faces
            pixels, vertices, weights = rasterise(self._zoom * flat - 0.5, faces, self._shape)
            facing = vertex_normals(flat, faces) @ [0, 0.3, 0.954]  # lit from a little above
            light = 0.5 + 0.5 * (facing[vertices] * weights).sum(axis=1).clip(0, 1)
            parts.append((pixels, vertices + self._starts[side], weights, light))
        pixels, vertices, weights, light = map(np.concatenate, zip(*parts, strict=True))
        entries = (weights.ravel(), vertices.ravel(), 3 * np.arange(len(pixels) + 1))
        shown = np.full(self._shape, -1, np.int32)
        shown.flat[pixels] = vertices[np.arange(len(pixels)), weights.argmax(axis=1)]
        return pixels, sparse.csr_array(entries, (len(pixels), len(self.points))), light, shown

    def _own_sources(self) -> Array | None:
        """For a source space on this very surface, the voxel that each vertex shows."""
        result = self._head.result
        if not self._head.on_surface or not {"cortex_number", "vertex"} <= set(result.variables):
            return None
        numbers, spaces = (schema.values(result, name) for name in ("vertex", "vertex_space"))

        def spread(side: Hemisphere, voxels: Array) -> Array:
            voxels = voxels[np.isin(numbers[voxels], side.numbers)]
            if not len(voxels):
                return np.full(len(side.points), -1)
            # Along the surface, so that nothing leaks across a sulcus.
            nearest, gaps = side.nearest_along(np.searchsorted(side.numbers, numbers[voxels]))
            return np.where(gaps <= 3 * self._head.reach, voxels[nearest], -1)

        return np.concatenate(
            [spread(side, np.flatnonzero(spaces == i)) for i, side in enumerate(self._sides)]
        )

    def values(self, heights: Array) -> Array:
        """A map at each vertex; NaN where it does not reach."""
        if self._sampler is not None:
            return self._sampler(heights)
        return np.asarray(np.append(heights, np.nan)[self._sources])

    def paint(self, overlay: Overlay) -> Array:
        low, high = overlay.limits
        shares = (self._spread @ self.values(overlay.heights) - low) / (high - low)
        colours = coloured(shares, overlay.colours({})["colorscale"])
        # Colour is shaded less than grey, so that it still matches its bar.
        lit = colours[:, :3] * (0.6 + 0.4 * self._light[:, None])
        rgb = np.where(colours[:, 3:] > 127, lit, (self._grey * self._light)[:, None])
        pixels = np.zeros((self._shape[0] * self._shape[1], 4), np.uint8)
        pixels[:, :3] = _SULCUS // 2  # what smoothing blends into the edge
        pixels[self._pixels] = np.column_stack([rgb, np.full(len(rgb), 255)])
        return pixels.reshape(*self._shape, 4)[::-1]

    @staticmethod
    def titles() -> list[tuple[str, float, float]]:
        """With the middle of each one's top."""
        return [
            (title, (number % 2 + 0.5) * _WIDE, (1 - number // 2) * _HIGH + 28)
            for number, (_, _, title) in enumerate(_VIEWS)
        ]

    def layers(self) -> dict[str, Any]:
        """All that `paint` works from, for a browser to paint by itself."""
        return {
            "shape": self._shape,
            "pixels": self._pixels,
            "vertices": self._spread.indices.reshape(-1, 3),
            "weights": self._spread.data.reshape(-1, 3),
            "grey": self._grey,
            "light": self._light,
            "sources": self._sources,
            "titles": self.titles(),
        }

    def gap(self, place: Array) -> float:
        return float(self._tree.query(place)[0])

    def place(self, places: Array) -> Array:
        """Where the cortex nearest to each place lies, in the view that it faces."""
        gaps, vertices = self._tree.query(places)
        marks = []
        for vertex in vertices[gaps <= _NEAR]:
            side = int(vertex >= self._starts[1])
            views = [self._flat[number] for number in (side, side + 2)]
            options = [flat[vertex - self._starts[side]] for flat in views]
            fronts = [self._vertex_at(*option[:2]) for option in options]
            hidden = [
                flat[front - self._starts[side], 2] - option[2] if front >= 0 else 0
                for flat, front, option in zip(views, fronts, options, strict=True)
            ]
            marks.append(options[int(np.argmin(hidden))][:2])
        return np.reshape(marks, (-1, 2))

    def _vertex_at(self, x: float, y: float) -> int:
        cell = np.clip(self._zoom * np.array([y, x]), 0, np.subtract(self._shape, 1))
        return int(self._vertices[tuple(cell.astype(int))])

    def names(self) -> Array:
        step = _HOVER_STEP * self._zoom
        vertices = self._vertices[::step, ::step]
        names = np.full(vertices.shape, "", dtype=object)
        regions = self._head.name(self.points[vertices[vertices >= 0]])
        names[vertices >= 0] = [plain(name) for name in regions.names]
        return names


def _caption(view: Inflated, head: Head, overlay: Overlay, found: Array) -> str:
    parts = ["Simulated data"] * ("simulated" in head.result.attrs) + [view.caption]
    parts += ["○ true"] * bool(len(true_places(head.result))) + ["● found"] * bool(len(found))
    if (gap := view.gap(overlay.peak(head))) > max(head.spacing, 0.007) and not overlay.blank:
        parts.append(f"The peak lies {1000 * gap:.0f} mm off the cortex: see the glass brain")
    return " · ".join(parts)


def cortex_spec(head: Head, overlay: Overlay, at: Array, found: Array, zoom: int = 1) -> Spec:
    view = Inflated.of(head, zoom)
    across, up = [0, 2 * _WIDE], [0, 2 * _HIGH]
    total, right = (WIDTH - _BAR) * _HIGH / _WIDE + _TOP + _FOOT, 1 - _BAR / WIDTH
    key = {"color": [overlay.limits[0]], "coloraxis": "coloraxis"}
    data = [hover_layer(view.names(), _HOVER_STEP)]
    for places, marker in (
        (np.full((1, 2), np.nan), key),
        (view.place(at[None]), {"symbol": "cross-thin-open", "size": 14, "color": BLUE}),
        (view.place(true_places(head.result)), TRUE_MARKER),
        (view.place(found[:, :3]), FOUND_MARKER | {"size": 10}),
    ):
        data.append(line(*places.T, mode="markers", marker=marker, hoverinfo="skip"))
    rows = {"domain": [_FOOT / total, 1 - _TOP / total], "range": up, "scaleanchor": "x"}
    layout = base_layout(total) | {
        "xaxis": NO_AXIS | {"domain": [0, right], "range": across},
        "yaxis": NO_AXIS | rows,
        "images": [picture(view.paint(overlay), across, up)],
        "coloraxis": overlay.colours({"x": right + 0.005, "y": 0.5, "len": 0.5}),
        "showlegend": False,
        "dragmode": False,
    }
    on_axes: Spec = {"xref": "x", "yref": "y", "xanchor": "center", "font": {"size": 11}}
    layout["annotations"] = [
        label(f"<b>{title_of(overlay.result)}</b>  {head.describe(at)}", 0.01, 1 - 2 / total),
        label(_caption(view, head, overlay, found), 0.01, 18 / total, font={"size": 11}),
        *(label(*title, **on_axes) for title in view.titles()),
    ]
    return {"data": data, "layout": layout}


@documented(like=slices)
def cortex(
    result: xr.Dataset,
    *,
    threshold: Threshold = 0.5,
    variable: str = "activity",
    sources: xr.Dataset | None = None,
    time: float | None = None,
    atlas: Any = None,
) -> go.Figure:
    """A map on the inflated cortex, the person's own if it was loaded."""
    overlay, found = overlay_of(result, sources, time, variable, threshold)
    head = Head(overlay.result, atlas)
    return go.Figure(cortex_spec(head, overlay, overlay.peak(head), found, zoom=2))
