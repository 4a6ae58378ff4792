"""Work in a thread, so that the kernel goes on hearing the controls.

The work touches no widget. What it returns is handed back on the kernel's own event loop.
"""

import asyncio
import ctypes
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from meg_nb.support.checks import collecting_warnings


class Stopped(BaseException):
    """Raised inside the work, as the kernel's own interrupt is inside a cell."""


def event_loop() -> asyncio.AbstractEventLoop | None:
    """None in a plain script, where there are no controls to keep alive."""
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def _raise_in(thread: int, error: type[BaseException]) -> None:
    """Never withdraw one with NULL: Python 3.11 then hangs under any profiler or debugger."""
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(error))


def _take_late_error() -> None:
    """Python raises an error that was sent to this thread when it next enters a function."""


def _is_importing(thread: int) -> bool:
    frame = sys._current_frames().get(thread)
    while frame is not None and "importlib" not in frame.f_code.co_filename:
        frame = frame.f_back
    return frame is not None


class Lane:
    """Lets one computation at a time use what they share, such as a scanner.

    `forget` drops those things, which an interrupted computation may have left half changed.
    """

    def __init__(self, forget: Callable[[], None] = lambda: None) -> None:
        self.lock, self.forget = threading.RLock(), forget
        self.jobs: list[Job] = []

    @property
    def is_idle(self) -> bool:
        self.jobs = [job for job in self.jobs if not job.finished.is_set()]
        return not self.jobs


class Job:
    """`work` may set `progress`, from 0 to 1, and may return early once `stopping` is set."""

    def __init__(self, work: Callable[["Job"], Any], lane: Lane) -> None:
        self._work, self._lane = work, lane
        self.progress: float | None = None
        self.stopping = False
        self.finished = threading.Event()
        self.warnings: list[str] = []
        self._value: Any = None
        self._error: BaseException | None = None
        self._began: float | None = None
        self._guard = threading.Lock()
        self._interruptible: int | None = None  # the thread, while it is inside `work`

    @property
    def seconds(self) -> float:
        """How long it has worked, not counting the wait for its turn."""
        return 0.0 if self._began is None else time.monotonic() - self._began

    def run(self) -> None:
        """In this thread."""
        try:
            with self._lane.lock, collecting_warnings() as self.warnings:
                self._run_interruptibly()
        except (Exception, Stopped) as error:  # noqa: BLE001  (`result` raises it)
            self._error = error
        finally:
            self.finished.set()

    def _run_interruptibly(self) -> None:
        if self.stopping:
            raise Stopped
        try:
            try:
                self._began, self._interruptible = time.monotonic(), threading.get_ident()
                self._value = self._work(self)
            finally:
                with self._guard:
                    self._interruptible = None
                _take_late_error()
        except (Stopped, KeyboardInterrupt):
            self._lane.forget()
            raise

    def start(self, loop: asyncio.AbstractEventLoop, then: Callable[[], None]) -> None:
        """After the lane's earlier jobs; `then` is called on the loop."""
        earlier = [] if self._lane.is_idle else [job.finished for job in self._lane.jobs]
        self._lane.jobs.append(self)

        def work() -> None:
            for finished in earlier:
                finished.wait()
            self.run()
            with suppress(RuntimeError):  # the kernel has shut down meanwhile
                loop.call_soon_threadsafe(then)

        threading.Thread(target=work, name="meg_nb job", daemon=True).start()

    def interrupt(self) -> None:
        """Takes effect when NumPy next returns. An import is let finish, so call it again."""
        self.stopping = True
        with self._guard:
            thread = self._interruptible
            if thread is not None and not _is_importing(thread):
                self._interruptible = None
                _raise_in(thread, Stopped)

    def result(self) -> Any:
        if self._error is not None:
            raise self._error
        return self._value
