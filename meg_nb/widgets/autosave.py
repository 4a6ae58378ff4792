"""Under `meg-nb explore`, the work saves itself soon after each change."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ipywidgets as w

from meg_nb.settings.work import recent
from meg_nb.settings.work.saving import Work, Writer
from meg_nb.support.origin import File
from meg_nb.widgets.kit.jobs import event_loop
from meg_nb.widgets.live_panel import REFUSALS, paragraphs

_PAUSE = 0.5  # seconds, in which further changes join the first


class Autosave(w.HTML):
    """It shows nothing, unless saving fails."""

    def __init__(self, writer: Writer, work: Callable[[], Work]) -> None:
        super().__init__()
        self._writer, self._work = writer, work
        self._file: File | None = None
        self._is_due = False
        self._unwritten: list[Work] = []
        self._writing = threading.Lock()

    def go_on_with(self, file: File) -> None:
        """Save into the file that the work came from, if that was saved automatically too."""
        if recent.is_automatic(file.path):
            self._file = file

    def changed(self, _: Any = None) -> None:
        if (loop := event_loop()) is not None and not self._is_due:
            self._is_due = True
            loop.call_later(_PAUSE, self._start, loop)

    def _start(self, loop: Any) -> None:
        self._is_due = False
        if self.comm is None:  # closed, for another recording
            return
        self._unwritten.append(self._work())

        def write() -> None:
            message = ""
            try:
                self._write_latest()
            except REFUSALS as error:
                message = f"Your work is not being saved automatically. {error}"
            if not loop.is_closed():
                said = paragraphs(filter(None, [message]), "error")
                loop.call_soon_threadsafe(setattr, self, "value", said)

        threading.Thread(target=write, name="meg_nb autosave").start()

    def _write_latest(self) -> None:
        with self._writing:
            if not (count := len(self._unwritten)):
                return
            work = self._unwritten[count - 1]
            del self._unwritten[:count]
            # If another page has written to the file meanwhile, each keeps its own work.
            is_mine = self._file is not None and self._file.is_unchanged
            path: Path = self._file.path if self._file and is_mine else recent.new_automatic()
            self._writer.write(path, work)
            self._file = File.at(path)
            recent.put_on_screen(path)
