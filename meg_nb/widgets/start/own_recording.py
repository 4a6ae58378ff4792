"""The part of the start screen that leads from the user's own files to a call of `load`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w

from meg_nb.support.checks import collecting_warnings
from meg_nb.widgets import controls
from meg_nb.widgets.kit.closing import close_all
from meg_nb.widgets.live_panel import REFUSALS, Guarded, paragraphs
from meg_nb.widgets.start.arrivals import Arrivals
from meg_nb.widgets.start.file_chooser import FileChooser, readable
from meg_nb.widgets.start.file_kinds import KINDS, RECORDING, UNUSED, WORK, is_plain_folder, kind_of
from meg_nb.widgets.start.load_form import LoadForm
from meg_nb.widgets.start.upload import LARGEST, Upload, size_in_words

UPLOADS = "uploads"
_LIMITS = (
    "If Python runs elsewhere, as on Binder, upload the recording first: up to "
    f"{size_in_words(LARGEST)} at a time, into the folder “{UPLOADS}”. It is then on that "
    "server, so upload no personal data to a public one."
)


@contextmanager
def readable_refusals() -> Iterator[None]:
    """A file's name may not be text, and its reader may need a package that is missing."""
    try:
        yield
    except (*REFUSALS, ImportError) as error:
        raise ValueError(readable(error)) from error


class OwnRecording(Guarded):
    """`load` gets a recording's path and the keywords chosen for it; `reopen` gets saved work."""

    def __init__(
        self, load: Callable[[Path, dict[str, Any]], None], reopen: Callable[[Path], None]
    ) -> None:
        super().__init__()
        self._load, self._reopen = load, reopen
        self._form: LoadForm | None = None
        self._was_opened = False
        self._waiting: dict[Path, str] = {}  # companions that came before their recording
        self._chooser = FileChooser(self._try, self._picked)
        self._chosen = w.VBox().add_class("meg-chosen")
        self._arrivals = Arrivals(lambda path, use: self._try(partial(self._assign, path, use)))
        upload = Upload(Path.cwd() / UPLOADS, self._uploaded, self._say)
        tip = "Load the recording, and explore it."
        self._open = controls.button("Open", tip, partial(self._try, self._submit), True)
        heading, limits = "<h2>Open your recording</h2>", f"<p><small>{_LIMITS}</small></p>"
        parts = [self._chooser, upload, w.HTML(limits), self._arrivals, self._chosen]
        self.arrange([w.HTML(heading), *parts], [])

    def refresh(self) -> None:
        """Files may have been saved since the folder was listed."""
        self._try(partial(self._chooser.show, self._chooser.folder))

    def open_at_once(self, path: Path) -> None:
        """Unless the file needs the user's choices."""

        def work() -> None:
            self._chooser.go_to(path)
            if not is_plain_folder(path) and self._form is not None and not self._form.asks:
                self._submit()

        self._try(work)

    def _try(self, work: Callable[[], None]) -> None:
        """For brief work on the user's files."""
        self.error.value = ""
        try:
            with readable_refusals(), collecting_warnings():  # loading gives them again
                work()
        except ValueError as error:
            self._say(str(error))
        self._show_uses()

    def _say(self, refusal: str) -> None:
        self.error.value = paragraphs([refusal], "error")

    def _uses(self) -> dict[Path, str]:
        return self._waiting if self._form is None else self._form.uses()

    def _show_uses(self) -> None:
        self._arrivals.follow(self._uses())

    def _uploaded(self, paths: list[Path]) -> None:
        self._try(partial(self._propose, paths))

    def _propose(self, paths: list[Path]) -> None:
        """Nothing that arrives displaces a choice, until that recording has been opened."""
        self._chooser.show(paths[0].parent)
        kinds = self._arrivals.add(paths)
        recordings = [path for path, kind in kinds.items() if kind.use == RECORDING]
        if recordings and self._was_opened:
            self._show_form(None)
        # A covariance comes before an empty room.
        for path in sorted(kinds, key=lambda path: kinds[path] is KINDS["empty_room"]):
            use = kinds[path].use
            fits = self._form is None or self._form.takes(use)
            if use not in (RECORDING, WORK, UNUSED, *self._uses().values()) and fits:
                self._assign(path, use)
        if self._form is not None:
            self._form.suggest(paths)
        elif len(recordings) == 1:
            self._choose(recordings[0])

    def _picked(self, path: Path) -> None:
        """From the chooser, where even an empty room is meant as the recording."""
        kind = kind_of(path)
        if kind is KINDS["empty_room"] or kind.use in (RECORDING, UNUSED):
            self._choose(path)
        elif self._form is None and kind.use != WORK:
            raise ValueError(f"{path.name} is {kind.label}. Choose its recording first.")
        else:
            self._assign(path, kind.use)

    def _assign(self, path: Path, use: str) -> None:
        if use in (RECORDING, WORK):
            (self._choose if use == RECORDING else self._reopen)(path)
            return
        if self._form is not None and self._form.path == path:
            self._waiting = self._uploaded_companions()
            self._show_form(None)
        if self._form is None:
            others = {one: its for one, its in self._waiting.items() if its != use}
            self._waiting = others | {path: use}
        else:
            self._form.use(path, use)

    def _uploaded_companions(self) -> dict[Path, str]:
        uses = self._uses().items()
        return {
            path: use for path, use in uses if path in self._arrivals.menus and use != RECORDING
        }

    def _choose(self, path: Path) -> None:
        """Companions stay, unless they have served another recording: it may be another head."""
        if self._form is not None and self._form.path == path:
            return
        companions = {} if self._was_opened else self._uploaded_companions()
        form = LoadForm(path)
        self._show_form(form)
        self._waiting = {}
        if form.asks:
            form.events.observe(lambda _: self._try(form.list_events), "value")
        form.watch(self._show_uses)
        for companion, use in companions.items():
            if companion != path and form.takes(use):
                form.use(companion, use)

    def _show_form(self, form: LoadForm | None) -> None:
        old, self._form, self._was_opened = self._form, form, False
        self._chosen.children = (
            []
            if form is None
            else [w.HTML(f"<h3>{escape(form.summary)}</h3>"), form, controls.row(self._open)]
        )
        if old is not None:
            close_all(old)

    def _submit(self) -> None:
        assert self._form is not None
        self._load(self._form.path, self._form.arguments())

    def opened(self) -> None:
        """The form's recording is in the explorer now."""
        self._was_opened = self._form is not None
