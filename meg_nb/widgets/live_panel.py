"""What all panels share: drawing only when needed, progress and Stop, and errors as sentences."""

import threading
from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files
from typing import Any

import ipywidgets as w
import numpy as np

from meg_nb.support.checks import collecting_warnings, warn
from meg_nb.support.wording import on_page
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.jobs import Job, Lane, Stopped, event_loop
from meg_nb.widgets.kit.scripted_widget import HelpLine

# What a setting can cause. Anything else is a bug, and is raised.
REFUSALS = (ValueError, MemoryError, OSError, np.linalg.LinAlgError)
_STALE = " What is shown is stale: it is from the last settings that worked."
_BRIEF = 0.3  # seconds: work that is done by then is shown at once, even inside a running cell
_TICK = 0.25
_WORTH_INTERRUPTING = 1.5  # seconds; an interrupt also costs what the scanner remembers
# JupyterLab hears widgets in one thread, and runs cells in another.
_DRAWING = threading.RLock()

Notes = list[str] | None


def style_sheet() -> w.Widget:
    css = (files("meg_nb.widgets") / "theme.css").read_text(encoding="utf-8")
    return w.HTML(f"<style>{css}</style>", layout={"display": "none"})


def framed(*children: w.Widget) -> list[w.Widget]:
    """The children of a box of the class "meg-nb": these, with the style and the help line."""
    return [style_sheet(), *children, HelpLine().add_class("meg-help")]


def paragraphs(texts: Iterable[str], kind: str) -> str:
    said = dict.fromkeys(filter(None, map(on_page, texts)))
    return "".join(f'<p class="meg-{kind}">{escape(text)}</p>' for text in said)


def _busy(label: str, job: Job | None = None) -> str:
    seconds = f" {job.seconds:.0f} s" if job and job.seconds >= 2 else ""
    value = "" if job is None or job.progress is None else f' value="{job.progress:.2f}"'
    return f'<span class="meg-busy"><progress{value}></progress>{escape(label)}…{seconds}</span>'


class Guarded(w.VBox):
    """A box whose work shows its progress, and whose failure marks its content as stale."""

    def __init__(self) -> None:
        super().__init__()
        self.status, self.error, self.notes = w.HTML(), w.HTML(), w.HTML()
        self.content = w.VBox().add_class("meg-content")
        self.problem: str | None = None
        self._drew = self._notes_are_of_action = False
        self._jobs: dict[bool, Job] = {}  # by whether it draws: one of each may run
        self._stop_button = controls.button("Stop", "Stop this work.", self.stop)
        self._stop_button.layout.display = "none"
        self._progress_row = w.Box([self.status, self._stop_button]).add_class("meg-status")
        self.add_class("meg-panel")

    def arrange(self, controls: Iterable[w.Widget], content: Iterable[w.Widget]) -> None:
        self.content.children = list(content)
        self.children = [*controls, self._progress_row, self.error, self.content, self.notes]

    def attempt(self, work: Callable[[], Notes], busy: bool = True, draws: bool = True) -> None:
        """`work` may return notes to show. A failed action that draws nothing stales nothing."""
        with _DRAWING:
            if busy and not self._jobs:
                self.status.value = _busy("Working")
            try:
                with collecting_warnings() as warned:
                    notes = work()
            except (*REFUSALS, Stopped) as error:
                self._refuse("Stopped." if isinstance(error, Stopped) else str(error), draws)
            else:
                if notes is not None or warned:
                    self.notes.value = paragraphs([*(notes or []), *warned], "note")
                    self._notes_are_of_action = not draws
                if draws:
                    self._drew, self.problem = True, None
                    self.remove_class("meg-stale")
                if self.problem is None:
                    self.error.value = ""
            finally:
                if not self._jobs:
                    self.status.value = ""

    def _refuse(self, reason: str, draws: bool) -> None:
        self.error.value = paragraphs([reason + _STALE * (draws and self._drew)], "error")
        if self._notes_are_of_action:  # such as "Wrote ...", which would seem to be of this one
            self.notes.value = ""
        if draws:
            self.problem = reason
            self.add_class("meg-stale")

    def run(
        self,
        label: str,
        work: Callable[[Job], Any],
        done: Callable[[Any], Notes],
        *,
        lane: Lane | None = None,
        draws: bool = False,
        patience: float = _BRIEF,
    ) -> None:
        """Do `work` in a thread, with progress and Stop, and then `attempt` `done` on its value.

        It replaces this box's earlier work of the same kind. Work that reports its progress is
        asked to stop, and may return what it has; other work is interrupted.
        """
        lane = lane or Lane()
        job, loop = Job(work, lane), event_loop()

        def use() -> Notes:
            value = job.result()
            for message in job.warnings:
                warn(message)
            return done(value)

        def finish() -> None:
            with _DRAWING:
                if self._jobs.get(draws) is not job:
                    return
                del self._jobs[draws]
                self._stop_button.layout.display = None if self._jobs else "none"
                try:
                    self.attempt(use, busy=False, draws=draws)
                except Exception as error:  # on the loop, nobody else would see it
                    self._refuse(f"This is a fault in meg_nb: {error!r}.", draws)
                    raise
                if draws:
                    self._settled()

        def tick() -> None:
            if loop is None or job.finished.is_set():
                return
            if self._jobs.get(draws) is job:
                self.status.value = _busy("Stopping" if job.stopping else label, job)
                self._stop_button.layout.display = None
                if job.stopping and job.progress is None:
                    job.interrupt()
            elif job.seconds > _WORTH_INTERRUPTING:
                job.interrupt()
            loop.call_later(_TICK, tick)

        with _DRAWING:
            self._drop(draws)
            self._jobs[draws] = job
            if loop is None:
                job.run()
            else:
                patience *= lane.is_idle
                job.start(loop, finish)
                job.finished.wait(patience)
            if job.finished.is_set():
                finish()
            tick()

    def _drop(self, draws: bool) -> None:
        """Nobody waits for that work any more."""
        if job := self._jobs.pop(draws, None):
            job.stopping = True
            self._stop_button.layout.display = None if self._jobs else "none"

    def _settled(self) -> None:
        """Called when work that draws has ended, well or badly."""

    def stop(self) -> None:
        for job in list(self._jobs.values()):
            job.stopping = True
            if job.progress is None:
                job.interrupt()


