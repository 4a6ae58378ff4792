"""How saved work names its recording: by the call that made it, and that call's files."""

import hashlib
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from meg_nb import datasets
from meg_nb.io.loading import load
from meg_nb.simulation.simulate import simulate
from meg_nb.support.checks import counted
from meg_nb.support.memo import Memo
from meg_nb.support.origin import File, Origin, files_in, in_full, replaced

# All that a file can have called, with each one's public name.
_MAKERS: dict[str, tuple[str, Callable[..., xr.Dataset]]] = {
    "load": ("load", load),
    "simulate": ("simulate", simulate),
    "auditory_visual": ("datasets.auditory_visual", datasets.auditory_visual),
    "auditory_visual_raw": ("datasets.auditory_visual_raw", datasets.auditory_visual_raw),
}
_LARGE = 500_000_000  # bytes; such a file is not read through if its time of change is the same
_digests: Memo[str] = Memo(32)


def _sha256(file: File) -> str:
    """A folder's is that of its files' digests, in the order of their paths."""

    def compute() -> str:
        parts = []
        for path in files_in(file.path):
            with path.open("rb") as opened:
                parts.append(hashlib.file_digest(opened, "sha256").hexdigest())
        joined = "".join(parts)
        return hashlib.sha256(joined.encode()).hexdigest() if file.path.is_dir() else joined

    return _digests.get((file, file.path.stat().st_ctime_ns), compute)


def _size(file: File) -> int:
    return sum(size for size, _ in file.stamps)


def _modified(file: File) -> int:
    return max((time for _, time in file.stamps), default=0) // 1000


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:  # another drive
        return path.as_posix()


def as_typed(path: Path) -> str:
    """Relative where it lies below the working folder, so that the code can be passed on."""
    return (path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path).as_posix()


@dataclass(eq=False)
class Companion:
    """A file that the work needs. `found` is where it is now, once that is known."""

    path: str  # from the work's folder
    size: int
    modified: int
    sha256: str
    found: Path | None = None
    changed: Path | None = None  # a file of its name, with other content

    @classmethod
    def of(cls, stored: dict[str, Any]) -> "Companion":
        values = [stored[name] for name in ("path", "size", "modified", "sha256")]
        if list(map(type, values)) != [str, int, int, str] or "\0" in stored["path"]:
            raise ValueError("not a file's description")
        return cls(*values)

    @staticmethod
    def described(file: File, folder: Path) -> dict[str, Any]:
        about = {"size": _size(file), "modified": _modified(file), "sha256": _sha256(file)}
        return {"path": _relative(file.path, folder), **about}

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    def is_at(self, path: Path) -> bool:
        try:
            file = File.at(path)
            if not file.stamps or _size(file) != self.size:
                return False
            if self.size > _LARGE and _modified(file) == self.modified:
                _digests.get((file, path.stat().st_ctime_ns), lambda: self.sha256)
            return _sha256(file) == self.sha256
        except OSError:
            return False

    def seek(self, *places: Path) -> None:
        for place in () if self.found else map(in_full, places):
            if self.is_at(place):
                self.found = place
                return
            if self.changed is None and place.exists():
                self.changed = place

    @property
    def trouble(self) -> str:
        if self.changed is not None:
            return f"{as_typed(self.changed)} has changed since the work was saved."
        return f"{self.name} is no longer at {self.path}, as seen from the work's folder."


def described(origin: Origin, folder: Path) -> dict[str, Any]:
    """Among the arguments, {"$file": n} stands for the nth of the files."""
    files = origin.files
    return {
        "function": origin.function,
        "arguments": replaced(
            origin.arguments,
            lambda one: {"$file": files.index(one)} if isinstance(one, File) else one,
        ),
        "files": [Companion.described(file, folder) for file in files],
    }


class Recording:
    """What `described` gave, read back."""

    def __init__(self, stored: dict[str, Any]) -> None:
        self._name, self._make = _MAKERS[stored["function"]]
        self.files = [Companion.of(one) for one in stored["files"]]
        self._arguments = {name: self._linked(one) for name, one in stored["arguments"].items()}
        if not all(map(str.isidentifier, self._arguments)) or len(self.files) > 1000:
            raise ValueError("not a call")
        inspect.signature(self._make).bind(**self._arguments)

    def _linked(self, value: Any) -> Any:
        if isinstance(value, dict):
            if "$file" in value:
                return self.files[value["$file"]]
            return {key: self._linked(one) for key, one in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(self._linked, value))
        return value.tolist() if hasattr(value, "tolist") else value

    def _keywords(self) -> dict[str, Any]:
        def typed(one: Any) -> Any:
            return as_typed(one.found or Path(one.path)) if isinstance(one, Companion) else one

        return dict(replaced(self._arguments, typed))

    @property
    def code(self) -> str:
        keywords = self._keywords()
        first = [repr(keywords.pop(name)) for name in ("source", "scenario") if name in keywords]
        named = [f"{name}={value!r}" for name, value in keywords.items()]
        return f"ds = mn.{self._name}({', '.join([*first, *named])})"

    def make(self) -> xr.Dataset:
        quiet = {} if self._make is simulate else {"progress": False}
        return self._make(**self._keywords() | quiet)


def title_of(origin: Origin) -> str:
    if origin.function == "simulate":
        return f"Simulation “{origin.arguments.get('scenario') or 'demo'}”"
    if origin.function != "load":
        return f"The {'raw ' * origin.function.endswith('raw')}sample recording"
    sources = Origin("", {"source": origin.arguments["source"]}, 0).files
    more = f" and {counted(len(sources) - 1, 'other file')}" * (len(sources) > 1)
    return f"{sources[0].path.name}{more}" if sources else "A recording"
