"""What differs between two conditions, and estimators side by side."""

from collections.abc import Callable
from functools import partial
from typing import Any

import ipywidgets as w
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.readout.significant import only_significant
from meg_nb.settings.comparing import Tested, key_of, shown_kind
from meg_nb.settings.state import COMPARISONS, CONTRAST_MAPS, SCAN, State
from meg_nb.signal.bands import BANDS
from meg_nb.support.checks import counted
from meg_nb.support.memo import Memo
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.jobs import Job
from meg_nb.widgets.live_panel import Panel
from meg_nb.widgets.tabs.compare_curves import BothCurves
from meg_nb.widgets.viewers.difference_view import about_contrast, about_difference
from meg_nb.widgets.viewers.map_view import MapView, Row
from meg_nb.widgets.viewers.place_links import Places, milliseconds, words

_TABLES: dict[str, tuple[str, Any]] = {
    "indices": ("index", INDICES),
    "covariances": ("covariance", ESTIMATORS),
}


def _what_is_compared(state: State) -> str:
    what = "Evoked responses" if state.compare == "difference" else "The papers’ log-contrast"
    if state.rhythm is not None:
        low, high = BANDS[state.rhythm] if isinstance(state.rhythm, str) else state.rhythm
        what = f"Total power {_hertz(low, high)} (the band chosen in the Brain tab)"
    what += f" of {state.first} against {state.second}"
    return what if state.band is None else f"{what}, in data filtered {_hertz(*state.band)}"


def _hertz(low: float | None, high: float | None) -> str:
    if low and high:
        return f"from {low:g} to {high:g} Hz"
    return f"above {low:g} Hz" if low else f"below {high:g} Hz" if high else "at all frequencies"


def _how_it_is_tested(tested: Tested) -> str:
    attrs = tested.result.attrs
    if not (done := attrs["permutations"]):
        return ""
    start, stop = map(milliseconds, attrs["active"])
    text = f" Two-sided test from {start} to {stop}, corrected for the whole search, with "
    if tested.is_finished:
        text += f"{counted(done, 'permutation')}."
    else:
        text += f"{done} of {tested.total} permutations; press Permute to go on."
    painted = " Only what is significant, and above the threshold, is painted."
    return text + painted * ("voxel" in tested.result.dims)


