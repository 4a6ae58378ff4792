"""The explorer of a group, or of any other result that has left its recording behind."""

from collections.abc import Callable
from html import escape, unescape
from typing import Any

import ipywidgets as w
import numpy as np
import traitlets as t
import xarray as xr

from meg_nb import plots
from meg_nb.export.tables import to_table
from meg_nb.groups.inference import group_test, passing
from meg_nb.plots.brain.overlay import Head, as_map, at_time, sensitivity_map, title_of
from meg_nb.plots.brain.still import still_view
from meg_nb.plots.tables import difference_table, source_table, with_unit
from meg_nb.readout.significant import only_significant
from meg_nb.settings.state import VIEWS, NumberTuple, State
from meg_nb.support.checks import check_choice, listing
from meg_nb.support.memo import Memo
from meg_nb.widgets import controls
from meg_nb.widgets.kit.live_figure import LiveFigure
from meg_nb.widgets.kit.scripted_widget import Pointer
from meg_nb.widgets.live_panel import REFUSALS, Guarded, framed
from meg_nb.widgets.viewers.crosshair import crosshair_voxel
from meg_nb.widgets.viewers.difference_view import about_difference
from meg_nb.widgets.viewers.group_view import People, about_group, described
from meg_nb.widgets.viewers.map_view import MapView, Row
from meg_nb.widgets.viewers.place_links import Places

# For results that are no maps, by their kind. The rest are shown as tables.
FIGURES: dict[str, Callable[[xr.Dataset], Any]] = {
    "sources": plots.sources,
    "count": plots.count_spectrum,
    "count_over_time": plots.count_over_time,
    "covariance": plots.covariance,
    "time_courses": plots.time_courses,
    "time_frequency": plots.time_frequency,
    "power_spectrum": plots.power_spectrum,
    "partial_coherence": plots.partial_field_likeness,
    "study": plots.study,
}
_TITLES = {"t": "t", "p": "Uncorrected p", "p_fwe": "Corrected p", "p_cluster": "Cluster p"}
_SHARED = ("view", "threshold", "crosshair", "time")
_SETTINGS = ("variable", "subject", "significant", *_SHARED)
_MOST_ROWS = 20


def is_result(ds: Any) -> bool:
    if not isinstance(ds, xr.Dataset) or "data" in ds:
        return False
    return "kind" in ds.attrs or "activity" in ds


def _maps_in(result: xr.Dataset) -> dict[str, str]:
    """The variables that can be drawn on the brain, with their titles."""
    if result.attrs.get("kind") in FIGURES or "x" not in result.variables:
        return {}
    titles = {
        str(name): data.attrs.get("long_name", str(name).replace("_", " ").capitalize())
        for name, data in result.data_vars.items()
        if set(data.dims) in ({"voxel"}, {"voxel", "time"}) and data.notnull().any()
    }
    return {name: _TITLES.get(name, title) for name, title in titles.items() if name != "cluster"}


def _html(table: Any, **options: Any) -> w.Widget:
    return w.HTML(table.to_html(border=0, index=False, float_format="{:.4g}".format, **options))


def _record(result: xr.Dataset) -> w.Widget:
    rows = (
        f"<tr><th>{escape(str(name))}</th><td>{escape(str(value)[:300])}</td></tr>"
        for name, value in result.attrs.items()
        if not isinstance(value, np.ndarray) or value.size <= 3
    )
    table = w.HTML(f"<table>{''.join(rows)}</table>")
    return controls.fold("How it was made", table, tip="List the settings that it records.")


