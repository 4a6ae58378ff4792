"""From saved work to its explorer, asking on the way for files that have moved or changed."""

from collections.abc import Callable, Mapping
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr

from meg_nb.settings.state import SETTINGS
from meg_nb.settings.work import recent
from meg_nb.settings.work.recording import Companion
from meg_nb.settings.work.saving import SavedWork, Work
from meg_nb.support.checks import collecting_warnings
from meg_nb.support.files import PathLike
from meg_nb.support.origin import in_full
from meg_nb.widgets import controls
from meg_nb.widgets.explorer import Explorer
from meg_nb.widgets.live_panel import Guarded, paragraphs

Opened = tuple[xr.Dataset, Work, list[str]]


def explorer_of(saved: SavedWork, opened: Opened, settings: Mapping[str, Any]) -> Explorer:
    ds, work, _ = opened
    return Explorer(ds, _saved=(saved, work), **work.settings | dict(settings))


class Reopening(Guarded):
    """After `start`, it calls `opened` with the explorer, the recording's title and any notes."""

    def __init__(
        self,
        path: PathLike,
        opened: Callable[[Explorer, str, list[str]], None],
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self._path, self._opened = Path(path).expanduser().absolute(), opened
        self._settings = {n: value for n, value in (settings or {}).items() if n in SETTINGS}
        self._saved: SavedWork | None = None
        self._heading = w.HTML("<h3>Opening your work</h3>")
        self._again = controls.button("Try again", "Open the work.", self.start)
        self._again.layout.display = "none"
        self.arrange([self._heading], [])
        self.children = [*self.children, controls.row(self._again)]

    def start(self, look: Callable[[SavedWork], None] = lambda _: None) -> None:
        """`look` may first find files, in the same thread."""

        def work(_: Any) -> Opened | None:
            self._saved = saved = self._saved or SavedWork(self._path)
            look(saved)
            if saved.missing():
                return None
            try:
                with collecting_warnings() as warned:
                    ds, work, notes = saved.open()
            except ImportError as error:  # a reader's package
                raise ValueError(str(error)) from error
            return ds, work, [*notes, *warned]

        self.error.value, self._again.layout.display = "", "none"
        self.run("Loading", work, self._done)

    def _refuse(self, reason: str, draws: bool) -> None:
        super()._refuse(reason, draws)
        self._again.layout.display = "none" if self.content.children else None

    def _done(self, opened: Opened | None) -> None:
        saved = self._saved
        assert saved is not None
        self._heading.value = f"<h3>Your work on {escape(_text(saved.title))}</h3>"
        self.content.children = [self._question(one) for one in saved.files if not one.found]
        if opened is not None:
            recent.remember(self._path)
            notes = list(map(_text, opened[2]))
            self._opened(explorer_of(saved, opened, self._settings), _text(saved.title), notes)

    def _question(self, file: Companion) -> w.Widget:
        tip = "The file, or the folder that it is in. The other files are looked for there too."
        typed = controls.styled(w.Text(), f"Where is {_text(file.name)}?", tip, 420)

        def find() -> None:
            self.start(partial(_find, file, typed.value))

        def accept() -> None:
            file.found = file.changed
            self.start()

        row = [typed, controls.button("Look there", tip, find, primary=True)]
        if file.changed is not None:
            tip = "Go on with the changed file. Sources and tests are then made anew."
            row.append(controls.button("Use it as it is", tip, accept))
        said = w.HTML(paragraphs([_text(file.trouble)], "verdict"))
        return w.VBox([said, controls.row(*row)])


def _text(text: str) -> str:
    """A file's name may hold bytes that are no text, which no widget can send."""
    return text.encode(errors="replace").decode()


def _find(file: Companion, typed: str, saved: SavedWork) -> None:
    path = in_full(typed.strip(' "'))
    if not typed.strip() or not path.exists():
        raise ValueError(f"There is nothing at “{typed}”. Type the file's path, or its folder's.")
    is_folder = path.is_dir() and path.suffix != Path(file.name).suffix
    place = path / file.name if is_folder else path
    file.found = next((one for one in (path, place) if file.is_at(one)), None)
    saved.missing(path, path.parent)
    if file.found is None:
        if not place.exists():
            raise ValueError(f"There is no {_text(file.name)} in {_text(str(path))}.")
        file.changed = place