class ComparePanel(Panel):
    computes = (
        *SCAN,
        "compare",
        "compared_indices",
        "compared_covariances",
        "first",
        "second",
        "common_filter",
        "rhythm",
        "permutations",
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
            "Test by relabelling the trials. After Stop, this goes on from where it was.",
            self._permute,
            primary=True,
        )
        common = w.Checkbox(description="Common filter", indent=False, layout={"width": "120px"})
        common.tooltip = "Pass both conditions through one filter, made from all their trials."
        count = controls.bind(w.IntText(), state, "permutations")
        tips = "Differences are this condition less the second.", "What the first is compared with."
        tip = "The adjusted contrast and p need permutations."
        shown = controls.choice(state, "contrast_map", "Show", tip, CONTRAST_MAPS, 110)
        pair = controls.row(
            controls.choice(state, "first", "First", tips[0], names, 120),
            controls.choice(state, "second", "Second", tips[1], names, 120),
            controls.bind(common, state, "common_filter"),
            shown,
            controls.styled(count, "Permutations", "More permutations give finer p values.", 84),
            start,
        )
        ticks = {kind: self._ticks(kind) for kind in _TABLES}
        applies: dict[w.Widget, Callable[[], Any]] = {
            pair: lambda: shown_kind(state),
            common: lambda: shown_kind(state) == "contrast" and state.rhythm is None,
            shown: lambda: shown_kind(state) == "contrast",
        }
        applies |= {
            box: partial(lambda own: state.compare == own, kind) for kind, box in ticks.items()
        }
        for control, when in applies.items():
            controls.show_when(control, state, when, "compare", "rhythm")
        tip = "Two conditions' evoked responses, or their power; or the maps of several methods."
        top = controls.row(controls.choice(state, "compare", "Compare", tip, COMPARISONS), pair)
        self.map = MapView(state, self.analysis.pointer, ["slices"])
        self.answer, self.curves = Places(self.analysis.pointer), BothCurves(self.analysis, self)
        self._painted: Memo[tuple[xr.Dataset, xr.Dataset]] = Memo(1)
        self._sought: Any = None  # the settings of the last test that nobody asked for
        self._refusal: tuple[Any, str] = (None, "")
        view = w.Box([self.map, self.curves]).add_class("meg-first-view")
        self.arrange([top, *ticks.values()], [self.answer, view])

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
        elif state.compare in _TABLES:
            for name in getattr(state, f"compared_{state.compare}"):
                analysis.scan(**{_TABLES[state.compare][0]: name})
            analysis.verdict()
            analysis.notes()

    def draw(self) -> list[str]:
        state, analysis = self.state, self.analysis
        self.curves.layout.display = None if shown_kind(state) == "difference" else "none"
        self.answer.layout.display = "none" if state.compare in _TABLES else None
        if state.compare not in _TABLES:
            return self._draw_conditions()
        option, table = _TABLES[state.compare]
        rows = [
            Row(analysis.scan(**{option: name}), title=table[name].label)
            for name in getattr(state, f"compared_{state.compare}")
        ]
        if not rows:
            raise ValueError("Tick at least one to draw.")
        self.map.layout.display = None
        self.map.show_rows(analysis.head, rows, analysis.sources)
        return [*filter(None, [analysis.verdict()]), *analysis.notes()]

    def _draw_conditions(self) -> list[str]:
        state, analysis, tested = self.state, self.analysis, self.analysis.tested()
        about = f"{_what_is_compared(state)}.{_how_it_is_tested(tested) if tested else ''}"
        if tested is None and state.compare == "difference":
            self.map.layout.display = "none"
            key, reason = self._refusal
            is_refused = key == key_of(state, shown_kind(state) or "")
            self.answer.say([words(reason if is_refused else "Not tested yet.")], about)
            return []
        result, notes = (tested.result, tested.warnings) if tested else (analysis.contrast(), [])
        head, variable = analysis.head if "voxel" in result.dims else None, "activity"
        self.map.layout.display = "none" if head is None else None
        if head is None or result.attrs["kind"] == "difference":
            self.answer.say(about_difference(result, head), about)
        else:
            self.answer.say(about_contrast(result, head), about)
            if state.contrast_map in result:
                variable = state.contrast_map
            else:
                notes = ["Press Permute for that map; this is the log-contrast."]
        if head is not None:
            if "p_fwe" in result:  # the memo holds the result, so that no other gets its id
                result = self._painted.get(
                    (id(result), variable), lambda: (result, only_significant(result, variable))
                )[1]
            # A difference fits its own sources, which need not be those of all trials.
            found = None if result.attrs["kind"] == "difference" else analysis.sources
            self.map.show(head, result, variable, found)
        return notes

    def _refuse(self, reason: str, draws: bool) -> None:
        """Why there is no difference stands in place of its sentence, and outlasts a redraw."""
        if draws or self.state.compare != "difference" or self.analysis.tested() is not None:
            super()._refuse(reason, draws)
            return
        reason += " Press Permute to test." * (reason == "Stopped.")
        self._refusal = (key_of(self.state, shown_kind(self.state) or ""), reason)
        self._draw_conditions()

    def _settled(self) -> None:
        """A difference is tested without being asked, once for each visit to its settings."""
        kind = shown_kind(self.state) if self.state.compare == "difference" else None
        key, tested = kind and key_of(self.state, kind), self.analysis.tested()
        if key != self._sought and self.is_current:
            self._sought = key
            if kind and not (tested and tested.is_finished):
                self._permute()
        super()._settled()

    def _permute(self) -> None:
        frozen, kind = self.analysis.frozen(), shown_kind(self.state) or "contrast"
        key = key_of(self.state, kind)

        def work(job: Job) -> None:
            def goes_on(share: float) -> bool:
                job.progress = share
                is_wanted = kind == shown_kind(self.state) and key == key_of(self.state, kind)
                return is_wanted and not job.stopping

            frozen.comparisons.run(frozen.selected, frozen.state, kind, goes_on)

        def done(_: None) -> None:
            self.state._revision += 1

        self.run("Testing", work, done, lane=self.analysis.testing_lane)