class ResultViewer(Guarded):
    """What `explore` returns for a result. Its traits are the controls' values."""

    variable = t.Unicode("activity")
    subject = t.CUnicode(None, allow_none=True)
    significant = t.Bool(False)
    view = t.Enum(list(VIEWS), State.view.default_value)
    threshold = t.Union(
        [t.Enum(["scree"]), t.Float(min=0, max=1)], default_value=State.threshold.default_value
    )
    crosshair = NumberTuple(3, open_ends=False)
    time = t.CFloat(None, allow_none=True)

    def __init__(self, result: xr.Dataset, **settings: Any) -> None:
        super().__init__()
        if unknown := [name for name in settings if name not in _SETTINGS]:
            raise TypeError(
                f"A result has no setting {listing(unknown)}. Choose from {listing(_SETTINGS)}, "
                "or explore its recording."
            )
        result, self._untested = result.copy(deep=True), None
        if "activity" in result and "subject" in result["activity"].dims:
            if result.sizes["subject"] > 1:
                self._untested, result = result, described(result)
            else:
                result = result.isel(subject=0)
        self._result, self._maps = result, _maps_in(result)
        is_group = "subject_activity" in result and "subject" in result.dims
        self._people = [str(name) for name in result["subject"].values] if is_group else []
        self.variable = next(iter(self._maps), "activity")
        self._is_difference = result.attrs.get("kind") == "difference" and (
            "source" in result.dims or "sensor" in result.dims
        )
        self.significant = self._is_difference and "p_fwe" in self._maps
        for name, value in settings.items():
            setattr(self, name, value)
        self._state = State()
        for name in _SHARED:
            t.link((self, name), (self._state, name))
        self._pointer = Pointer(self._state)
        parts = self._build_maps() if self._maps else self._build_others()
        if self._is_difference:
            parts = self._build_difference(parts)
        self.content.children = [*parts, _record(result)]
        self.children = framed(self._progress_row, self.error, self.content, self.notes)
        self.add_class("meg-nb")

    @property
    def result(self) -> xr.Dataset:
        """What is shown; of people's maps, their group, with p values once they are tested."""
        return self._result.copy(deep=True)

    def _build_difference(self, others: list[w.Widget]) -> list[w.Widget]:
        result, answer = self._result, Places(self._pointer)
        answer.say(about_difference(result, self._head if self._maps else None))
        if not self._maps:
            return [answer, *others]
        parts = [answer, self._menus, self._map, _html(difference_table(result))]
        if result.sizes["source"]:
            parts.append(figure := LiveFigure(name="difference"))
            figure.show(_spec_of(plots.time_courses(result)))
        return parts

    def _build_sources(self) -> list[w.Widget]:
        result, maps, table = self._result, {}, []
        if result.sizes["source"]:
            maps["Fit"] = result.variables["maps"].max("source", keep_attrs=True)
            table = [_html(source_table(result))]
        if (sensitivity := sensitivity_map(result)) is not None:
            maps["What could be detected"] = sensitivity.variables["activity"]
        if not maps:
            return []
        blank = as_map(result, None)[0].assign_attrs(kind="map")
        head, self._map = Head(blank), MapView(self._state, self._pointer)
        menu = w.Dropdown(options=list(maps), description="Map")

        def show(_: object = None) -> None:
            self._map.show(head, blank.assign(activity=maps[menu.value]), found=result)

        menu.observe(lambda _: self.attempt(show), "value")
        show()
        return [menu, self._map, *table]

    def _build_others(self) -> list[w.Widget]:
        result, kind = self._result, self._result.attrs.get("kind")
        parts = []
        if kind == "sources":
            parts = self._build_sources()

        def draw() -> None:
            if kind in FIGURES:
                parts.append(figure := LiveFigure(name=kind))
                figure.show(_spec_of(FIGURES[kind](result)))
            else:
                headings = {name: with_unit(str(name), result[name]) for name in result.variables}
                parts.append(_html(to_table(result).rename(columns=headings), max_rows=_MOST_ROWS))

        self.attempt(draw)
        return parts

    def _build_maps(self) -> list[w.Widget]:
        self._head = Head(self._result)
        self._shown: Memo[xr.Dataset] = Memo(4)
        self._map, self._peaks = MapView(self._state, self._pointer), Places(self._pointer)
        self._verdict, self._menus = Places(self._pointer), controls.row()
        self._each = People(self._pointer, self._toggle)
        self._offer_menus()
        self.attempt(self._draw)
        self.observe(lambda _: self.attempt(self._draw), ["variable", "subject", "significant"])
        if not self._people:
            return [self._menus, w.Box([self._map, self._peaks]).add_class("meg-first-view")]
        self.observe(lambda _: self.attempt(self._draw, busy=False), ["crosshair", "time"])
        first = w.Box([self._map, self._each]).add_class("meg-first-view")
        peaks = controls.fold("Peaks", self._peaks, tip="List the peaks of the map that is shown.")
        return [self._verdict, self._menus, first, peaks]

    def _offer_menus(self) -> None:
        maps = controls.choice(self, "variable", "Map", "What is drawn.", self._maps, 220)
        menus = [controls.show_when(maps, self, lambda: self.subject is None, "subject")]
        if self._people:
            names = {None: "Everyone"} | {name: name for name in self._people}
            menus.insert(0, controls.choice(self, "subject", "Person", "Whose map.", names))
        if "p_fwe" in self._maps:
            box = w.Checkbox(description="Only what is significant", indent=False)
            box.tooltip = "Hide the voxels that have no corrected p of 0.05 or less."
            box.layout.width = "auto"
            menus.append(controls.bind(box, self, "significant"))
        elif self._untested is not None:
            tip = "Run mn.group_test(maps, seed=0), for corrected p values."
            menus.append(controls.button("Test the group", tip, self._test, primary=True))
        self._menus.children = menus
        if self._people:
            self._verdict.say(*about_group(self._result, self._head))

    def _test(self) -> None:
        def tested(group: xr.Dataset) -> None:
            self._result, self._maps = group, _maps_in(group)
            self._shown.clear()
            self._offer_menus()
            self._draw()

        maps = self._untested
        assert maps is not None
        self.run("Testing", lambda _: group_test(maps, seed=0), tested)

    def _toggle(self, person: int) -> None:
        self.subject = None if self.subject == self._people[person] else self._people[person]

    @property
    def _chosen(self) -> int | None:
        if self.subject is None:
            return None
        return self._people.index(check_choice("subject", self.subject, self._people))

    def _map_to_show(self, variable: str) -> xr.Dataset:
        result = self._result
        if self._chosen is not None:
            own = result["subject_activity"].isel(subject=self._chosen, drop=True)
            result = result[["activity"]].assign(activity=own)
        if self.significant and "p_fwe" in self._maps:
            if self._is_difference:
                return only_significant(result, variable)
            if not (passes := passing(self._result)).any():
                raise ValueError("Nothing is significant. Clear that box to see the map.")
            result = result.assign({variable: result[variable].where(passes)})
        return result

    def _draw(self) -> list[str]:
        head, chosen = self._head, self._chosen
        variable = "activity" if self.subject else check_choice("map", self.variable, self._maps)
        key = (variable, self.subject, self.significant)
        shown = self._shown.get(key, lambda: self._map_to_show(variable))
        title = self.subject or unescape(title_of(shown))
        if not self._map.rows or not self._map.rows[0].is_like(Row(shown, variable, title)):
            self._map.show(head, shown, variable, title=title)
            self._peaks.show_peaks(head, shown, variable)
        voxel = crosshair_voxel(self._state, head, self._map.canvas._maps[0]["peak"])
        if self._people:
            time = self._pointer.usual_time if self.time is None else self.time
            time = time if "time" in self._result.dims else None
            if self.crosshair is None:  # it stays on the group's peak when the map is changed
                with self.hold_trait_notifications():
                    self.crosshair, self.time = head.points[voxel].round(6), time
            self._each.show(self._result, voxel, time, chosen)
        return str(self._result.attrs.get("note", "")).splitlines()

    def __repr__(self) -> str:
        if not hasattr(self, "_people"):
            return "meg_nb explorer"
        kind = str(self._result.attrs.get("kind", "map")).replace("_", " ")
        what = f"a group of {len(self._people)}" if self._people else f"a result ({kind})"
        return f"meg_nb explorer of {what}. Run it to make it live."

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, Any]:
        """With a picture, for readers who have no kernel."""
        bundle: dict[str, Any] = super()._repr_mimebundle_(**kwargs)
        if not self._maps:
            return bundle
        try:
            return bundle | still_view(repr(self), self._head, at_time(self._result, None))
        except REFUSALS:
            return bundle


def _spec_of(figure: Any) -> dict[str, Any]:
    """With arrays as they were given, and not in the base 64 of `to_dict`."""
    data = [trace.to_plotly_json() for trace in figure.data]
    return {"data": data, "layout": figure.layout.to_plotly_json()}
