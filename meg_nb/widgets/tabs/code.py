"""The code for the current map, and saving."""

import os
from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path

import ipywidgets as w

from meg_nb.plots.report.document import TITLE, write_report
from meg_nb.settings import recipe
from meg_nb.settings.source_steps import Model
from meg_nb.settings.state import CONTRAST, FIND, MAP
from meg_nb.settings.work import recent
from meg_nb.settings.work.file import ENDING
from meg_nb.settings.work.recording import as_typed
from meg_nb.support.checks import collecting_warnings
from meg_nb.support.files import PathLike
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.jobs import Lane
from meg_nb.widgets.live_panel import Panel

_FOREIGN = (
    " It was saved with another recording, or with this one loaded in another way, so the map will "
    "differ."
)


def _code(analysis: Analysis, model: Model | None) -> str:
    ds, name = analysis.ds, "part" if analysis.preparation() else "ds"
    lines = recipe.code_lines(ds, analysis.state)
    lines += [] if model is None else model.code(name, partial(recipe.preparation, ds))
    if (tested := analysis.tested()) is not None:
        kind, done = (tested.result.attrs[one] for one in ("kind", "permutations"))
        lines.append(recipe.comparison_line(name, analysis.state, kind, done))
    return "\n".join(["import meg_nb as mn", "", *filter(None, [analysis.origin]), *lines, ""])


def code_of(analysis: Analysis) -> str:
    return _code(analysis, analysis.steps.model)


def _write_report(analysis: Analysis, model: Model | None, path: PathLike, title: str) -> None:
    state, ds, maps, notes = analysis.state, analysis.selected, [], []
    if model is None and "leadfield" in ds:
        try:
            with collecting_warnings():  # the report's own scan gives them
                model = Model.found(analysis.located(), state._key(FIND))
        except ValueError as error:
            notes.append(f"Sources could not be looked for. {error}")
    with analysis.testing_lane.lock:  # a test that is running is waited for
        code, tested = _code(analysis, model), analysis.tested()
    options = state._scan_options()
    if state.rhythm is not None or state.over_time:
        maps = [analysis.result()]
        code += f"scan = {options.call('part' if analysis.preparation() else 'ds')}\n"
    if tested is not None:
        maps.append(tested.result)
    ds = ds.assign_attrs(recipe.left_out_by_hand(analysis.ds, state))
    sources = None if model is None else model.sources
    write_report(ds, path, options, code, title, sources, maps, state.atlas, notes)


def report_writer(analysis: Analysis, title: str = TITLE) -> Callable[[PathLike], None]:
    """For this moment's settings and sources; it may be called later, in another thread.

    The report has the scan of the whole window, the Brain tab's map, the sources, which it looks
    for if need be, and the Compare tab's test.
    """
    return partial(_write_report, analysis.frozen(), analysis.steps.model, title=title)


class CodePanel(Panel):
    displays: tuple[str, ...] = (*MAP, "crosshair", "time", "detail", "false_alarm", "_revision")
    displays += (*CONTRAST, "compare", "permutations")

    def build(self) -> None:
        self._code, self._lane = w.HTML(), Lane()
        opened = [path for path in self.analysis.own_files if not recent.is_automatic(path)]
        self._name = w.Text(as_typed(opened[0].with_suffix("")) if opened else "analysis")
        self._pending: Callable[[], None] = lambda: None
        self._replace = controls.button(
            "Replace it", "Write over the file that has this name.", lambda: self._pending()
        )
        self._replace.layout.display = "none"
        self._name.observe(lambda _: setattr(self._replace.layout, "display", "none"), "value")
        actions: dict[str, tuple[str, str, Callable[[Path], None]]] = {
            "Save work": (
                "Write the settings, your sources, the tests and the recording's place to a file.",
                ENDING,
                self._save_work,
            ),
            "Write report": (
                "Write figures, tables and code to one HTML file.",
                ".html",
                self._write_report,
            ),
            "Save settings": (
                "Write only the controls' values, to use them on other recordings.",
                ".json",
                self._save_settings,
            ),
        }
        buttons = [
            controls.button(label, tip, partial(self._press, ending, act), ending == ENDING)
            for label, (tip, ending, act) in actions.items()
        ]
        restore = controls.button(
            "Restore settings",
            "Set the controls from saved settings, as far as they fit this recording.",
            partial(self.attempt, self._restore_settings, draws=False),
        )
        tip = "In the working folder, unless you give another; the ending is added."
        name = controls.styled(self._name, "File name", tip, 220)
        self.arrange([controls.row(name, *buttons, restore, self._replace)], [self._code])
        self.children = [*self.children[:-2], self.notes, self.content]

    def _path(self, ending: str) -> Path:
        self._replace.layout.display = "none"
        name = self._name.value.strip()
        for known in (ENDING, ".html", ".json"):
            name = name.removesuffix(known)
        if not Path(name).name.strip(". ") or name.endswith(("/", os.sep)):
            raise ValueError("Type a name under File name, such as “analysis”.")
        return Path(name + ending).expanduser()

    def _press(self, ending: str, act: Callable[[Path], None], replaces: bool = False) -> None:
        """A file that was neither written nor opened here is replaced only when asked."""
        paths: list[Path] = []

        def check() -> None:
            path = self._path(ending)
            if path.exists() and not replaces and path.resolve() not in self.analysis.own_files:
                self._pending = partial(self._press, ending, act, True)
                self._replace.layout.display = None
                raise FileExistsError(f"{path} exists. Press Replace it, or choose another name.")
            paths.append(path)

        self.attempt(check, busy=False, draws=False)
        for path in paths:
            self.notes.value = ""
            act(path)

    def _wrote(self, path: Path, more: str = "") -> list[str]:
        self.analysis.own_files.add(path.resolve())
        return [f"Wrote {path}, in {path.resolve().parent}. {more}".strip()]

    def _save_work(self, path: Path) -> None:
        writer, work = self.analysis.writer, self.analysis.work()

        def done(_: None) -> list[str]:
            recent.remember(path)
            if (copy := writer.copy_beside(path)) is not None:
                return self._wrote(path, f"The recording is in {copy.name}: keep the two together.")
            return self._wrote(path, "It names the recording's files, and does not hold them.")

        self.run("Saving", lambda _: writer.write(path, work), done, lane=self._lane)

    def _write_report(self, path: Path) -> None:
        write = report_writer(self.analysis)
        self.run("Writing", lambda _: write(path), lambda _: self._wrote(path), lane=self._lane)

    def _save_settings(self, path: Path) -> None:
        def save() -> list[str]:
            self.state.save_settings(path)
            return self._wrote(path, "It holds no sources and no recording; Save work keeps those.")

        self.attempt(save, draws=False)

    def _restore_settings(self) -> list[str]:
        self.state.load_settings(path := self._path(".json"))
        self.analysis.own_files.add(path.resolve())
        return [f"Read {path}.{_FOREIGN * self.analysis.has_foreign_settings}"]

    def draw(self) -> None:
        self._code.value = f"<pre>{escape(code_of(self.analysis))}</pre>"
