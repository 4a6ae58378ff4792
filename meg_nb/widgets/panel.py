"""What all panels share: drawing only when needed, a busy sign, and errors as sentences."""

from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files
from typing import Any

import ipywidgets as w
import numpy as np

from meg_nb.support.checks import MegWarning
from meg_nb.widgets.analysis import Analysis, collecting_warnings

BUSY = '<span class="meg-busy">Working…</span>'
# What a setting can cause. Anything else is a bug, and is raised.
REFUSALS = (ValueError, MemoryError, OSError, np.linalg.LinAlgError)


def style_sheet() -> w.Widget:
    css = (files("meg_nb.widgets") / "theme.css").read_text(encoding="utf-8")
    return w.HTML(f"<style>{css}</style>", layout={"display": "none"})


def paragraphs(texts: Iterable[str], kind: str) -> str:
    return "".join(f'<p class="meg-{kind}">{escape(text)}</p>' for text in dict.fromkeys(texts))


class Guarded(w.VBox):
    """A box whose work shows a busy sign, and whose failure marks its content as stale."""

    def __init__(self) -> None:
        super().__init__()
        self.status = w.HTML().add_class("meg-status")
        self.error, self.notes = w.HTML(), w.HTML()
        self.content = w.VBox().add_class("meg-content")
        self.problem: str | None = None
        self._drew = False

    def arrange(self, controls: Iterable[w.Widget], content: Iterable[w.Widget]) -> None:
        self.content.children = list(content)
        self.children = [*controls, self.status, self.error, self.content, self.notes]

    def attempt(
        self, work: Callable[[], list[str] | None], busy: bool = True, draws: bool = True
    ) -> None:
        """`work` may return notes to show. A failed action that draws nothing stales nothing."""
        if busy:
            self.status.value = BUSY
        try:
            with collecting_warnings() as caught:
                notes = work()
        except REFUSALS as error:
            stale = draws and self._drew
            suffix = " What is shown is stale: it is from the last settings that worked."
            self.error.value = paragraphs([str(error) + suffix * stale], "error")
            if draws:
                self.problem = str(error)
                self.add_class("meg-stale")
        else:
            warned = [str(one.message) for one in caught if one.category is MegWarning]
            if notes is not None or warned:
                self.notes.value = paragraphs([*(notes or []), *warned], "note")
            if draws:
                self._drew, self.problem = True, None
                self.remove_class("meg-stale")
            if self.problem is None:
                self.error.value = ""
        finally:
            self.status.value = ""


class Panel(Guarded):
    """Draws when it is visible and a trait that it watches has changed."""

    computes: tuple[str, ...] = ()
    displays: tuple[str, ...] = ()

    def __init__(self, analysis: Analysis) -> None:
        super().__init__()
        self.analysis, self.state = analysis, analysis.state
        self.showing = False
        self._computed: Any = None
        self._displayed: Any = None
        self.build()
        self.state.observe(self.refresh, [*self.computes, *self.displays])

    def build(self) -> None:
        """Make the controls and empty figures, and `arrange` them."""
        raise NotImplementedError

    def draw(self) -> list[str] | None:
        raise NotImplementedError

    def set_showing(self, showing: bool) -> None:
        self.showing = showing
        self.refresh()

    def refresh(self, _: Any = None) -> None:
        computed, displayed = self.state._key(self.computes), self.state._key(self.displays)
        if not self.showing or (computed, displayed) == (self._computed, self._displayed):
            return
        heavy = computed != self._computed
        self._computed, self._displayed = computed, displayed
        self.attempt(self.draw, busy=heavy)
