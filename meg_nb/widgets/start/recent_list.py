"""The start screen's list of recent work."""

from collections.abc import Callable
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w

from meg_nb.settings.work.recent import Recent, recent_work
from meg_nb.widgets import controls
from meg_nb.widgets.kit.closing import close_all
from meg_nb.widgets.start.file_chooser import readable


class RecentList(w.VBox):
    """It is empty, heading and all, until there is some."""

    children: Any

    def __init__(self, chosen: Callable[[Path], None]) -> None:
        super().__init__()
        self._chosen = chosen
        self.add_class("meg-recent")

    def refresh(self) -> None:
        old, rows = self.children, [self._row(work) for work in recent_work()]
        self.children = [w.HTML("<h2>Go on with your work</h2>"), *rows] if rows else []
        for row in old:
            close_all(row)

    def _row(self, work: Recent) -> w.Widget:
        saved = "saved by itself" if work.is_automatic else f"saved as {work.path.name}"
        about = escape(readable("; ".join(filter(None, [work.about, f"{saved} {work.when}"]))))
        tip = "Open this work as you left it."
        button = controls.button(readable(work.title), tip, partial(self._chosen, work.path))
        return w.HBox([button, w.HTML(about)])
