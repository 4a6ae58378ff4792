"""The dipole workbench: add, remove and refit sources, and see what they leave."""

from collections.abc import Callable
from html import escape
from typing import Any

import ipywidgets as w
import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.dipoles.fields import source_fields
from meg_nb.dipoles.workbench import Step
from meg_nb.plots.brain.dipoles import source_colour, sources_spec
from meg_nb.plots.brain.glass import Glass
from meg_nb.plots.sensors import residuals
from meg_nb.plots.sensors.traces import type_name
from meg_nb.plots.style import RED, line
from meg_nb.plots.tables import source_table
from meg_nb.settings.source_steps import Model
from meg_nb.settings.state import FIND
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo
from meg_nb.widgets import controls
from meg_nb.widgets.kit.jobs import event_loop
from meg_nb.widgets.kit.live_figure import Click, LiveFigure
from meg_nb.widgets.live_panel import Notes, Panel, paragraphs
from meg_nb.widgets.tabs.detectable import Detectable
from meg_nb.widgets.viewers.crosshair import crosshair_voxel, move_crosshair

_ORIGINS = {"found": "found", "place": "at the crosshair", "time": "at the cursor"}
_CROSS = {"symbol": "cross-thin-open", "size": 22, "color": RED, "line": {"width": 1.5}}
_HINT = "A peak in the residual is activity that the sources leave unexplained."
_BRAIN_TIP = "Click a source to choose it, or elsewhere in the brain to move the crosshair."
_FIT_TIP = "Click or drag in a curve, or use the arrow keys, to choose the time of the field maps."
_FOLD_TIP = "Map how weak a further source could have been, and still be found."
_QUIET_BASELINE = (
    " The noise was learned from this baseline, so the field looks smaller there than noise "
    "does elsewhere."
)
_ELSEWHERE = (
    "Your own sources belong to other settings. Press Back to them for those, or Carry over to go "
    "on with them here."
)
_OF_OTHER_DATA = "Your own sources were fitted to other data. Press Carry over to go on with them."


def _table(sources: xr.Dataset, atlas: Any) -> str:
    """Its rows have the numbers and colours of the arrows."""
    if not sources.sizes["source"]:
        return "<p>No sources.</p>"
    table = source_table(sources, atlas).drop(columns="Source")
    if "origin" in sources:
        table["Added"] = [_ORIGINS[origin] for origin in sources["origin"].values]
    heads = "".join(f"<th>{escape(name)}</th>" for name in ["", *table.columns])
    rows = "".join(
        f'<tr><th style="color: {source_colour(number)}">{number + 1}</th>'
        + "".join(f"<td>{escape(str(cell))}</td>" for cell in cells)
        + "</tr>"
        for number, cells in enumerate(table.to_numpy())
    )
    return f"<table><thead><tr>{heads}</tr></thead><tbody>{rows}</tbody></table>"


