"""Both conditions' curves at the crosshair, beside the map of their difference."""

import ipywidgets as w
import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.plots.brain.overlay import Overlay
from meg_nb.plots.differences import conditions_chart, source_chart
from meg_nb.plots.style import Chart, compose
from meg_nb.readout.significant import nearest_voxels
from meg_nb.settings.comparing import shown_kind
from meg_nb.settings.state import DIFFERENCE
from meg_nb.support.checks import capitalised, collecting_warnings
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.live_figure import LiveFigure
from meg_nb.widgets.live_panel import Panel, paragraphs
from meg_nb.widgets.viewers.crosshair import crosshair_voxel
from meg_nb.widgets.viewers.place_links import link

_REACH = 0.01  # metres: about as well as a source is placed
_INTERVALS = "The coloured bands are 95% intervals. "
_AT_A_SOURCE = "This is a source that the conditions share. Grey marks the times that differ."
_NO_TIME = "This is a source that the conditions share. No single time differs significantly."
_ELSEWHERE = "No shared source was fitted here, so the times of these curves are not tested."


def _source_at(result: xr.Dataset, voxel: int) -> int | None:
    """The nearest, if this is its voxel or lies within its reach."""
    gaps = schema.positions(result, "source_") - schema.positions(result)[voxel]
    distances = np.linalg.norm(gaps, axis=1)
    near = np.flatnonzero((distances <= _REACH) | (nearest_voxels(result, "source_") == voxel))
    return int(near[distances[near].argmin()]) if len(near) else None


class BothCurves(Panel):
    computes = (*DIFFERENCE, "permutations", "compare", "rhythm", "crosshair", "atlas", "_revision")

    def build(self) -> None:
        self.figure = LiveFigure(name="difference", tip="Click to move the time cursor.")
        self._caption = w.HTML()
        self.arrange([], [self.figure.follow_time(self.analysis.pointer), self._caption])

    def _chart(self, analysis: Analysis) -> tuple[Chart, str] | None:
        tested = analysis.tested() if shown_kind(analysis.state) == "difference" else None
        if tested is None or "leadfield" not in analysis.ds:
            return None
        result, head = tested.result, analysis.head
        voxel = crosshair_voxel(analysis.state, head, Overlay(result).peak_voxel)
        if (source := _source_at(result, voxel)) is not None:
            place = schema.positions(result, "source_")[source]
            chart = source_chart(result, source, link(head.name(place).phrases[0], place)["text"])
            return chart, _AT_A_SOURCE if chart.shapes else _NO_TIME * ("p_fwe" in result)
        name = link(head.regions.phrases[voxel], head.points[voxel])["text"]
        with collecting_warnings():  # the test has given them
            curves = analysis.both_courses(result, voxel)
        return conditions_chart(curves, f"{capitalised(name)} (times not tested)"), _ELSEWHERE

    def prepare(self, analysis: Analysis) -> None:
        self._chart(analysis)

    def draw(self) -> None:
        drawn = self._chart(self.analysis)
        self.content.layout.display = "none" if drawn is None else None
        if drawn is not None:
            self.figure.show(compose([[drawn[0]]], 250, 560))
            self._caption.value = paragraphs([_INTERVALS + drawn[1]], "plain")
