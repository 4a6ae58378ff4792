"""All that a user has done with a recording, to a file and back."""

import os
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from meg_nb import __version__, schema
from meg_nb.io.netcdf import save
from meg_nb.settings.comparing import Tested
from meg_nb.settings.fitting import is_like, likeness, understood, what_fits
from meg_nb.settings.source_steps import History
from meg_nb.settings.state import State
from meg_nb.settings.work import file, results
from meg_nb.settings.work.recording import Companion, Recording, described, title_of
from meg_nb.support.checks import counted
from meg_nb.support.file_errors import FileError
from meg_nb.support.files import PathLike
from meg_nb.support.origin import File, Origin, in_full, origin_of

COPY_ENDING = ".recording.nc"
_OTHER_DATA = (
    "The recording does not read as it did when the work was saved, so its sources and tests are "
    "made anew."
)
_CARRY_OVER = " To go on with your own sources, press Carry over in the Sources tab."


@dataclass(frozen=True)
class Work:
    """It shares nothing that changes with the explorer, so another thread may write it."""

    settings: dict[str, Any]
    tab: str
    box_windows: tuple[Any, ...]  # see the explorer's `Analysis`
    histories: list[History]
    tests: dict[Hashable, Tested]

    @property
    def summary(self) -> str:
        own = [one.done[-1] for one in self.histories if one.done[-1].is_edited]
        parts = [f"condition {self.settings['condition']}"] * bool(self.settings["condition"])
        parts += [f"{counted(one.sources.sizes['source'], 'source')} by hand" for one in own[-1:]]
        return ", ".join(parts + [counted(len(self.tests), "test")] * bool(self.tests))


def work_path(name: PathLike) -> Path:
    text = os.fspath(name)
    path = Path(text).expanduser()
    if not path.name.lower().removesuffix(file.ENDING).strip(". ") or text.endswith(("/", os.sep)):
        raise ValueError(f"Give the work a name, such as “analysis”, not {text!r}.")
    return path if file.is_work_file(path) else path.with_name(path.name + file.ENDING)


class Writer:
    """Saves work on one validated recording."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds
        self._copies: dict[Path, File] = {}
        self.title = "A recording"  # of one that no call makes

    @cached_property
    def _origin(self) -> Origin | None:
        return origin_of(self._ds)

    @cached_property
    def _likeness(self) -> dict[str, Any]:
        return likeness(self._ds)

    def copy_beside(self, path: Path) -> Path | None:
        """Where the recording itself goes, if no call makes it from files that are still there."""
        if self._origin is not None and all(one.is_unchanged for one in self._origin.files):
            return None
        return path.with_suffix(COPY_ENDING)

    def write(self, path: Path, work: Work) -> None:
        folder, origin = path.resolve().parent, self._origin
        title = self.title if origin is None else title_of(origin)
        if (copy := self.copy_beside(path.resolve())) is not None:
            if copy not in self._copies or not self._copies[copy].is_unchanged:
                save(self._ds, copy)
                self._copies[copy] = File.at(copy)
            origin = Origin("load", {"source": self._copies[copy]}, 0)
        assert origin is not None
        settings, atlas = work.settings, work.settings["atlas"]
        if atlas is not None:
            names = [atlas] if isinstance(atlas, str) else atlas
            files = [File.at(in_full(name)) for name in names]
            atlas = [Companion.described(one, folder) for one in files if one.stamps]
        content = {
            "about": {"title": title, "summary": work.summary, "version": __version__},
            "recording": described(origin, folder) | {"likeness": self._likeness},
            "settings": {name: one for name, one in settings.items() if name != "atlas"},
            "atlas": atlas or [],
            "tab": work.tab,
            "box_windows": work.box_windows,
            "sources": list(map(results.plain_history, work.histories)),
            "tests": [results.plain_test(*pair) for pair in work.tests.items()],
        }
        file.write(path, content)


class SavedWork:
    """A file of work. Once no file is `missing`, `open` gives the recording and the work."""

    def __init__(self, name: PathLike) -> None:
        self.path = Path(name).expanduser().absolute()
        self.as_read = File.at(self.path)
        self._content = content = file.read(self.path)
        self._folder = self.path.resolve().parent
        with file.refusing_damage(self.path):
            self.title = str(content["about"]["title"])
            self._atlas = [Companion.of(one) for one in content["atlas"][:2]]
            self.recording = Recording(content["recording"])
            self.files = [*self.recording.files, *self._atlas]
            self._settings, self._notes = understood(content["settings"])

    def missing(self, *folders: Path) -> list[Companion]:
        """After a look where each was, in `folders`, beside the work, and in the working one."""
        for one in self.files:
            beside = (*folders, self._folder, Path.cwd())
            with suppress(OSError):  # a path that this system cannot have
                one.seek(self._folder / one.path, *(folder / one.name for folder in beside))
        return [one for one in self.files if one.found is None]

    def settings_for(self, ds: xr.Dataset) -> tuple[dict[str, Any], list[str], bool]:
        """The settings that fit a recording, notes on the rest, and whether it is the work's."""
        atlas = [str(one.found) for one in self._atlas if one.found]
        with file.refusing_damage(self.path):
            is_same = is_like(ds, self._content["recording"]["likeness"])
            named = {"atlas": atlas[0] if len(atlas) == 1 else tuple(atlas) or None}
            settings, notes = what_fits(ds, self._settings | named, is_same)
        return settings, [*self._notes, *notes], is_same

    def _load(self) -> xr.Dataset:
        if missing := self.missing():
            raise FileError(
                f"{self.path.name} cannot be opened. {' '.join(one.trouble for one in missing)} "
                f"Put {'them as they were' if missing[1:] else 'it as it was'} beside the work, or "
                "open the work in a notebook or with `meg-nb explore`, which ask where files are."
            )
        try:
            return schema.validate(self.recording.make())
        except (ValueError, OSError, MemoryError, ImportError):
            raise
        except Exception:
            with file.refusing_damage(self.path):
                raise

    def open(self) -> tuple[xr.Dataset, Work, list[str]]:
        """With notes on what did not come back."""
        ds, content = self._load(), self._content
        settings, notes, is_same = self.settings_for(ds)
        is_same = is_same and not any(one.found == one.changed for one in self.recording.files)
        with file.refusing_damage(self.path):
            histories = [results.history_from(one, ds, is_same) for one in content["sources"]]
            tests = dict(results.test_from(one, ds) for one in content["tests"] if is_same)
            tab = str(content["tab"])
            windows = tuple(State(active=one).active for one in content.get("box_windows", ()))
        if not is_same:
            histories = [one for one in histories if one.done[-1].is_edited]
            notes.insert(0, _OTHER_DATA + _CARRY_OVER * bool(histories))
        return (
            ds,
            Work(settings, tab, windows if len(windows) == 2 else (), histories, tests),
            notes,
        )
