"""The start screen: from an example or a file to the explorer, without code."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
from meg_nb.simulation.simulate import simulate
from meg_nb.support.checks import collecting_warnings
from meg_nb.support.files import PathLike
from meg_nb.widgets import controls
from meg_nb.widgets.explorer import Explorer
from meg_nb.widgets.kit.jobs import Lane
from meg_nb.widgets.kit.scripted_widget import Shelf
from meg_nb.widgets.live_panel import REFUSALS, Guarded, framed, paragraphs
from meg_nb.widgets.start.file_chooser import (
    FileChooser,
    is_plain_folder,
    looks_like_recording,
    readable,
)
from meg_nb.widgets.start.load_form import LoadForm, as_argument
from meg_nb.widgets.start.upload import LARGEST, Upload, size_in_words
from meg_nb.widgets.viewers.result_viewer import ResultViewer, is_result

UPLOADS = "uploads"
_OF_RESULTS = set(ResultViewer.class_own_traits()) - set(SETTINGS)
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
    "Two conditions": (
        "Simulated: two auditory sources, and a visual one in the second condition only.",
        'mn.simulate("demo")',
        partial(simulate, "demo"),
    ),
}
# Their conditions are of different senses, so their mean would be no response at all.
_EXAMPLE_SETTINGS = {
    "mn.datasets.auditory_visual()": {"condition": "Right Auditory"},
    "mn.datasets.auditory_visual_raw()": {"condition": "tone/right"},
}
_LIMITS = (
    "If Python runs elsewhere, as on Binder, upload the recording first: up to "
    f"{size_in_words(LARGEST)} at a time, into the folder “{UPLOADS}”. It is then on that "
    "server, so upload no personal data to a public one."
)


def _close(owner: w.Widget) -> None:
    """With every widget that it holds, shown or not: one left open would keep the recording."""
    waiting: list[Any] = [owner]
    seen: dict[int, Any] = {}
    while waiting:
        if id(one := waiting.pop()) in seen:
            continue
        seen[id(one)] = one
        if isinstance(one, list | tuple | dict):
            waiting += one.values() if isinstance(one, dict) else one
        elif isinstance(one, w.Widget) or type(one).__module__.startswith(f"{__package__}."):
            waiting += getattr(one, "__dict__", {}).values()
    for one in seen.values():
        if isinstance(one, w.Widget) and not isinstance(one, Shelf):  # explorers share those
            one.close()


@contextmanager
def _readable_refusals() -> Iterator[None]:
    """A file's name may not be text, and its reader may need a package that is missing."""
    try:
        yield
    except (*REFUSALS, ImportError) as error:
        raise ValueError(readable(error)) from error


