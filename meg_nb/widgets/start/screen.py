"""The start screen: from an example or a file to the explorer, without code."""

from collections.abc import Callable
from functools import partial
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr

from meg_nb.datasets import auditory_visual, auditory_visual_raw
from meg_nb.io.loading import load
from meg_nb.settings.state import SETTINGS, State
from meg_nb.settings.work.file import is_work_file
from meg_nb.simulation.simulate import simulate
from meg_nb.support.checks import collecting_warnings
from meg_nb.support.files import PathLike
from meg_nb.widgets import controls
from meg_nb.widgets.explorer import Explorer
from meg_nb.widgets.kit.closing import close_all
from meg_nb.widgets.kit.jobs import Lane
from meg_nb.widgets.live_panel import Guarded, framed, paragraphs
from meg_nb.widgets.reopening import Reopening
from meg_nb.widgets.start.file_chooser import readable
from meg_nb.widgets.start.load_form import as_argument
from meg_nb.widgets.start.own_recording import OwnRecording, readable_refusals
from meg_nb.widgets.start.recent_list import RecentList
from meg_nb.widgets.viewers.result_viewer import ResultViewer, is_result

_OF_RESULTS = set(ResultViewer.class_own_traits()) - set(SETTINGS)
_PURPOSE = (
    "Find where in the brain an MEG or EEG signal comes from, when, and from how many sources."
)
_HOW = (
    "Open a recording, and it is cleaned, mapped and summed up in a sentence. "
    "You can then check each step, compare conditions, and write a report."
)
# For each button: what it shows, its code, and what that code does.
EXAMPLES: dict[str, tuple[str, str, Callable[[], xr.Dataset]]] = {
    "Lifelike simulation": (
        "Ordinary trials with two sources under ongoing brain activity. The truth is marked.",
        'mn.simulate("lifelike")',
        partial(simulate, "lifelike"),
    ),
    "A real recording": (
        "One person's responses to tones and checkerboards, with their MRI. It downloads 4 MB.",
        "mn.datasets.auditory_visual()",
        partial(auditory_visual, progress=False),
    ),
    "A raw recording": (
        "24 s of tones and flashes as recorded, with blinks and a bad sensor. It downloads 14 MB.",
        "mn.datasets.auditory_visual_raw()",
        partial(auditory_visual_raw, progress=False),
    ),
    "EEG": (
        "Simulated: two sources under 60 electrodes, with blinks, in a head that must be guessed.",
        'mn.simulate("lifelike", array="eeg60", trials=100, artefacts="blinks")',
        partial(simulate, "lifelike", array="eeg60", trials=100, artefacts="blinks"),
    ),
    "Two conditions": (
        "Simulated: two auditory sources, and a visual one in the second condition only.",
        'mn.simulate("demo")',
        partial(simulate, "demo"),
    ),
}
# Their conditions are of different senses, so their mean would be no response at all.
_EXAMPLE_SETTINGS: dict[str, dict[str, Any]] = {
    "mn.datasets.auditory_visual()": {"condition": "Right Auditory"},
    "mn.datasets.auditory_visual_raw()": {"condition": "tone/right"},
}


def _front() -> w.Widget:
    css, picture = (
        (files("meg_nb.widgets.start") / name).read_text(encoding="utf-8")
        for name in ("start.css", "front.svg")
    )
    words = f"<div><h1>meg_nb</h1><p>{_PURPOSE}</p><p><small>{_HOW}</small></p></div>"
    return w.HTML(f'<style>{css}</style><div class="meg-front">{words}{picture}</div>')


