"""The Data tab's part on cleaning: what is left out, and the clicks that overrule it."""

from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

import ipywidgets as w
import numpy as np

from meg_nb import schema
from meg_nb.plots.sensors.artefacts import before_and_after, pattern_charts, score_charts
from meg_nb.plots.sensors.traces import Average
from meg_nb.plots.style import Chart, Spec, compose
from meg_nb.settings import recipe
from meg_nb.settings.state import OVERRULED, SELECTION, State
from meg_nb.support.checks import collecting_warnings
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.live_figure import Click, LiveFigure
from meg_nb.widgets.live_panel import Panel


def _flip(state: State, name: str, member: Any) -> None:
    members = getattr(state, name)
    others = [other for other in members if other != member]
    setattr(state, name, others if member in members else [*members, member])


def toggle_sensor(analysis: Analysis, name: str) -> None:
    """Leave out a sensor that is in use, and take back one that is not."""
    state = analysis.state
    is_kept = name in state.keep_sensors
    if name not in state.excluded and recipe.cleans(analysis.ds, state):
        names = schema.values(recipe.picked(analysis.ds, state), "sensor")
        if is_kept or name in names[list(analysis.artefacts().sensors)]:
            _flip(state, "keep_sensors", name)
            return
    _flip(state, "excluded", name)


def switch(state: State) -> w.Widget:
    box = w.Checkbox(description="Clean", indent=False, layout={"width": "auto"})
    box.tooltip = "Leave out bad sensors and trials, and project out blinks and the like."
    return controls.bind(box, state, "clean")


class CleaningSection(Panel):
    computes = (*SELECTION, "condition")

    def build(self) -> None:
        state = self.state
        self.scores = LiveFigure(
            self._score_clicked,
            name="trials",
            tip="Click a trial, or a sensor on the right, to leave it out or to take it back.",
        )
        self.patterns = LiveFigure(
            self._pattern_clicked,
            name="patterns",
            tip="Single trials in grey, their mean in blue. Click to keep or remove a pattern.",
        )
        self.averages = LiveFigure(name="before_and_after")
        self._owners: list[str] = []  # the pattern of each pair of axes
        self._buttons = controls.row()
        self._reset = controls.button(
            "Undo my choices",
            "Let cleaning decide about every sensor, trial and pattern.",
            partial(setattr, state, "settings", {name: [] for name in OVERRULED}),
        )
        self.arrange([], [self.scores, self._buttons, self.patterns, self.averages])

    def _score_clicked(self, click: Click) -> None:
        ds, state = self.analysis.ds, self.state
        if click.axis == "x":
            at = int(np.clip(round(click.x), 0, ds.sizes["trial"] - 1))
            label = ds["trial"].values[at].item()
            is_found = label not in state.drop_trials and at in self.analysis.artefacts().trials
            keeps = is_found or label in state.keep_trials
            _flip(state, "keep_trials" if keeps else "drop_trials", label)
        elif click.point is not None:
            toggle_sensor(self.analysis, str(schema.values(ds, "sensor")[click.point]))

    def _pattern_clicked(self, click: Click) -> None:
        if click.axis is not None:
            _flip(self.state, "keep_patterns", self._owners[int(click.axis[1:] or 1) - 1])

    @staticmethod
    def _figures(analysis: Analysis) -> tuple[Spec | None, dict[str, list[Chart]], Spec | None]:
        ds, state = analysis.ds, analysis.state

        def compute() -> tuple[Spec | None, dict[str, list[Chart]], Spec | None]:
            found, part = analysis.artefacts(), recipe.picked(ds, state)
            scores = averages = None
            if ds.sizes["trial"] > 1:
                scores = compose([score_charts(ds, part, found)], 320)
            if not found.is_empty:
                both = (part, recipe.clean_part(ds, state))
                means = (Average.of(one, state.condition) for one in both)
                averages = compose(before_and_after(*means), 160)
            return scores, pattern_charts(part, found), averages

        if not recipe.cleans(ds, state):
            return None, {}, None
        with collecting_warnings():  # the top of the tab says it
            return analysis.remembered("cleaning", state.condition, compute, 1)

    def prepare(self, analysis: Analysis) -> None:
        self._figures(analysis)

    def draw(self) -> list[str]:
        state, (scores, patterns, averages) = self.state, self._figures(self.analysis)
        rows, buttons = [], []
        for name, (*field, course) in deepcopy(patterns).items():
            is_kept = name in state.keep_patterns
            title = f"{course.title}: {'kept' if is_kept else 'removed'}"
            rows.append([*field, replace(course, title=title)])
            label = f"{'Remove' if is_kept else 'Keep'} {name}"
            flip = partial(_flip, state, "keep_patterns", name)
            buttons.append(controls.button(label, "Overrule cleaning on this pattern.", flip))
        self._owners = [name for name, charts in patterns.items() for _ in charts]
        is_overruled = state.clean and any(getattr(state, name) for name in OVERRULED)
        self._buttons.children = buttons + [self._reset] * is_overruled
        specs = (scores, compose(rows, 170) if rows else None, averages)
        for figure, spec in zip((self.scores, self.patterns, self.averages), specs, strict=True):
            figure.layout.display = "none" if spec is None else None
            if spec is not None:
                figure.show(spec)
        return []