class StartScreen(w.VBox):
    """What `explore` returns without a dataset. Once a recording is open, it is in `explorer`."""

    def __init__(self, path: PathLike | None, settings: dict[str, Any]) -> None:
        # So that a bad one is refused now.
        State().settings = {name: settings[name] for name in settings if name not in _OF_RESULTS}
        super().__init__()
        self.explorer: Explorer | ResultViewer | None = None
        self._settings, self._lane = settings, Lane()
        self._form: LoadForm | None = None
        self._examples, self._own = Guarded(), Guarded()
        self._examples.arrange([w.HTML("<h3>Try an example</h3>"), *map(self._row, EXAMPLES)], [])
        self._chooser, self._chosen = FileChooser(self._attempt, self._choose), w.VBox()
        upload = Upload(Path.cwd() / UPLOADS, self._uploaded, self._refuse)
        heading, limits = "<h3>Or open your recording</h3>", f"<p><small>{_LIMITS}</small></p>"
        self._own.arrange(
            [w.HTML(heading), self._chooser, upload, w.HTML(limits), self._chosen], []
        )
        self._open = controls.button(
            "Open", "Load the recording, and explore it.", lambda: self._attempt(self._load), True
        )
        self._back = controls.button("Back", "Return to the open recording.", self._show_explorer)
        self._back.layout.display = "none"
        css = (files("meg_nb.widgets") / "start.css").read_text(encoding="utf-8")
        style = w.HTML(f"<style>{css}</style>", layout={"display": "none"})
        self._screen = w.VBox(framed(style, self._back, self._examples, self._own))
        self._screen.add_class("meg-nb").add_class("meg-start")
        self._title, self._notes = w.HTML(), w.HTML()
        another = controls.button("Open another…", "Go to the start screen.", self._show_screen)
        self._bar = w.VBox([controls.row(another, self._title), self._notes]).add_class("meg-nb")
        self._show_screen()
        self._attempt(partial(self._chooser.show, Path.cwd()))
        if path is not None:
            self._attempt(partial(self._open_at_once, Path(path).expanduser().absolute()))

    def _row(self, name: str) -> w.Widget:
        text, code, make = EXAMPLES[name]
        button = controls.button(name, text, partial(self._make, self._examples, name, code, make))
        return w.HBox([button, w.HTML(escape(text))]).add_class("meg-example")

    def _attempt(self, work: Callable[[], None]) -> None:
        """For brief work on the user's files."""
        self._own.error.value = ""
        try:
            with _readable_refusals(), collecting_warnings():  # loading gives them again
                work()
        except ValueError as error:
            self._refuse(str(error))

    def _refuse(self, sentence: str) -> None:
        self._own.error.value = paragraphs([sentence], "error")

    def _uploaded(self, paths: list[Path]) -> None:
        def choose() -> None:
            self._chooser.show(paths[0].parent)
            likely = [path for path in paths if looks_like_recording(path)] or paths
            # A covariance or an MRI that is uploaded later must not displace its recording.
            if len(likely) == 1 and (self._form is None or looks_like_recording(likely[0])):
                self._chooser.go_to(likely[0])
            elif self._form is not None:
                self._form.suggest(paths)

        self._attempt(choose)

    def _open_at_once(self, path: Path) -> None:
        self._chooser.go_to(path)
        if not is_plain_folder(path) and self._form is not None and not self._form.asks:
            self._load()

    def _choose(self, path: Path) -> None:
        old, self._form, self._chosen.children = self._form, None, []
        if old is not None:
            _close(old)
        self._form = form = LoadForm(path)
        if form.asks:
            form.events.observe(lambda _: self._attempt(form.list_events), "value")
        heading = w.HTML(f"<h3>{escape(form.summary)}</h3>")
        self._chosen.children = [heading, form, controls.row(self._open)]

    def _load(self) -> None:
        assert self._form is not None
        name, arguments = as_argument(self._form.path), self._form.arguments()
        listed = ", ".join([repr(name), *(f"{key}={value!r}" for key, value in arguments.items())])
        make = partial(load, name, progress=False, **arguments)
        self._make(self._own, readable(self._form.path.name), f"mn.load({listed})", make)

    def _make(self, box: Guarded, title: str, code: str, make: Callable[[], xr.Dataset]) -> None:
        def work(_: Any) -> tuple[xr.Dataset, list[str]]:
            with _readable_refusals(), collecting_warnings() as warned:
                return make(), warned

        box.error.value = ""
        box.run("Loading", work, lambda made: self._explore(title, code, *made), lane=self._lane)

    def _view_of(self, ds: xr.Dataset, code: str) -> Explorer | ResultViewer:
        known = ResultViewer.class_own_traits() if is_result(ds) else SETTINGS
        settings = {name: value for name, value in self._settings.items() if name in known}
        if is_result(ds):
            return ResultViewer(ds, **settings)
        explorer = Explorer(ds, **_EXAMPLE_SETTINGS.get(code, {}) | settings)
        explorer._analysis.origin = f"ds = {code}"
        return explorer

    def _explore(self, title: str, code: str, ds: xr.Dataset, warned: list[str]) -> None:
        old, self.explorer = self.explorer, self._view_of(ds, code)
        self._title.value = f"<p><b>{escape(title)}</b></p>"
        self._notes.value = paragraphs(map(readable, warned), "note")
        self._back.layout.display = None
        self._show_explorer()
        if old is not None:
            _close(old)

    def _show_explorer(self) -> None:
        self.children = [self._bar, self.explorer]

    def _show_screen(self) -> None:
        self.children = [self._screen]

    def __repr__(self) -> str:
        explorer = getattr(self, "explorer", None)
        return repr(explorer) if explorer else "meg_nb's start screen. Run it to make it live."
