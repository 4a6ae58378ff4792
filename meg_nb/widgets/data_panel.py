"""The recording at the sensors, and the choice of windows, band and sensors."""

from functools import partial
from html import escape
from typing import Any

import ipywidgets as w
import numpy as np
import plotly.graph_objects as go
import xarray as xr

from meg_nb import schema
from meg_nb.checking.table import findings
from meg_nb.plots.alignments import alignment_spec
from meg_nb.plots.sensors import butterfly_charts, field_chart
from meg_nb.plots.style import compose
from meg_nb.support.checks import listing
from meg_nb.widgets import controls
from meg_nb.widgets.live import LiveFigure, on_click
from meg_nb.widgets.panel import Guarded, Panel
from meg_nb.widgets.state import SELECTION

_TYPE_NAMES = {"mag": "Magnetometers", "grad": "Gradiometers"}


class CheckSection(Guarded):
    """It is about the recording as it was loaded, so no control changes it."""

    def __init__(self, ds: xr.Dataset) -> None:
        super().__init__()
        table, picture = w.HTML(), LiveFigure()
        self.arrange([w.HTML("<b>What was read</b>")], [table, picture])

        def draw() -> None:
            table.value = findings(ds)._repr_html_()
            if (spec := alignment_spec(ds)) is not None:
                picture.show(spec)

        self.attempt(draw)


class DataPanel(Panel):
    children: Any
    computes = (*SELECTION, "condition", "trials", "noise", "rank")
    displays = ("active", "baseline", "time")

    def build(self) -> None:
        state, ds = self.state, self.analysis.ds
        times, kinds = schema.values(ds, "time"), sorted(set(schema.sensor_types(ds).tolist()))
        types = {None: "All sensors"} | {kind: _TYPE_NAMES.get(kind, kind) for kind in kinds}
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
        )
        self._traces = LiveFigure(self._connect_traces)
        self._fields = LiveFigure(self._connect_fields)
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
        bottom = controls.row(
            controls.styled(
                self._moment, "Field map at (ms)", "The moment whose field is drawn.", 260
            ),
            controls.show_when(self._restore, state, lambda: state.excluded, "excluded"),
            self._left_out,
        )
        placed = "sensor_position" in ds.variables
        self.arrange([top], [self._traces, *([bottom, self._fields] if placed else [])])
        self.children = [*self.children, CheckSection(ds)]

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

    def _connect_traces(self, figure: go.FigureWidget) -> None:
        def dragged(trace: Any, points: Any, box: Any) -> None:
            # Plotly 6 passes a BoxSelector; Plotly 7 the ranges by the name of their axis.
            ranges = (
                box["selector_state"]
                if isinstance(box, dict)
                else {"x": getattr(box, "xrange", None)}
            )
            if edges := next((span for axis, span in ranges.items() if axis[0] == "x"), None):
                figure.plotly_relayout({"selections": []})
                setattr(self.state, self._dragged.value, sorted(round(e) / 1000 for e in edges))

        figure.data[1].on_selection(dragged)

    def _connect_fields(self, figure: go.FigureWidget) -> None:
        def clicked(column: int, points: Any) -> None:
            ds, excluded = self.analysis.ds, self.state.excluded
            names = schema.values(ds, "sensor")[schema.sensor_types(ds) == self._kinds[column]]
            name = str(names[points.point_inds[0]])
            self.state.excluded = (
                [n for n in excluded if n != name] if name in excluded else [*excluded, name]
            )

        for column, trace in enumerate(figure.data[1::3]):
            on_click(trace, partial(clicked, column))

    def draw(self) -> list[str]:
        state, ds, average = self.state, self.analysis.ds, self.analysis.average()
        active, baseline = state._windows()
        spec = compose([[chart] for chart in butterfly_charts(average, active, baseline)], 180)
        spec["layout"] |= {"dragmode": "select", "selectdirection": "h"}
        self._traces.show(spec)
        if "sensor_position" in ds.variables:
            times, self._kinds = schema.values(ds, "time"), average.kinds[:2]
            sample = average.peak_sample(active)
            self._strongest = float(times[sample])
            if state.time is None:
                self._moment.follow()
            else:
                sample = int(np.abs(times - state.time).argmin())
            charts = [field_chart(average, kind, sample, ds) for kind in self._kinds]
            self._fields.show(compose([charts], 315, 390 * len(charts)))
            left_out = (
                f"Left out: {listing(state.excluded, 3)}"
                if state.excluded
                else "Click a sensor to leave it out."
            )
            self._left_out.value = escape(left_out)
        return self.analysis.notes()
