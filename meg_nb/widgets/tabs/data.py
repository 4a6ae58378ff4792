"""The recording at the sensors, and the choice of windows, band and sensors."""

from functools import cached_property, partial
from html import escape
from typing import Any

import ipywidgets as w
import numpy as np
import pandas as pd

from meg_nb import schema
from meg_nb.checking.table import Findings, findings
from meg_nb.plots.sensors.alignments import alignment_spec
from meg_nb.plots.sensors.field_maps import main_types
from meg_nb.plots.sensors.traces import butterfly_charts, field_chart, side_by_side
from meg_nb.plots.style import compose
from meg_nb.sensor_types import type_of
from meg_nb.settings import recipe
from meg_nb.settings.state import SELECTION
from meg_nb.settings.windows import dragged_window
from meg_nb.support.checks import listing
from meg_nb.support.wording import on_page
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.live_figure import Box, Click, LiveFigure
from meg_nb.widgets.live_panel import Panel, paragraphs
from meg_nb.widgets.tabs.cleaning import CleaningSection, switch, toggle_sensor


class CheckSection(Panel):
    """It is about the recording as it was loaded, but for doubts that the user has settled."""

    displays = ("sensor_type", "excluded")

    def build(self) -> None:
        self._table, self._picture = w.HTML(), LiveFigure()
        self.arrange([w.HTML("<b>What was read</b>")], [self._table, self._picture])
        self.showing = True

    @cached_property
    def _as_loaded(self) -> pd.Series:
        if (spec := alignment_spec(self.analysis.ds)) is not None:
            self._picture.show(spec)
        return findings(self.analysis.ds, cleaning=False)["found"]

    def draw(self) -> None:
        ds, found = self.analysis.ds, self._as_loaded
        doubts = found.index.str.startswith("Warning")
        if doubts.any() and (picked := recipe.picked(ds, self.state)) is not ds:
            now = findings(picked, cleaning=False)["found"]
            found = pd.concat([found[~doubts], now[now.index.str.startswith("Warning")]])
        self._table.value = Findings({"found": found.map(on_page)})._repr_html_()


class DataPanel(Panel):
    children: Any
    computes = (*SELECTION, "condition", "trials", "noise", "rank")
    displays = ("active", "baseline", "time")

    def build(self) -> None:
        state, ds = self.state, self.analysis.ds
        times, kinds = schema.values(ds, "time"), sorted(set(schema.sensor_types(ds).tolist()))
        types = {None: "All sensors"} | {kind: type_of(kind).label for kind in kinds}
        type_menu = controls.choice(
            state, "sensor_type", "Sensor type", "Which sensors to analyse.", types, 128
        )
        type_menu.disabled = len(kinds) < 2
        self._dragged = controls.styled(
            w.Dropdown(options=[("Active window", "active"), ("Baseline", "baseline")]),
            "Dragging sets",
            "Drag across the traces to choose this window.",
            128,
        )
        top = controls.row(
            self._dragged,
            controls.window_slider(
                state, "baseline", "Baseline (ms)", "The time that shows noise alone.", times
            ),
            self._band_edge(0, "From (Hz)", "Remove slower activity; 0 removes none."),
            self._band_edge(1, "To (Hz)", "Remove faster activity; 0 removes none."),
            type_menu,
            switch(state),
        )
        self._cleaning = w.HTML()
        self._traces = LiveFigure(
            dragged=self._choose_window,
            name="traces",
            tip="Drag to choose a window; click to move the time cursor.",
        ).follow_time(self.analysis.pointer)
        self._fields = LiveFigure(
            self._sensor_clicked,
            name="fields",
            tip="Click a sensor to leave it out, or to take it back.",
        )
        self._moment = w.FloatSlider(
            min=1000 * times[0], max=1000 * times[-1], step=1, readout_format=".0f"
        )
        self._moment.continuous_update = False
        self._strongest = 0.0
        controls.bind(self._moment, state, "time", self._milliseconds, lambda value: value / 1000)
        self._left_out = w.HTML()
        self._restore = controls.button(
            "Use all again",
            "Bring back the sensors that were left out.",
            partial(setattr, state, "excluded", []),
        )
        names = [str(name) for name in schema.values(ds, "sensor")]
        by_name = w.Combobox(options=names, ensure_option=True, continuous_update=False)
        by_name.observe(self._sensor_named, "value")
        tip = "Type a sensor's name and Enter to leave it out, or to take it back."
        bottom = controls.row(
            controls.styled(
                self._moment, "Field map at (ms)", "The moment whose field is drawn.", 260
            ),
            controls.styled(by_name, "Leave out", tip, 110),
            controls.show_when(self._restore, state, lambda: state.excluded, "excluded"),
            self._left_out,
        )
        placed = "sensor_position" in ds.variables
        fields = [bottom, self._fields] if placed else []
        self.arrange([top], [self._cleaning, self._traces, *fields])
        self.cleaning = CleaningSection(self.analysis, self)
        check = CheckSection(self.analysis)
        check.refresh()
        self.children = [*self.children, self.cleaning, check]

    def _milliseconds(self, time: float | None) -> float:
        shown = self._strongest if time is None else time
        return float(np.clip(1000 * shown, self._moment.min, self._moment.max))

    def _band_edge(self, side: int, label: str, tip: str) -> w.Widget:
        def to_state(edge: float) -> tuple[float | None, ...] | None:
            band = list(self.state.band or (None, None))
            band[side] = edge or None
            return tuple(band) if any(band) else None

        box = controls.bind(
            w.FloatText(), self.state, "band", lambda band: (band or (0, 0))[side] or 0, to_state
        )
        return controls.styled(box, label, tip, 84)

    def _choose_window(self, box: Box) -> None:
        name = self._dragged.value
        setattr(self.state, name, dragged_window(self.analysis.ds, self.state, name, box.x))

    def _sensor_clicked(self, click: Click) -> None:
        if click.axis is None or click.point is None:
            return
        ds, kind = self.analysis.ds, self._kinds[int(click.axis[1:] or 1) - 1]
        names = schema.values(ds, "sensor")[schema.sensor_types(ds) == kind]
        toggle_sensor(self.analysis, str(names[click.point]))

    def _sensor_named(self, change: Any) -> None:
        if change["new"]:
            toggle_sensor(self.analysis, change["new"])
            change["owner"].value = ""

    def prepare(self, analysis: Analysis) -> None:
        analysis.average()

    def draw(self) -> list[str]:
        state, ds, average = self.state, self.analysis.ds, self.analysis.average()
        active, baseline = state._windows()
        spec = compose([[chart] for chart in butterfly_charts(average, active, baseline)], 180)
        sample, times = average.peak_sample(active), schema.values(average.ds, "time")
        said = average.ds.attrs["cleaning"].splitlines()
        self._cleaning.value = paragraphs([" ".join(said)], "plain")
        self._traces.show(spec, float(times[sample]))
        if "sensor_position" in ds.variables:
            self._kinds = main_types(schema.sensor_types(average.ds))
            self._strongest = float(times[sample])
            if state.time is None:
                self._moment.follow()
            else:
                sample = int(np.abs(times - state.time).argmin())
            charts = [field_chart(average, kind, sample, ds) for kind in self._kinds]
            self._fields.show(side_by_side(charts))
            left_out = (
                f"Left out: {listing(state.excluded, 3)}"
                if state.excluded
                else "Click a sensor to leave it out."
            )
            self._left_out.value = escape(left_out)
        return self.analysis.notes()