class StartScreen(w.VBox):
    """What `explore` returns without a dataset. Once a recording is open, it is in `explorer`."""

    def __init__(self, path: PathLike | None, settings: dict[str, Any]) -> None:
        # So that a bad one is refused now.
        State().settings = {name: settings[name] for name in settings if name not in _OF_RESULTS}
        super().__init__()
        self.explorer: Explorer | ResultViewer | None = None
        self._settings, self._lane = settings, Lane()
        self._examples, self._own = Guarded(), OwnRecording(self._load, self._reopen)
        self._recent, self._reopening = RecentList(self._reopen), w.VBox()
        cards = w.Box([self._card(name) for name in EXAMPLES]).add_class("meg-examples")
        self._examples.arrange([w.HTML("<h2>Try an example</h2>"), cards], [])
        self._back = controls.button("Back", "Return to the open recording.", self._show_explorer)
        self._back.layout.display = "none"
        self._choices = w.VBox([self._recent, self._examples, self._own])
        self._elsewhere = controls.button(
            "Open something else", "Leave this work.", self._show_screen
        )
        self._screen = w.VBox(framed(self._back, _front(), self._reopening, self._choices))
        self._screen.add_class("meg-nb").add_class("meg-start")
        self._title, self._notes = w.HTML(), w.HTML()
        another = controls.button("Open another…", "Go to the start screen.", self._show_screen)
        tip = "Hide what was noted while the recording was loaded."
        self._read = controls.button("Hide notes", tip, partial(self._note, []))
        top = controls.row(another, self._title, self._read)
        self._bar = w.VBox([top, self._notes]).add_class("meg-nb")
        self._show_screen()
        if path is not None and is_work_file(path):
            self._reopen(Path(path))
        elif path is not None:
            self._own.open_at_once(Path(path).expanduser().absolute())

    def _card(self, name: str) -> w.Widget:
        text, code, make = EXAMPLES[name]
        button = controls.button(name, text, partial(self._make, self._examples, name, code, make))
        return w.VBox([button, w.HTML(escape(text))])

    def _load(self, path: Path, arguments: dict[str, Any]) -> None:
        name = as_argument(path)
        listed = ", ".join([repr(name), *(f"{key}={value!r}" for key, value in arguments.items())])
        make = partial(load, name, progress=False, **arguments)
        self._make(self._own, readable(path.name), f"mn.load({listed})", make)

    def _make(self, box: Guarded, title: str, code: str, make: Callable[[], xr.Dataset]) -> None:
        def work(_: Any) -> tuple[xr.Dataset, list[str]]:
            with readable_refusals(), collecting_warnings() as warned:
                return make(), warned

        def done(made: tuple[xr.Dataset, list[str]]) -> None:
            self._explore(self._view_of(made[0], code), title, made[1])
            if box is self._own:
                self._own.opened()

        box.error.value = ""
        box.run("Loading", work, done, lane=self._lane)

    def _view_of(self, ds: xr.Dataset, code: str) -> Explorer | ResultViewer:
        known = ResultViewer.class_own_traits() if is_result(ds) else SETTINGS
        settings = {name: value for name, value in self._settings.items() if name in known}
        if is_result(ds):
            return ResultViewer(ds, **settings)
        explorer = Explorer(ds, **_EXAMPLE_SETTINGS.get(code, {}) | settings)
        explorer._analysis.origin = f"ds = {code}"
        return explorer

    def _reopen(self, path: Path) -> None:
        """It has the screen to itself, since it may have questions."""
        box = Reopening(path, self._explore, self._settings)
        self._reopening.children = [box, controls.row(self._elsewhere)]
        self._choices.layout.display = "none"
        box.start()

    def _explore(self, view: Explorer | ResultViewer, title: str, warned: list[str]) -> None:
        old, self.explorer = self.explorer, view
        self._title.value = f"<p><b>{escape(title)}</b></p>"
        self._note(warned)
        self._back.layout.display = None
        self._show_explorer()
        if old is not None:
            close_all(old)

    def _note(self, notes: list[str]) -> None:
        self._notes.value = paragraphs(map(readable, notes), "note")
        self._read.layout.display = None if self._notes.value else "none"

    def _show_explorer(self) -> None:
        self.children = [self._bar, self.explorer]

    def _show_screen(self) -> None:
        for box in self._reopening.children[:1]:
            box.stop()
        self._reopening.children, self._choices.layout.display = [], None
        self._recent.refresh()
        self._own.refresh()
        self.children = [self._screen]

    def __repr__(self) -> str:
        explorer = getattr(self, "explorer", None)
        return repr(explorer) if explorer else "meg_nb's start screen. Run it to make it live."
