"""A chooser of recordings on the disk of the computer that runs the kernel."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import ipywidgets as w

from meg_nb.widgets import controls
from meg_nb.widgets.start.file_kinds import RECORDING, WORK, is_plain_folder, kind_by_name
from meg_nb.widgets.start.upload import size_in_words

_MOST_ENTRIES = 200


def readable(name: object) -> str:
    """Without the bytes of a file's name that are no text, which no browser could be sent."""
    return os.fsencode(str(name)).decode(errors="replace")


def _can_be_opened(path: Path) -> bool:
    return kind_by_name(path).use in (RECORDING, WORK)


def visible_entries(folder: Path) -> list[Path]:
    try:
        entries = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except PermissionError:
        raise PermissionError(f"You may not read the folder {folder}. Choose another.") from None
    return sorted(entries, key=lambda path: path.name.casefold())


def file_label(path: Path) -> str:
    try:
        size = "" if path.is_dir() else f"  ({size_in_words(path.stat().st_size)})"
    except OSError:  # a link to nowhere
        size = ""
    return readable(path.name) + size


class FileChooser(w.VBox):
    """`attempt` runs work that may be refused; `chosen` gets a recording's path."""

    def __init__(
        self, attempt: Callable[[Callable[[], None]], None], chosen: Callable[[Path], None]
    ) -> None:
        super().__init__()
        self._attempt, self._chosen = attempt, chosen
        self.folder = Path.cwd()
        tip = "Type or paste the path of a folder or a recording, and press Enter."
        self._path = controls.styled(w.Text(continuous_update=False), "Folder or file", tip, 420)
        self._path.observe(self._typed, "value")
        self._everything = w.Checkbox(description="All files", indent=False)
        self._everything.tooltip = "Also list files that are not named as recordings are."
        self._everything.layout.width = "auto"
        self._everything.observe(lambda _: self._visit(self.folder), "value")
        up = controls.button("Up", "Go to the folder above.", self._up)
        self._list, self._remark = w.VBox().add_class("meg-files"), w.Label()
        self.children = [controls.row(self._path, up, self._everything), self._list, self._remark]

    def _up(self) -> None:
        self._visit(self.folder.parent)

    def _visit(self, path: Path) -> None:
        self._attempt(partial(self.go_to, path))

    def _typed(self, change: dict[str, str]) -> None:
        if change["new"] != readable(self.folder):
            self._visit(self.folder / os.path.expanduser(change["new"].strip(' "')))  # noqa: PTH111

    def go_to(self, path: Path) -> None:
        """Enter a folder, or choose a recording."""
        path = Path(os.path.normpath(self.folder / path))
        if not path.exists():
            raise FileNotFoundError(f"{readable(path)} does not exist. Check the name.")
        if is_plain_folder(path):
            self.show(path)
            return
        if path.parent != self.folder:
            self.show(path.parent)
        self._chosen(path)

    def show(self, folder: Path) -> None:
        entries = visible_entries(folder)
        folders = {path: None for path in entries if is_plain_folder(path)}
        others = [path for path in entries if path not in folders]
        listed = [p for p in others if self._everything.value or _can_be_opened(p)]
        self.folder, old = folder, self._list.children
        self._path.value = readable(folder)
        self._list.children = [
            self._entry(path, path in folders) for path in [*listed, *folders][:_MOST_ENTRIES]
        ]
        for button in old:
            for part in (button.layout, button.style, button):
                part.close()
        more = len(listed) + len(folders) - _MOST_ENTRIES
        self._remark.value = (
            f"{more} more are not listed: type the name above."
            if more > 0
            else "No recording in this folder." * (not listed)
        )
        self._remark.layout.display = None if self._remark.value else "none"

    def _entry(self, path: Path, is_folder: bool) -> w.Widget:
        label = readable(path.name) + "/" if is_folder else file_label(path)
        tip = "Open this folder." if is_folder else "Choose this file."
        button = w.Button(description=label, tooltip=tip, icon="folder" if is_folder else "file")
        button.on_click(lambda _: self._visit(path))
        return button
