"""What the Brain tab shows around its map. Each part waits for the map, and works by itself."""

from typing import Any

import ipywidgets as w

from meg_nb import schema
from meg_nb.plots import curves
from meg_nb.plots.brain.overlay import Overlay
from meg_nb.plots.diagnostics.covariances import spectrum_chart
from meg_nb.plots.sensors.traces import butterfly_charts
from meg_nb.plots.spectrograms import spectrogram_charts
from meg_nb.plots.style import Chart, compose, plain
from meg_nb.readout.peaks import slice_peaks
from meg_nb.settings.state import MAP, SELECTION
from meg_nb.settings.windows import dragged_window
from meg_nb.support.checks import collecting_warnings
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.live_figure import Box, LiveFigure
from meg_nb.widgets.live_panel import Panel, paragraphs
from meg_nb.widgets.viewers.place_links import Places, link

_HEIGHT, _WIDTH = 220, 480


class Findings(Panel):
    """Why not to believe the map. Its `notes` go under the map."""

    computes = MAP

    def build(self) -> None:
        self._verdict = w.HTML()
        self.arrange([], [self._verdict])
        self.children = [self.error, self.content]

    def _found(self, analysis: Analysis) -> tuple[str | None, list[str]]:
        with collecting_warnings() as heard:
            attrs = analysis.result().attrs
        verdict = attrs.get("note") or attrs.get("untested")
        if analysis.state.rhythm is None:
            verdict, heard = analysis.verdict(), [*analysis.notes(), *heard]
        notes = [note for note in heard if note != verdict]
        return verdict and verdict.replace("mn.time_frequency", "the time–frequency picture"), notes

    def prepare(self, analysis: Analysis) -> None:
        self._found(analysis)

    def draw(self) -> list[str]:
        verdict, notes = self._found(self.analysis)
        self._verdict.value = paragraphs(filter(None, [verdict]), "verdict")
        return notes


class Traces(Panel):
    """It needs no map, so that a window that gave none can be dragged anew."""

    computes = (*SELECTION, "condition")
    displays = ("active", "baseline")

    def build(self) -> None:
        tip = "Drag to choose the active window; click to move the time cursor."
        self.figure = LiveFigure(dragged=self._choose, name="traces", tip=tip)
        self.arrange([], [self.figure.follow_time(self.analysis.pointer)])

    def _choose(self, box: Box) -> None:
        self.state.active = dragged_window(self.analysis.ds, self.state, "active", box.x)

    def prepare(self, analysis: Analysis) -> None:
        analysis.average()

    def draw(self) -> None:
        average = self.analysis.average()
        try:
            charts = butterfly_charts(average, *self.state._windows())
        except ValueError:  # the map says what is wrong with them
            charts = butterfly_charts(average, (None, None), None)
            charts[0].shapes = []
        self.figure.show(compose([charts[:1]], _HEIGHT, _WIDTH))


class AtCrosshair(Panel):
    computes = (*MAP, "crosshair", "detail", "atlas")

    def build(self) -> None:
        tip = "Drag a box to map its band and time; click to move the time cursor."
        self.course = LiveFigure(name="time_course", tip="Click to move the time cursor.")
        self.spectrogram = LiveFigure(None, self._choose, True, name="time_frequency", tip=tip)
        figures = [
            one.follow_time(self.analysis.pointer) for one in (self.course, self.spectrogram)
        ]
        self.arrange([], figures)

    def _choose(self, box: Box) -> None:
        low, high = (round(2 * edge) / 2 for edge in box.y)
        analysis, state = self.analysis, self.state
        window = dragged_window(analysis.ds, state, "active", box.x)
        is_of_box = analysis.box_windows[:1] == (state.active,)
        analysis.box_windows = window, analysis.box_windows[1] if is_of_box else state.active
        band = (low, max(high, low + 1))
        self.state.settings = {"rhythm": band, "active": window, "over_time": False}

    def _chart(self, analysis: Analysis) -> Chart:
        head, voxel, detail = analysis.head, analysis.crosshair_voxel(), analysis.state.detail
        name = link(head.regions.phrases[voxel], head.points[voxel])["text"]
        if detail == "time_frequency":
            chart = spectrogram_charts(analysis.time_frequency(voxel))[0]
            chart.title, chart.shapes = plain(name), [*chart.shapes, *self._mapped_box(analysis)]
            return chart
        if detail == "region":
            names = head.regions.names
            if not (name := names[voxel]):
                raise ValueError(head.regions.note)
        chart = curves.course_chart(analysis.courses(name if detail == "region" else voxel))
        through = ", through the band's filter" * (analysis.state.rhythm is not None)
        chart.title = f"Time course: {plain(name)}{through}"
        return chart

    def _mapped_box(self, analysis: Analysis) -> list[dict[str, Any]]:
        with collecting_warnings():
            attrs = analysis.result().attrs
        if "band" not in attrs:
            return []
        span = attrs.get("active", schema.values(analysis.ds, "time")[[0, -1]])
        edges = dict(zip(("x0", "x1", "y0", "y1"), [*1000 * span, *attrs["band"]], strict=True))
        return [{"type": "rect", "yref": "y", "line": {"color": "#111", "width": 1.5}} | edges]

    def prepare(self, analysis: Analysis) -> None:
        with collecting_warnings():  # `draw` hears them again
            self._chart(analysis)

    def draw(self) -> list[str]:
        is_picture = self.state.detail == "time_frequency"
        shown, hidden = (self.course, self.spectrogram)[:: -1 if is_picture else 1]
        with collecting_warnings() as heard:
            shown.show(compose([[self._chart(self.analysis)]], _HEIGHT, _WIDTH))
        shown.layout.display, hidden.layout.display = None, "none"
        return heard * is_picture


class Tables(Panel):
    computes = (*MAP, "atlas")

    def build(self) -> None:
        self.peaks, self.regions = Places(self.analysis.pointer), Places(self.analysis.pointer)
        self.arrange([], [controls.row(self.peaks, self.regions).add_class("meg-tables")])

    def draw(self) -> None:
        with collecting_warnings():
            result, head = self.analysis.result(), self.analysis.head
        self.peaks.show_peaks(head, result)
        if any(head.regions.names):
            self.regions.show_regions(head, result, atlas=self.state.atlas)


class Diagnostics(Panel):
    """Of the scan of the whole window."""

    computes = (*MAP, "crosshair")
    displays = ("threshold",)

    def build(self) -> None:
        self.figure = LiveFigure(name="diagnostics")
        self.arrange([], [self.figure])

    def prepare(self, analysis: Analysis) -> None:
        analysis.courses(analysis.crosshair_voxel(), of_scan=True)

    def draw(self) -> None:
        result, voxel = self.analysis.scan(), self.analysis.crosshair_voxel()
        overlay = Overlay(result, threshold=self.state.threshold)
        charts = [
            spectrum_chart(result),
            curves.scree_chart(overlay.values[slice_peaks(result, overlay.values)], overlay.cutoff),
            curves.autocorrelation_chart(self.analysis.courses(voxel, of_scan=True)),
        ]
        self.figure.show(compose([charts], _HEIGHT))
