"""The list of uploaded files: what each is, and what it is used as."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w

from meg_nb.support.checks import counted
from meg_nb.widgets import controls
from meg_nb.widgets.start.file_chooser import file_label, visible_entries
from meg_nb.widgets.start.file_kinds import (
    KINDS,
    RECORDING,
    UNUSED,
    WORK,
    Kind,
    is_plain_folder,
    kind_of,
)
from meg_nb.widgets.start.load_form import COMPANIONS

_MOST_MENUS = 40  # a whole study's files are only counted: the chooser leads to them
_TIP = "What this file is used as. It is proposed from the file's content and name."


def _files(paths: list[Path]) -> Iterator[Path]:
    for path in paths:
        yield from _files(visible_entries(path)) if is_plain_folder(path) else [path]


class Arrivals(w.VBox):
    """`assigned` is called with a path and its use, when the user chooses one."""

    children: Any

    def __init__(self, assigned: Callable[[Path, str], None]) -> None:
        super().__init__()
        self._assigned, self._is_following = assigned, False
        self.menus: dict[Path, w.Dropdown] = {}
        self.add_class("meg-arrivals")

    def add(self, paths: list[Path]) -> dict[Path, Kind]:
        files = list(_files(paths))
        kinds = {path: kind_of(path) for path in files[:_MOST_MENUS]}
        rows = [self._row(path, kind) for path, kind in kinds.items()]
        if rest := len(files) - len(kinds):
            rows += [w.HTML(f"<p>And {counted(rest, 'more file')}, in the chooser above.</p>")]
        self.children = [*self.children, *rows]
        return kinds

    def _row(self, path: Path, kind: Kind) -> w.Widget:
        text = w.HTML(f"<b>{escape(file_label(path))}</b>: {escape(kind.label)}")
        if kind is KINDS["part"]:
            return w.HBox([text])
        if kind.use == WORK:
            reopen = partial(self._assigned, path, WORK)
            return w.HBox([text, controls.button("Open work", "Open it as it was left.", reopen)])
        uses = {
            "Not used": UNUSED,
            "Recording": RECORDING,
            "Events": "events",
            "Montage": "montage",
        }
        uses |= {label: name for name, (label, _) in COMPANIONS.items()}
        menu = controls.styled(w.Dropdown(options=list(uses.items())), "Use as", _TIP, 220)
        menu.observe(partial(self._changed, path), "value")
        self.menus[path] = menu
        return w.HBox([text, menu])

    def _changed(self, path: Path, change: Any) -> None:
        if not self._is_following:
            self._assigned(path, change["new"])

    def follow(self, uses: Mapping[Path, str]) -> None:
        self._is_following = True
        try:
            for path, menu in self.menus.items():
                menu.value = uses.get(path, UNUSED)
        finally:
            self._is_following = False