class Panel(Guarded):
    """Draws when it is visible and a trait that it watches has changed.

    A part of another panel, its `leader`, waits until that has drawn.
    """

    computes: tuple[str, ...] = ()
    displays: tuple[str, ...] = ()
    working = "Working"

    def __init__(self, analysis: Analysis, leader: "Panel | None" = None) -> None:
        super().__init__()
        self.analysis, self.state = analysis, analysis.state
        self.showing = leader is not None
        self._leader = leader
        self._parts: list[Panel] = []
        self._computed: Any = None
        self._displayed: Any = None
        self._again = controls.button("Run again", "Take up the stopped work.", self._run_again)
        self._again.layout.display = "none"
        self._progress_row.children = [*self._progress_row.children, self._again]
        self.build()
        if leader is not None:
            leader._parts.append(self)
        self.state.observe(self.refresh, [*self.computes, *self.displays])

    def build(self) -> None:
        """Make the controls and empty figures, and `arrange` them."""
        raise NotImplementedError

    def prepare(self, analysis: Analysis) -> None:
        """Compute, in a thread, what `draw` will ask the analysis for; it remembers.

        `analysis` has the settings of this moment. Read only those in `computes`, and no widget.
        """

    def draw(self) -> Notes:
        raise NotImplementedError

    def run(
        self,
        label: str,
        work: Callable[[Job], Any],
        done: Callable[[Any], Notes],
        *,
        shared: bool = False,
        **how: Any,
    ) -> None:
        """With `shared`, `work` may use the analysis's `scanner`; else its `for_fitting`."""
        usual = self.analysis.lane if shared else self.analysis.fitting_lane
        how.setdefault("lane", usual)
        super().run(label, work, done, **how)

    def fold(self, title: str, tip: str, part: "Callable[[Analysis, Panel], Panel]") -> w.Widget:
        """Its part is built when it is first opened."""

        def toggled(change: Any) -> None:
            fold.body.children = fold.body.children or [part(self.analysis, self)]
            fold.body.children[0].set_showing(change["new"])

        fold = controls.Fold(title, tip)
        fold.switch.observe(toggled, "value")
        return fold

    def set_showing(self, showing: bool) -> None:
        self.showing = showing
        self.refresh()

    @property
    def is_current(self) -> bool:
        """Whether it is visible, and has drawn what the settings ask for."""
        drawn = self.problem is None and True not in self._jobs
        return self.showing and drawn and self._computed == self.state._key(self.computes)

    def refresh(self, _: Any = None) -> None:
        with _DRAWING:
            if not self.showing or (self._leader is not None and not self._leader.is_current):
                return
            computed, displayed = self.state._key(self.computes), self.state._key(self.displays)
            heavy, light = computed != self._computed, displayed != self._displayed
            self._computed, self._displayed = computed, displayed
            prepares = type(self).prepare is not Panel.prepare
            if prepares and (heavy or (light and self.problem not in (None, "Stopped."))):
                self._prepare()
                return
            if (heavy or light) and not (prepares and (self.problem or True in self._jobs)):
                self.attempt(self.draw, busy=heavy)
            self._settled()

    def _prepare(self) -> None:
        frozen, computed = self.analysis.frozen(), self._computed

        def draw(_: Any) -> Notes:
            if computed == self.state._key(self.computes):
                return self.draw()
            self._computed = None  # the settings moved on while it was hidden
            return None

        self._again.layout.display = "none"
        self.run(self.working, lambda _: self.prepare(frozen), draw, shared=True, draws=True)

    def _settled(self) -> None:
        self._again.layout.display = None if self.problem == "Stopped." else "none"
        for part in self._parts:
            part.refresh()

    def _run_again(self) -> None:
        self._computed = None
        self.refresh()
