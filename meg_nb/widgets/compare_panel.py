"""Estimators side by side, and the contrast of two conditions."""

import asyncio
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import ipywidgets as w
import numpy as np

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.plots import slicing
from meg_nb.plots.overlay import Overlay
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import CONTRAST
from meg_nb.widgets.brain_panel import MapPanel
from meg_nb.widgets.state import COMPARISONS, CONTRAST_MAPS, SCAN

_TABLES: dict[str, tuple[str, Any]] = {
    "indices": ("index", INDICES),
    "covariances": ("covariance", ESTIMATORS),
}


class ComparePanel(MapPanel):
    computes = (
        *SCAN,
        "compare",
        "compared_indices",
        "compared_covariances",
        "first",
        "second",
        "common_filter",
    )
    displays = ("threshold", "crosshair", "contrast_map", "_revision")

    def build(self) -> None:
        state = self.state
        names: dict[str | None, str] = {n: n for n in schema.conditions(self.analysis.ds)}
        names |= {tag: tag for tag in schema.condition_tags(self.analysis.ds)}
        names = names if len(names) > 1 else {None: "None"} | names
        self._progress = w.IntProgress(layout={"width": "120px", "display": "none"})
        self._start = controls.button(
            "Permute", "Test the contrast by relabelling the trials.", self._permute
        )
        self._stop = controls.button(
            "Stop", "Stop, and use the permutations made so far.", self._halt
        )
        self._stop.disabled, self._halted = True, False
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
                self._start,
                self._stop,
                self._progress,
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
            *controls.threshold_controls(state),
        )
        self._figure, self._summary = self.slices_figure(), w.HTML()
        self.arrange([top, *rows.values()], [self._figure, self._summary])

    def _ticks(self, kind: str) -> w.Widget:
        trait, table = f"compared_{kind}", _TABLES[kind][1]

        def tick(name: str) -> w.Widget:
            box = w.Checkbox(description=table[name].label, indent=False, layout={"width": "auto"})
            box.tooltip = "Draw a row of slices with this."

            def to_state(on: bool) -> list[str]:
                return [n for n in table if (on if n == name else n in getattr(self.state, trait))]

            return controls.bind(box, self.state, trait, lambda names: name in names, to_state)

        return controls.row(*map(tick, table))

    def draw(self) -> list[str]:
        state, analysis, notes = self.state, self.analysis, []
        self._summary.value = ""
        if state.compare == "conditions":
            result, variable = analysis.contrast(), state.contrast_map
            if variable not in result:
                variable = "activity"
                notes = ["Press Permute for that map; this is the log-contrast."]
            rows = [(slicing.title_of(result), Overlay(result, variable, state.threshold))]
            if "p_fwe" in result:
                p = result["p_fwe"].values
                self._summary.value = (
                    f"<p>{result.attrs['permutations']} permutations: the least corrected p is "
                    f"{np.nanmin(p):.3g}, and {(p <= 0.05).sum()} voxels have p ≤ 0.05.</p>"
                )
        else:
            option, table = _TABLES[state.compare]
            rows = [
                (
                    table[name].label,
                    Overlay(analysis.scan(**{option: name}), threshold=state.threshold),
                )
                for name in getattr(state, f"compared_{state.compare}")
            ]
            if not rows:
                raise ValueError("Tick at least one to draw.")
            notes = [*filter(None, [analysis.verdict()]), *analysis.notes()]
        self.crosshair_voxel(rows[0][1])
        self._figure.show(slicing.slices_spec(analysis.head, rows, self._at, self.found_places()))
        return notes

    def _halt(self) -> None:
        self._halted = True

    def _running(self, running: bool) -> None:
        self._start.disabled, self._stop.disabled = running, not running
        self._progress.layout.display = None if running else "none"

    def _slices_of_work(self) -> Iterator[None]:
        """Yields several times a second, and gives up if the settings change meanwhile."""
        state, key = self.state, self.state._key(CONTRAST)
        test = self.analysis.contrast_test(state.permutations)
        self._progress.value, self._progress.max = 0, max(state.permutations, 1)
        paused = time.monotonic()
        for done, _ in enumerate(test.steps(), 1):
            if time.monotonic() - paused > 0.15:
                self._progress.value = done
                yield
                paused = time.monotonic()
            if self._halted or key != state._key(CONTRAST):
                break
        self.analysis.keep_permuted(key, test.result())

    def _permute(self) -> None:
        self._halted, work = False, self._slices_of_work()
        self._running(True)

        def advance() -> bool:
            more: list[bool] = []
            self.attempt(lambda: more.append(next(work, True) is None), draws=False)
            if more != [True]:
                self._running(False)
            return more == [True]

        async def run() -> None:
            while advance():
                await asyncio.sleep(0.03)

        # On the kernel's own loop, which hears Stop between slices; threads can crash ipykernel.
        try:
            self._task = asyncio.get_running_loop().create_task(run())
        except RuntimeError:
            while advance():
                pass
