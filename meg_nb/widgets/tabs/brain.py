"""The first tab: the map, the traces, and what goes on at the crosshair."""

import ipywidgets as w

from meg_nb.settings.state import DETAILS, MAP
from meg_nb.support.checks import collecting_warnings
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.scripted_widget import in_kernel
from meg_nb.widgets.live_panel import Panel
from meg_nb.widgets.tabs.agreement import Agreement
from meg_nb.widgets.tabs.band_controls import band_choice, band_details
from meg_nb.widgets.tabs.brain_traces import AtCrosshair, Diagnostics, Findings, Tables, Traces
from meg_nb.widgets.viewers import scenes
from meg_nb.widgets.viewers.map_view import MapView

_DETAIL_TIPS = {
    "course": "The current at the crosshair, with the other sources nulled; for a band, or a "
    "method that you chose, through that map's own filter.",
    "region": "The first component of the current in the crosshair's region.",
    "time_frequency": "Power over time and frequency at the crosshair; drag a box to map it.",
}


class BrainPanel(Panel):
    computes = (*MAP, "atlas")
    displays = ("false_alarm", "_revision")
    working = "Mapping"

    def build(self) -> None:
        state, analysis = self.state, self.analysis
        self.map = MapView(state, analysis.pointer, ds=analysis.ds)
        self.findings = Findings(analysis, self)
        self.traces, self.detail = Traces(analysis), AtCrosshair(analysis, self)
        choices = controls.row(
            band_choice(analysis),
            controls.segments(state, "detail", "At the crosshair", DETAILS, _DETAIL_TIPS),
        )
        curves = w.Box([self.traces, self.detail]).add_class("meg-curves")
        beside = w.VBox([choices, band_details(state, analysis.ds), curves])
        folds = [
            self.fold("Peaks and regions", "List the map's peaks and regions.", Tables),
            self.fold(
                "Diagnostics", "Show the eigenvalues, scree and autocorrelation.", Diagnostics
            ),
        ]
        self.agreement = Agreement(analysis, self)
        first = w.Box([w.VBox([self.map, self.agreement]), beside]).add_class("meg-first-view")
        self.arrange([], [self.findings, first, self.findings.notes, *folds])

    def set_showing(self, showing: bool) -> None:
        self.map.set_showing(showing)
        super().set_showing(showing)
        self.traces.set_showing(showing)

    def prepare(self, analysis: Analysis) -> None:
        with collecting_warnings():  # `findings` shows them
            analysis.result()
        if in_kernel():
            scenes.scene(analysis.head, "slices")

    def draw(self) -> None:
        with collecting_warnings():
            result = self.analysis.result()
        found = self.analysis.sources if self.state.rhythm is None else None
        self.map.show(self.analysis.head, result, found=found)
