"""The sentence that the explorer opens on: how many sources, where and when."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.dipoles.summary import also, with_artefacts
from meg_nb.plots.brain.overlay import Head, Overlay
from meg_nb.settings.state import BAND_MAP, FIND
from meg_nb.support.checks import collecting_warnings, counted
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.jobs import event_loop
from meg_nb.widgets.live_panel import Panel
from meg_nb.widgets.viewers.place_links import Part, Places, link, milliseconds, words

Sentence = tuple[list[Part], str]  # with a note
_MOST_NAMED = 5
_PAUSE = 0.3  # seconds


def _cleaning(result: xr.Dataset) -> str:
    """In brief; but in full where one condition lost far more than the others."""
    attrs = result.attrs
    counts = {dim: int(attrs.get(f"left_out_{dim}s", 0)) for dim in ("sensor", "trial")}
    done = [f"left out {' and '.join(counted(n, dim) for dim, n in counts.items() if n)}"]
    done = done * any(counts.values()) + ["removed the artefacts"] * ("artefacts" in attrs)
    lines = str(attrs.get("cleaning", "")).splitlines()
    uneven = [line for line in lines if line.startswith("Condition ")]
    return " ".join([f"Cleaning {', and '.join(done)}: see the Data tab."] * bool(done) + uneven)


def about_sources(found: xr.Dataset, head: Head) -> Sentence:
    count, note = found.sizes["source"], str(found.attrs.get("note", ""))
    note = note.replace(with_artefacts(found), "").strip()
    by_hand = found.attrs.get("count_rule") == "by hand"
    if not count:
        text = "No source is placed." if by_hand else "No source stands out from the noise."
        note = f"{note.replace(text, '')} {_cleaning(found)}".strip()
        return [words(f"{text[:-1]}{also(found)}.")], note
    places = schema.positions(found)
    named, likely = head.name(places), head.likely(places, found["uncertainty"].values)
    names = [one.with_shares for one in likely[:_MOST_NAMED]]
    between = "; " if any(len(one.shares) > 1 for one in likely[:_MOST_NAMED]) else ", "
    parts = [words(f"{counted(count, 'source')}{', fitted by hand' * by_hand}: ")]
    for number, (name, place) in enumerate(zip(names, places, strict=False)):
        is_evoked = bool(found["phase_locked"][number])
        time = float(found["peak_latency"][number]) if is_evoked else None
        when = " (not phase-locked)" if time is None else f" at {milliseconds(time)}"
        parts += [words(between * bool(number)), link(name, place, time), words(when)]
    rest = f", and {count - _MOST_NAMED} more in the Sources tab" * (count > _MOST_NAMED)
    radius = np.nan_to_num(found["uncertainty"].values, nan=np.inf).max()
    sure = f"{'Each' if count > 1 else 'It'} is placed within {1000 * radius:.0f} mm (95%)."
    if not by_hand and found.attrs.get("calibration") != "surrogates":
        note = ""  # it only compares the fit with the count, as the Sources tab does
    chances = "A percentage is the chance that the source lies in that region." * (between == "; ")
    notes = [sure * bool(np.isfinite(radius)), chances, named.note, note, _cleaning(found)]
    return [*parts, words(f"{rest}{also(found)}.")], " ".join(filter(None, notes))


def about_change(change: xr.Dataset, head: Head) -> Sentence:
    band = "{:g}–{:g} Hz".format(*change.attrs["band"])
    start, stop = map(milliseconds, change.attrs["active"])
    against = "the noise" if "against" in change.attrs else "the baseline"
    setting = f"From {start} to {stop}, against {against}."
    if "note" in change.attrs:
        text = f"No change at {band} stands out from the noise."
        return [words(text)], f"{setting} {_cleaning(change)}".strip()
    voxel = Overlay(change).peak_voxel
    value, place = float(change["activity"][voxel]), head.points[voxel]
    named, verb = head.name(place), "falls" if value < 0 else "rises"
    verb = "exceeds the noise" if "against" in change.attrs and value > 0 else verb
    if "change_db" in change and np.isfinite(own := float(change["change_db"][voxel])):
        setting += f" The map shows {abs(value):.1f} dB there, since it counts the noise too."
        value = own
    parts = [words(f"Power at {band} {verb} most, by {abs(value):.1f} dB: ")]
    doubt = " This is not tested, and may be chance." * ("untested" in change.attrs)
    parts += [link(head.likely(place)[0].with_shares, place), words(f".{doubt}")]
    return parts, f"{setting} {named.note} {_cleaning(change)}".strip()


def about_count(count: xr.Dataset) -> Sentence:
    number = int(count["n_sources"])
    text = f"{counted(number, 'component')} above the noise." if number else ""
    note = f"Without a head model, sources can be counted but not placed. {_cleaning(count)}"
    return [words(text or "Nothing stands out from the noise.")], note.strip()


class Answer(Panel):
    """It works only once a browser shows it, and after the map, which should not wait for it."""

    displays = (*FIND, *BAND_MAP, "atlas", "_revision")

    def build(self) -> None:
        self.text = Places(self.analysis.pointer, partial(self.set_showing, True))
        self.text.say([words("Looking for sources…")])
        self._asked: Any = None
        self._said: tuple[Any, Sentence] | None = None
        self.arrange([], [self.text])
        self.add_class("meg-answer")

    def _question(self) -> tuple[str, Any]:
        if "leadfield" not in self.analysis.ds:
            return "count", self.state._key(FIND)
        if self.state.rhythm is not None:
            return "change", self.state._key((*BAND_MAP, "atlas"))
        return "sources", self.state._key(FIND)

    def draw(self) -> None:
        question, found = self._question(), self.analysis.sources
        if question == self._asked:
            return
        self._asked, self._again.layout.display = None, "none"
        self._drop(draws=False)
        if question[0] == "sources" and found is not None:
            self.text.say(*about_sources(found, self.analysis.head))
        elif self._said is not None and self._said[0] == question:
            self.text.say(*self._said[1])
        else:
            self._asked = question
            sought = "the largest change" if question[0] == "change" else "sources"
            self.text.say([words(f"Looking for {sought}…")])
            self._ask_later(question)

    def _ask_later(self, question: tuple[str, Any]) -> None:
        def when_idle() -> None:
            if question is self._asked:
                (self._ask if self.analysis.lane.is_idle else self._ask_later)(question)

        if (loop := event_loop()) is None:
            self._ask(question)
        else:
            loop.call_later(_PAUSE, when_idle)

    def _ask(self, question: tuple[str, Any]) -> None:
        frozen, (kind, key) = self.analysis.frozen(), question

        def work(_: Any) -> Any:
            with collecting_warnings():  # the tabs show them
                return _ANSWERS[kind](frozen)

        def done(value: Any) -> None:
            self._asked = None
            if kind == "sources":
                self.analysis.keep_found(value, key)
            else:
                self._said = (question, value)
            self.draw()

        self.run("Working", work, done, shared=kind != "sources", patience=0)

    def _refuse(self, reason: str, draws: bool) -> None:
        self._asked = None
        if reason == "Stopped.":
            self.text.say([words("The search was stopped.")])
            self._again.layout.display = None
        else:
            self.text.say([words("No answer for these settings.")], reason)

    def _settled(self) -> None:
        """Its work draws nothing, so `draw` and `_refuse` see to the button."""

    def _run_again(self) -> None:
        self.attempt(self.draw, busy=False)


def _sources(analysis: Analysis) -> xr.Dataset:
    found = analysis.located()
    analysis.head.name(schema.positions(found))  # reads the atlas, which is slow at first
    return found


_ANSWERS: dict[str, Callable[[Analysis], Any]] = {
    "sources": _sources,
    "change": lambda analysis: about_change(analysis.power_change(), analysis.head),
    "count": lambda analysis: about_count(analysis.count("auto")),
}
