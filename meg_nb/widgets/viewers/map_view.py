"""Maps on the brain, in every view, with the crosshair, the threshold and the time slider."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import unescape
from typing import Any

import numpy as np
import traitlets as t
import xarray as xr

from meg_nb import schema
from meg_nb.plots.brain import slicing
from meg_nb.plots.brain.glass import glass_spec
from meg_nb.plots.brain.inflated import cortex_spec
from meg_nb.plots.brain.marks import found_arrows
from meg_nb.plots.brain.overlay import Head, Overlay, overlay_of, title_of
from meg_nb.plots.brain.three_d import brain_spec
from meg_nb.plots.style import Spec, plain
from meg_nb.settings.state import VIEWS, State
from meg_nb.support.checks import Array
from meg_nb.widgets.kit.jobs import Lane
from meg_nb.widgets.kit.live_figure import Click, LiveFigure
from meg_nb.widgets.kit.save_buttons import answer_saves
from meg_nb.widgets.kit.scripted_widget import Pointer, Pointing, in_kernel, script
from meg_nb.widgets.live_panel import Guarded
from meg_nb.widgets.viewers import scenes
from meg_nb.widgets.viewers.crosshair import crosshair_voxel, move_crosshair

_TIPS = {
    "slices": "Three slices through the crosshair.",
    "mosaic": "Transverse slices, from the bottom to the top.",
    "3d": "The voxels inside the cortex and the helmet; drag to turn.",
    "cortex": "The inflated cortex, from the side and from the midline.",
    "glass": "The largest value along each line of sight, so that no peak is hidden.",
}
_MOST_STOPS = 1000  # of the time slider, before there is a map over time


class MapCanvas(Pointing):
    _esm = script("scenes", "map")
    _views: Any = t.List().tag(sync=True)
    _scenes = t.Dict().tag(sync=True)
    _maps: Any = t.List().tag(sync=True)
    _marks: Any = t.Dict({"truth": [], "found": []}).tag(sync=True)


class TimeBar(Pointing):
    _esm = script("time")
    _times: Any = t.List().tag(sync=True)
    _is_optional = t.Bool(False).tag(sync=True)
    _is_ready = t.Bool(False).tag(sync=True)


@dataclass(frozen=True, eq=False)
class Row:
    """A map, whose title is plain text."""

    result: xr.Dataset
    variable: str = "activity"
    title: str = ""

    @property
    def times(self) -> Array | None:
        moves = self.variable in self.result and "time" in self.result[self.variable].dims
        return schema.values(self.result, "time") if moves else None

    def is_like(self, other: "Row") -> bool:
        same = (self.variable, self.title) == (other.variable, other.title)
        return same and self.result is other.result

    def overlay(self, state: State) -> Overlay:
        times, time = self.times, None
        if times is not None and state.time is not None:
            time = float(np.clip(state.time, times.min(), times.max()))
        return overlay_of(self.result, None, time, self.variable, state.threshold)[0]


class MapView(Guarded):
    """The browser paints all but the 3-D view. It follows `state` by way of `pointer`.

    With the recording, `ds`, the 3-D view has its helmet, and the time slider always shows and
    sets `state.over_time`. Several maps at once need `views=["slices"]`.
    """

    def __init__(
        self,
        state: State,
        pointer: Pointer,
        views: Sequence[str] = tuple(VIEWS),
        ds: xr.Dataset | None = None,
    ) -> None:
        super().__init__()
        self._state, self._pointer, self._views, self._ds = state, pointer, views, ds
        self.rows: Sequence[Row] = ()
        self._head: Head | None = None
        self._found, self._lane, self._showing = found_arrows(None), Lane(), True
        offered = [[name, VIEWS[name], _TIPS[name]] for name in views]
        self.canvas = MapCanvas(pointer, "meg-map", _views=offered)
        answer_saves(self.canvas, self.spec, lambda: self.view)
        self.solid = LiveFigure(self._clicked_in_3d, name="3d")
        self.time_bar = TimeBar(pointer, "meg-time", _is_optional=ds is not None)
        self.solid.layout.display = self.time_bar.layout.display = "none"
        self.arrange([], [self.canvas, self.solid, self.time_bar])
        state.observe(self._follow, ["view", "threshold", "crosshair", "time"])

    @property
    def view(self) -> str:
        return str(self._state.view if self._state.view in self._views else self._views[0])

    def show(
        self,
        head: Head,
        result: xr.Dataset,
        variable: str = "activity",
        found: xr.Dataset | None = None,
        title: str = "",
    ) -> None:
        """`found` is the result of `find_sources`. A map is sent only once."""
        self.show_rows(head, [Row(result, variable, title or unescape(title_of(result)))], found)

    def show_rows(self, head: Head, rows: Sequence[Row], found: xr.Dataset | None = None) -> None:
        is_new = len(rows) != len(self.rows) or not all(map(Row.is_like, rows, self.rows))
        maps = [scenes.frames(row.result, row.variable, row.title) for row in rows if is_new]
        self._found = found_arrows(found)
        with self.canvas.hold_sync():
            if head is not self._head:
                self._head, self.canvas._scenes = head, {}
                if in_kernel():
                    self._offer(head, "slices")
            if is_new:
                self.rows, self.canvas._maps = rows, maps
            self.canvas._marks = scenes.marks(head, self._found)
        if is_new:
            self._fit_time_bar(rows[0].times, maps[0]["peakFrame"])
        self._follow()

    def _fit_time_bar(self, times: Array | None, peak: int) -> None:
        is_ready = times is not None
        if times is not None or self._ds is not None:
            self._pointer.usual_time = None if times is None else float(times[peak])
        if times is None and self._ds is not None:
            times = schema.values(self._ds, "time")
            times = times[:: -(-len(times) // _MOST_STOPS)]
        self.time_bar.layout.display = "none" if times is None else None
        with self.time_bar.hold_sync():
            self.time_bar._times = [] if times is None else times.round(6).tolist()
            self.time_bar._is_ready = is_ready

    def _offer(self, head: Head, name: str) -> None:
        if head is self._head:
            shelf = scenes.scene(head, name).shelf
            self.canvas._scenes = self.canvas._scenes | {name: shelf.model_id}

    def set_showing(self, showing: bool) -> None:
        self._showing = showing
        self._follow()

    def _follow(self, change: Any = None) -> None:
        head, view = self._head, self.view
        if head is None or not self._showing:
            return
        self.solid.layout.display = None if view == "3d" else "none"
        is_new = change is None or change["name"] == "view"
        if view == "3d":
            self.attempt(lambda: self.solid.show(self.spec()), busy=is_new, draws=False)
        elif is_new:
            self.error.value = ""
            if view in scenes.SCENES and view not in self.canvas._scenes and in_kernel():
                self.run(
                    "Drawing the brain",
                    lambda _: scenes.scene(head, view),
                    lambda _: self._offer(head, view),
                    lane=self._lane,
                )

    def _clicked_in_3d(self, click: Click) -> None:
        if self._head is not None:
            move_crosshair(self._state, self._head, np.array([click.x, click.y, click.z]) / 1000)

    def spec(self) -> Spec:
        """What the view shows, as `mn.plots` draws it."""
        head, found, overlays = self._head, self._found, [r.overlay(self._state) for r in self.rows]
        if head is None:
            raise ValueError("There is no map yet.")
        first = overlays[0]
        at = head.points[crosshair_voxel(self._state, head, self.canvas._maps[0]["peak"])]
        if self.view == "slices":
            titles = [
                plain(row.title) if row.times is None else title_of(overlay.result)
                for row, overlay in zip(self.rows, overlays, strict=True)
            ]
            return slicing.slices_spec(head, list(zip(titles, overlays, strict=True)), at, found)
        if self.view == "mosaic":
            return slicing.Mosaic(head).spec(first, at, found)
        if self.view == "glass":
            return glass_spec(head, first, at, found)
        if self.view == "cortex":
            return cortex_spec(head, first, at, found, zoom=2)
        return brain_spec(head, first, at, found, self._ds)
