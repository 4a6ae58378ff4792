"""Estimators side by side, and the contrast of two conditions."""

from functools import partial
from html import unescape
from typing import Any

import ipywidgets as w
import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.plots.brain.overlay import title_of
from meg_nb.settings import recipe
from meg_nb.settings.state import COMPARISONS, CONTRAST, CONTRAST_MAPS, SCAN
from meg_nb.support.checks import counted
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.jobs import Job, Lane
from meg_nb.widgets.live_panel import Panel
from meg_nb.widgets.viewers.map_view import MapView, Row

_TABLES: dict[str, tuple[str, Any]] = {
    "indices": ("index", INDICES),
    "covariances": ("covariance", ESTIMATORS),
}


class ComparePanel(Panel):
    computes = (
        *SCAN,
        "compare",
        "compared_indices",
        "compared_covariances",
        "first",
        "second",
        "common_filter",
        "atlas",
    )
    displays = ("contrast_map", "false_alarm", "_revision")

    def build(self) -> None:
        state = self.state
        names: dict[str | None, str] = {n: n for n in schema.conditions(self.analysis.ds)}
        names |= {tag: tag for tag in schema.condition_tags(self.analysis.ds)}
        names = names if len(names) > 1 else {None: "None"} | names
        start = controls.button(
            "Permute",
            "Test the contrast by relabelling the trials; Stop keeps those done so far.",
            self._permute,
            primary=True,
        )
        common = w.Checkbox(description="Common filter", indent=False, layout={"width": "120px"})
        common.tooltip = "Pass both conditions through one filter, made from all their trials."
        count = controls.bind(w.IntText(), state, "permutations")
        rows = {
            "indices": self._ticks("indices"),
            "covariances": self._ticks("covariances"),
            "conditions": controls.row(
                controls.choice(
                    state, "first", "First", "Red where this condition is more active.", names, 120
                ),
                controls.choice(
                    state,
                    "second",
                    "Second",
                    "Blue where this condition is more active.",
                    names,
                    120,
                ),
                controls.bind(common, state, "common_filter"),
                controls.choice(
                    state,
                    "contrast_map",
                    "Show",
                    "The adjusted contrast and p need permutations.",
                    CONTRAST_MAPS,
                    110,
                ),
                controls.styled(
                    count, "Permutations", "More permutations give finer p values.", 84
                ),
                start,
            ),
        }
        for name, box in rows.items():
            controls.show_when(
                box, state, partial(lambda own: state.compare == own, name), "compare"
            )
        top = controls.row(
            controls.choice(
                state, "compare", "Compare", "What differs between the maps.", COMPARISONS
            ),
        )
        self.map, self._summary = MapView(state, self.analysis.pointer, ["slices"]), w.HTML()
        self.arrange([top, *rows.values()], [self._summary, self.map])

    def _ticks(self, kind: str) -> w.Widget:
        trait, table = f"compared_{kind}", _TABLES[kind][1]

        def tick(name: str) -> w.Widget:
            box = w.Checkbox(description=table[name].label, indent=False, layout={"width": "auto"})
            box.tooltip = "Draw a row of slices with this."

            def to_state(on: bool) -> list[str]:
                return [n for n in table if (on if n == name else n in getattr(self.state, trait))]

            return controls.bind(box, self.state, trait, lambda names: name in names, to_state)

        return controls.row(*map(tick, table))

    def prepare(self, analysis: Analysis) -> None:
        state = analysis.state
        if state.compare == "conditions":
            analysis.contrast()
            return
        for name in getattr(state, f"compared_{state.compare}"):
            analysis.scan(**{_TABLES[state.compare][0]: name})
        analysis.verdict()
        analysis.notes()

    def draw(self) -> list[str]:
        state, analysis, notes = self.state, self.analysis, []
        self._summary.value = ""
        if state.compare == "conditions":
            result, variable = analysis.contrast(), state.contrast_map
            if variable not in result:
                variable = "activity"
                notes = ["Press Permute for that map; this is the log-contrast."]
            rows = [Row(result, variable, unescape(title_of(result)))]
            if "p_fwe" in result:
                p = result["p_fwe"].values
                self._summary.value = (
                    f"<p>{result.attrs['permutations']} permutations: the least corrected p is "
                    f"{np.nanmin(p):.3g}, and p ≤ 0.05 in "
                    f"{counted(int((p <= 0.05).sum()), 'voxel')}.</p>"
                )
        else:
            option, table = _TABLES[state.compare]
            rows = [
                Row(analysis.scan(**{option: name}), title=table[name].label)
                for name in getattr(state, f"compared_{state.compare}")
            ]
            if not rows:
                raise ValueError("Tick at least one to draw.")
            notes = [*filter(None, [analysis.verdict()]), *analysis.notes()]
        self.map.show_rows(analysis.head, rows, analysis.sources)
        return notes

    def _permute(self) -> None:
        frozen, key = self.analysis.frozen(), self.state._key(CONTRAST)

        def work(job: Job) -> xr.Dataset:
            test = recipe.contrast_test(frozen.selected, frozen.state, frozen.state.permutations)
            for _ in test.permutations.steps():
                job.progress = test.permutations.done / test.permutations.total
                if job.stopping or key != self.state._key(CONTRAST):
                    break
            return test.result()

        self.run("Permuting", work, partial(self.analysis.keep_permuted, key), lane=Lane())
