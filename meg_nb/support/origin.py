"""The call that made a dataset, so that saved work can name it in place of holding the data.

It rides in the dataset's `encoding`, which xarray neither compares nor saves.
"""

import functools
import inspect
import os
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from meg_nb.support.files import PathLike
from meg_nb.support.memo import checksum

Arguments = ParamSpec("Arguments")
_KEY = "meg_nb_origin"
_MOST_FILES = 10_000  # in a folder that is one recording


def in_full(name: PathLike) -> Path:
    """Absolute. A link keeps its own name, by which readers tell the format."""
    path = Path(name).expanduser()
    return path.resolve() if path.name in ("", "..") else path.parent.resolve() / path.name


def files_in(path: Path) -> list[Path]:
    """The file itself, or those of a folder, less the hidden ones that file browsers leave."""
    if not path.is_dir():
        return [path] if path.is_file() else []
    found: list[Path] = []
    for number, (folder, folders, names) in enumerate(os.walk(path)):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found += [Path(folder, name) for name in names if not name.startswith(".")]
        if len(found) + number > _MOST_FILES:
            return []
    return sorted(filter(Path.is_file, found), key=Path.as_posix)


@dataclass(frozen=True)
class File:
    """A file or a folder among the arguments, as it was when it was read."""

    path: Path
    stamps: tuple[tuple[int, int], ...]

    @classmethod
    def at(cls, path: Path) -> "File":
        stats = map(Path.stat, files_in(path))
        return cls(path, tuple((one.st_size, one.st_mtime_ns) for one in stats))

    @property
    def is_unchanged(self) -> bool:
        return bool(self.stamps) and File.at(self.path) == self


def replaced(value: Any, change: Callable[[Any], Any]) -> Any:
    """With `change` applied to all that is not a list, a tuple or a dict."""
    if isinstance(value, Mapping):
        return {key: replaced(one, change) for key, one in value.items()}
    if isinstance(value, list | tuple):
        changed = [replaced(one, change) for one in value]
        return tuple(changed) if isinstance(value, tuple) else changed
    return change(value)


@dataclass(frozen=True, eq=False)
class Origin:
    function: str
    arguments: dict[str, Any]  # plain values, and a `File` for each path
    checksum: int

    @property
    def files(self) -> list[File]:
        values: list[Any] = []
        replaced(self.arguments, values.append)
        return list(dict.fromkeys(one for one in values if isinstance(one, File)))


def _checksum(ds: xr.Dataset) -> int:
    """Of all values, labels and attributes."""
    with np.printoptions(legacy=False, floatmode="unique", threshold=1000, linewidth=75):
        total = zlib.crc32(ascii(sorted(ds.attrs.items(), key=lambda item: str(item[0]))).encode())
    for name in sorted(ds.variables, key=str):
        variable = ds.variables[name]
        about = [name, variable.dims, variable.shape, variable.dtype]
        if variable.chunks is not None:
            about.append(variable.data.name)  # Dask's name for all that made the array
        else:
            values = variable.values
            values = values.astype(str) if values.dtype.kind in "OT" else values
            about.append(checksum(values))
        total = zlib.crc32(ascii(about).encode(), total)
    return total


def _plain(value: Any, is_source: bool) -> Any:
    """Other text is a path only if it looks like one: "trigger" may name a folder by chance."""
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        is_path = is_source or not isinstance(value, str) or bool({*text} & {*"./\\"})
        return File.at(in_full(text)) if is_path and in_full(text).exists() else str(text)
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiubU":
        return value.tolist()
    if isinstance(value, bool | int | float | None):
        return value
    raise TypeError


def traced(function: Callable[Arguments, xr.Dataset]) -> Callable[Arguments, xr.Dataset]:
    """Note the call in the dataset, if its arguments are plain values and paths."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> xr.Dataset:
        ds = function(*args, **kwargs)
        ds.encoding = {key: one for key, one in ds.encoding.items() if key != _KEY}
        given = dict(zip(signature.parameters, args, strict=False)) | kwargs
        given.pop("progress", None)
        if given.get("seed", 0) is not None:  # None draws other data each time
            with suppress(TypeError, OSError, RuntimeError):
                arguments = {
                    name: replaced(value, functools.partial(_plain, is_source=name == "source"))
                    for name, value in given.items()
                }
                ds.encoding[_KEY] = Origin(function.__name__, arguments, _checksum(ds))
        return ds

    return call


def origin_of(ds: xr.Dataset) -> Origin | None:
    """None if the dataset was made in another way, or has been changed since."""
    origin = ds.encoding.get(_KEY)
    return origin if isinstance(origin, Origin) and origin.checksum == _checksum(ds) else None