class WorkbenchPanel(Panel):
    """In a notebook, it finds sources by itself for settings that have none."""

    displays = (*FIND, "crosshair", "time", "atlas", "_revision")

    def build(self) -> None:
        self._steps = steps = self.analysis.steps
        self._fields: Memo[xr.Dataset] = Memo(1)
        self._sought: Any = None  # the settings of the last search that nobody asked for
        self._listed: Model | None = None
        self._at, self._time = np.zeros(3), 0.0
        actions: dict[str, tuple[str, Callable[[], None]]] = {
            "Find sources": ("Start again from the sources that the data show.", self._find),
            "Add at crosshair": (
                "Put a source at the crosshair. It stays there until you refit.",
                lambda: self._take(Step(add_place=tuple(self._at.round(6).tolist()))),
            ),
            "Add at time cursor": (
                "Add the dipole that best explains the residual at the time cursor.",
                lambda: self._take(Step(add_time=round(self._time, 6))),
            ),
            "Refit": (
                "Move and turn all sources together, to fit the active window.",
                lambda: self._take(Step(refit=True)),
            ),
            "Undo": ("Take back the last step.", steps.undo),
            "Redo": ("Take again the step that was undone.", steps.redo),
            "Remove": (
                "Remove the chosen source. The others stay where they are.",
                lambda: self._take(Step(remove=self._chosen.index)),
            ),
            "Remove all": ("Start from no sources.", lambda: self._take_from(None, Step())),
            "Largest residual": (
                "Move the time cursor to where the sources leave most unexplained.",
                self._to_largest_residual,
            ),
            "Back to them": (
                "Return to the settings that your own sources belong to.",
                self._go_back,
            ),
            "Carry over": (
                "Bring your sources from the earlier settings to these, without moving them.",
                lambda: self._take_from(steps.edited_elsewhere, Step()),
            ),
        }
        self._buttons = {
            label: controls.button(label, tip, action) for label, (tip, action) in actions.items()
        }
        for label in ("Remove", "Remove all", "Add at crosshair", "Add at time cursor"):
            self._buttons[label].add_class("meg-once")  # js/help.js drops a second click
        tip = "Choose a source, to go to its place and its peak, or to remove it."
        self._chosen = controls.styled(w.Dropdown(), "Source", tip, 60)
        self._chosen.observe(self._go_to_chosen, "index")
        kinds = [(type_name(kind), kind) for kind in residuals.mapped_types(self.analysis.ds)]
        tip = "The sensors that the field maps show. The fit uses all."
        self._kind = controls.styled(w.Dropdown(options=kinds), "Field maps", tip, 130)
        self._kind.layout.display = None if len(kinds) > 1 else "none"
        self._kind.observe(lambda _: self.attempt(self.draw, busy=False), "index")
        self._list, pointer = w.HTML(), self.analysis.pointer
        self._brain = LiveFigure(self._clicked, name="sources", tip=_BRAIN_TIP).follow_time(pointer)
        self._fit = LiveFigure(name="fit", tip=_FIT_TIP).follow_time(pointer)
        self._hint = w.HTML()
        parts = [[self._brain], [self._fit, controls.row(self._kind, self._hint)]]
        self._figures = w.Box(
            [w.VBox(part, layout={"flex": "1 1 520px"}) for part in parts],
            layout={"flex_flow": "row wrap"},
        )
        buttons = list(self._buttons.values())
        self.arrange(
            [controls.row(*buttons[:6], self._chosen, *buttons[6:])],
            [self._list, self._figures, self.fold("What could be detected", _FOLD_TIP, Detectable)],
        )

    def _start(self, label: str, work: Callable[[Any], Any], done: Callable[[Any], Notes]) -> None:
        self.run(label, work, done)
        self._enable()

    def _find(self, asked: bool = True) -> None:
        frozen, key = self.analysis.frozen(), self.state._key(FIND)
        self._start(
            "Finding sources",
            lambda _: frozen.located(),
            lambda found: self._steps.keep_found(found, key, asked),
        )

    def _take(self, step: Step) -> None:
        self._take_from(self._steps.model, step)

    def _take_from(self, model: Model | None, step: Step) -> None:
        if self._jobs:  # a second click, sent before the button was disabled
            return
        frozen = self.analysis.frozen()
        self._start(
            "Fitting",
            lambda _: self._steps.after(model, step, frozen.for_fitting, frozen.state),
            self._steps.keep,
        )

    def attempt(self, work: Callable[[], Notes], busy: bool = True, draws: bool = True) -> None:
        super().attempt(work, busy, draws)
        self._enable()

    def _enable(self) -> None:
        steps, sources = self._steps, self._steps.sources
        some = sources is not None and sources.sizes["source"] > 0
        drawn = sources is not None and self.problem is None
        needs = dict.fromkeys(["Refit", "Remove", "Remove all"], some)
        needs |= dict.fromkeys(["Add at crosshair", "Add at time cursor"], drawn)
        needs |= {"Largest residual": drawn, "Undo": steps.can_undo, "Redo": steps.can_redo}
        if sources is None:  # as after a search that was stopped
            needs["Remove all"] = True
        for label, button in self._buttons.items():
            button.disabled = bool(self._jobs) or not needs.get(label, True)
        self._buttons["Carry over"].layout.display = None if self._can_carry else "none"
        self._buttons["Back to them"].layout.display = None if self._can_go_back else "none"
        self._chosen.disabled = not some

    @property
    def _can_go_back(self) -> bool:
        return self._can_carry and self._steps.settings_elsewhere is not None

    def _go_back(self) -> None:
        self.state.settings = self._steps.settings_elsewhere or {}

    @property
    def _can_carry(self) -> bool:
        model = self._steps.model
        return self._steps.edited_elsewhere is not None and not (model and model.is_edited)

    def _settled(self) -> None:
        super()._settled()
        key = self.state._key(FIND)
        if self._steps.model is not None:
            self._sought = None
        elif key != self._sought and event_loop() is not None:
            self._sought = key
            self._find(asked=False)

    def _to_largest_residual(self) -> None:
        if (sources := self._steps.sources) is not None:
            self.state.time = round(residuals.time_of_largest_residual(sources), 6)

    def _go_to_chosen(self, _: Any = None) -> None:
        if self._listed is None or self._chosen.index is None:
            return
        source = self._listed.sources.isel(source=[self._chosen.index])
        with self.state.hold_trait_notifications():
            move_crosshair(self.state, self.analysis.head, schema.positions(source)[0])
            self.state.time = round(float(source["peak_latency"][0]), 6)
        self.attempt(self.draw, busy=False)  # in case neither has moved

    def _clicked(self, click: Click) -> None:
        """A view gives two coordinates; the third stays as near as it can."""
        head = self.analysis.head
        if click.axis != "x" or self._listed is None:
            return
        glass, at = Glass.of(head), [click.x, click.y]
        flat, rows = glass.place(schema.positions(self._listed.sources))
        if click.trace is not None and len(flat):
            self._chosen.index = int(rows[np.linalg.norm(flat - at, axis=1).argmin()])
            self._go_to_chosen()
            return
        flat, voxels = glass.place(head.points)
        misses = np.linalg.norm(flat - at, axis=1)
        near = misses <= max(750 * head.spacing, misses.min())
        moves = 1000 * np.linalg.norm(head.points[voxels[near]] - self._at, axis=1)
        voxel = voxels[near][np.argmin(moves + 2 * misses[near])]
        move_crosshair(self.state, head, head.points[voxel])

    def _list_sources(self, model: Model) -> None:
        count, old = model.sources.sizes["source"], len(self._chosen.options)
        step, number = model.calls[-1].step, self._chosen.index or 0
        adds = step is not None and (step.add_place is not None or step.add_time is not None)
        self._listed = None  # so that filling the menu moves nothing
        if count != old:
            self._chosen.options = [str(one + 1) for one in range(count)]
        self._chosen.index = None if not count else count - 1 if adds else min(number, count - 1)
        self._listed = model

    def _crosshair(self, sources: xr.Dataset) -> Array:
        """Until it is moved, it stands on the chosen source, or above the brain's middle."""
        head = self.analysis.head
        usual = head.points.mean(axis=0) + np.array([0, 0, 0.03])
        if self._chosen.index is not None:
            usual = schema.positions(sources)[self._chosen.index]
        voxel = crosshair_voxel(self.state, head, int(head.tree.query(usual)[1]))
        return np.asarray(head.points[voxel])

    def draw(self) -> Notes:
        model = self._steps.model
        elsewhere = [_ELSEWHERE if self._can_go_back else _OF_OTHER_DATA] * self._can_carry
        self._figures.layout.display = "none" if model is None else None
        if model is None:
            self._listed, self._list.value = None, paragraphs(elsewhere, "note")
            return []
        if model is not self._listed:
            self._list_sources(model)
        sources, head = model.sources, self.analysis.head
        notes = filter(None, [sources.attrs.get("note"), *elsewhere])
        self._list.value = _table(sources, self.state.atlas) + paragraphs(notes, "note")
        attrs = sources.attrs
        is_fitted = attrs["calibration"] == "baseline" and attrs["noise"] == "learned"
        self._hint.value = f"<p><small>{_HINT}{_QUIET_BASELINE * is_fitted}</small></p>"
        usual = residuals.time_of_peak(sources)
        self._time = usual if self.state.time is None else self.state.time
        self._at = self._crosshair(sources)
        brain = sources_spec(sources, self._chosen.index, head=head)
        flat = Glass.of(head).place(self._at[None])[0]
        brain["data"].append(line(*flat.T, mode="markers", marker=_CROSS, hoverinfo="skip"))
        self._brain.show(brain, usual)
        fields = self._fields.get(model, lambda: source_fields(self.analysis.selected, sources))
        kinds = residuals.mapped_types(fields)
        kind = self._kind.value if self._kind.value in kinds else next(iter(kinds), None)
        self._fit.show(residuals.fit_spec(sources, fields, self._time, kind, False), usual)
        return None
