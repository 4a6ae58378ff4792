"""The results of a batch on disk. Each file says what it was made from, so none can be mistaken."""

import glob
import hashlib
import json
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import xarray as xr

from meg_nb.batch.people import Files, paths_of
from meg_nb.io.bids.names import DATATYPES, entities, recording_of, sidecars
from meg_nb.io.checksum import is_sealed
from meg_nb.io.netcdf import open_saved, save, saved_attrs
from meg_nb.support.checks import listing
from meg_nb.support.file_errors import FileError
from meg_nb.support.files import PathLike

_SCRATCH = "." + "[0-9a-f]" * 32 + ".*"
_ABANDONED_SECONDS = 600
_SIDECARS = ("events.tsv", "channels.tsv", "electrodes.tsv", "positions.tsv", "coordsystem.json")
_LONGEST_NAME = 252  # bytes, before ".nc"
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)  # no file on Windows


def _with_companions(path: Path) -> Iterator[Path]:
    """All that a reader may open: a folder's files, later parts, and BIDS sidecars."""
    yield from (sorted(path.rglob("[!.]*")) if path.is_dir() else [path])
    if not path.parent.is_dir():
        return
    own = entities(path).items() if path.name.startswith("sub-") else None
    for other in sorted(path.parent.iterdir()):
        if own is not None and other.name.startswith("sub-"):
            theirs = {k: v for k, v in entities(other).items() if k not in ("suffix", "split")}
            is_part = "split" in entities(other) and "split" in dict(own)
            if theirs.items() <= own and (is_part or other.suffix in (".tsv", ".json")):
                yield other
        elif other.stem.removeprefix(f"{path.stem}-").isdecimal() and other.suffix == ".fif":
            yield other


def _all_that_is_read(path: Path) -> list[Path]:
    """Also what lies further off: inherited sidecars, and the rest of a vendor's folder."""
    near, recording = list(_with_companions(path)), recording_of(path) or path
    further = [file for name in ("config", "hs_file") if (file := path.parent / name).is_file()]
    if path.parent.suffix == ".ds":
        further += sorted(path.parent.glob("[!.]*"))
    if path.suffix == ".fif":
        further += sorted(path.parent.glob(f"{glob.escape(path.stem)}-[0-9]*.fif"))
    if (datatype := recording.name.split(".")[0].rpartition("_")[2]) in DATATYPES:
        further += [f for end in (*_SIDECARS, f"{datatype}.json") for f in sidecars(recording, end)]
    return near + [file for file in further if file not in near]


def fingerprint(paths: Iterable[Path], layout: Any) -> str:
    """Changes when a file is added or written to, but not when the study's folder is moved."""
    facts = [json.dumps(layout, default=lambda path: path.name)]
    for path in paths:
        with suppress(OSError):  # loading will say what is wrong
            for file in _all_that_is_read(path):
                status = file.stat()
                facts.append(f"{file.name} {status.st_size} {status.st_mtime_ns}")
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


class ResultFolder:
    """Refuses a folder that holds the results of another plan, which would be lost or mixed in."""

    def __init__(
        self,
        folder: PathLike,
        plan: dict[str, Any],
        everyone: dict[str, Files],
        select: dict[str, list[str]],
    ) -> None:
        self.path, self._plan = Path(os.path.normpath(Path(folder).expanduser().absolute())), plan
        self._people = self.path / "people"
        self._inputs: dict[str, str] = {}
        self._places: dict[str, Any] = {}
        self._origins: dict[str, dict[str, Any]] = {}
        self._paths = {label: list(paths_of(files)) for label, files in everyone.items()}
        self._select = {key: sorted(values) for key, values in select.items() if key != "sub"}
        for file in sorted(self._people.glob("[!.]*.nc")):
            with suppress(FileError):  # a damaged result is made again
                attrs = saved_attrs(file) if is_sealed(file) else open_saved(file, False).attrs
                self._check(file, attrs)
                self._origins[file.name] = attrs
                self._inputs[file.name] = attrs["batch_inputs"]
                self._places[file.name] = json.loads(attrs.get("batch_places", "null"))
        self._people.mkdir(parents=True, exist_ok=True)
        for scratch in (*self.path.glob(_SCRATCH), *self._people.glob(_SCRATCH)):
            with suppress(OSError):
                if time.time() - scratch.stat().st_mtime > _ABANDONED_SECONDS:
                    scratch.unlink()

    def _check(self, file: Path, attrs: dict[str, Any]) -> None:
        if "batch_plan" not in attrs:
            raise ValueError(f"{file} is not the result of a batch. Choose another folder.")
        theirs, ours = json.loads(attrs["batch_plan"]), self._plan

        def value(plan: dict[str, Any], name: str) -> str:
            return json.dumps(plan[name], sort_keys=True) if name in plan else "the default"

        changes = [
            f"{name} was {value(theirs, name)} and is now {value(ours, name)}"
            for name in theirs | ours
            if theirs.get(name, ...) != ours.get(name, ...)
        ]
        if changes:
            raise ValueError(
                f"{self.path} holds results of other settings: {'; '.join(changes)}. Choose "
                "another folder, or delete this one."
            )

    def check_same_recordings(self, label: str) -> None:
        """Before a result is made again. Its files may have changed, been added to or deleted."""
        file, paths = self.file_of(label), self._paths[label]
        if not paths or (attrs := self._origins.get(file.name)) is None:
            return
        then, now = attrs["batch_files"], [path.name for path in paths]
        if "batch_paths" in attrs:
            earlier = [Path(os.path.normpath(self.path / path)) for path in attrs["batch_paths"]]
        else:
            earlier = [paths[0].with_name(name) for name in then]
        used = {path.resolve() for path in paths}
        passed_over = [path for path in earlier if path.exists() and path.resolve() not in used]
        reselected = attrs.get("batch_select", self._select) != self._select and then != now
        if passed_over or reselected or not set(now) & set(then):
            was, to = (then, now) if then != now else (earlier, paths)
            raise ValueError(
                f"{file} was made from {listing(was, 2)}, and not from {listing(to, 2)}. Choose "
                "another folder, or delete that result."
            )

    def file_of(self, label: str) -> Path:
        name = quote(label, safe=" ").replace(".", "%2E") or "%"
        if len(name) > _LONGEST_NAME or (os.name == "nt" and _DEVICES.fullmatch(name)):
            name = f"{name[:60]}%{hashlib.sha256(label.encode()).hexdigest()[:16]}"
        return self._people / f"{name}.nc"

    @property
    def places(self) -> Any:
        """Those of the table that was last asked for, if any."""
        tabled = [self._people / name for name, places in self._places.items() if places]
        latest = max(tabled, key=lambda file: file.stat().st_mtime_ns, default=None)
        return latest and self._places[latest.name]

    def has(self, label: str, inputs: str, places: Any) -> bool:
        name = self.file_of(label).name
        return self._inputs.get(name) == inputs and self._places[name] == places

    def keep(self, label: str, inputs: str, result: xr.Dataset) -> None:
        marks = {"batch_plan": json.dumps(self._plan), "batch_inputs": inputs}
        origin = {
            "batch_files": [path.name for path in self._paths[label]],
            "batch_paths": [self._from_here(path) for path in self._paths[label]],
            "batch_select": self._select,
        }
        save(result.assign_attrs(marks | origin), self.file_of(label))

    def _from_here(self, path: Path) -> str:
        """So that a study can be copied together with its results."""
        return os.path.relpath(path, self.path) if path.anchor == self.path.anchor else str(path)
