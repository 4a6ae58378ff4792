"""The file of saved work: a zip archive of one JSON text, and of the arrays that it names."""

import json
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from meg_nb.support.file_errors import FileError
from meg_nb.support.files import PathLike, replacing
from meg_nb.support.memo import digest

FORMAT = 1
ENDING = ".megwork"
_VERSION, _TEXT = "meg_nb_work", "work.json"
_TAGS = ("$array", "$tuple", "$dict", "$float")
_DTYPE = re.compile(r"\|[biu]1|<[fiu][248]|<c(8|16)|<U\d{1,4}")
# Unpacked bytes. They bound what a hostile file can cost.
_LONGEST_TEXT, _LARGEST = 50_000_000, 1_000_000_000


def is_work_file(name: PathLike) -> bool:
    return Path(name).suffix.lower() == ENDING


def _encoded(value: Any, arrays: dict[str, bytes]) -> Any:
    """An object whose one key begins with $ stands for what JSON lacks."""
    if isinstance(value, np.ndarray):
        value = value.astype(str) if value.dtype.kind in "OT" else value
        value = value.astype(value.dtype.newbyteorder("<"), copy=False)
        if not _DTYPE.fullmatch(value.dtype.str):
            raise ValueError(f"An array of {value.dtype} cannot be saved with the work.")
        arrays[name := f"arrays/{digest(value)[:16]}"] = value.tobytes()
        return {"$array": [name, value.dtype.str, value.shape]}
    if isinstance(value, list | tuple):
        members = [_encoded(one, arrays) for one in value]
        return {"$tuple": members} if isinstance(value, tuple) else members
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key not in _TAGS for key in value):
            return {key: _encoded(one, arrays) for key, one in value.items()}
        return {"$dict": [_encoded(list(pair), arrays) for pair in value.items()]}
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return {"$float": str(value)}
    if not isinstance(value, str | int | float | None):
        raise ValueError(f"A value of type {type(value).__name__} cannot be saved with the work.")
    return value


def _decoded(value: Any, arrays: Mapping[str, bytes]) -> Any:
    if isinstance(value, list):
        return [_decoded(one, arrays) for one in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        name, dtype, shape = value["$array"]
        if not _DTYPE.fullmatch(dtype):
            raise ValueError("an array of an unknown type")
        return np.frombuffer(arrays[name], dtype).reshape(shape)
    for key, kind in (("$tuple", tuple), ("$dict", dict), ("$float", float)):
        if key in value:
            return kind(_decoded(value[key], arrays))
    return {key: _decoded(one, arrays) for key, one in value.items()}


def write(path: Path, content: dict[str, Any]) -> None:
    arrays: dict[str, bytes] = {}
    text = json.dumps({_VERSION: FORMAT} | _encoded(content, arrays)).encode()
    if len(text) > _LONGEST_TEXT or len(text) + sum(map(len, arrays.values())) > _LARGEST:
        raise ValueError("The work is too large to save. Use a coarser grid, or fewer steps.")
    with (
        replacing(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, member in ({_TEXT: text} | arrays).items():
            archive.writestr(name, member)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """For all that takes the file's content apart, and may raise anything if that is wrong."""
    try:
        yield
    except (FileError, PermissionError):
        raise
    except Exception as error:
        raise FileError(
            f"{path} is damaged, or is not work that meg_nb saved. Use another copy of it."
        ) from error


def _member(archive: zipfile.ZipFile, name: str, most: int) -> bytes:
    entry = archive.getinfo(name)
    if entry.file_size > most or entry.compress_type not in (0, zipfile.ZIP_DEFLATED):
        raise ValueError("a member that is too large")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)


def read(path: Path, only: str | None = None) -> dict[str, Any]:
    """All that `write` was given; or `only` one entry, which holds no arrays."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist. Check the name and the working folder.")
    with refusing_damage(path), zipfile.ZipFile(path) as archive:
        content = json.loads(_member(archive, _TEXT, _LONGEST_TEXT))
        if type(version := content.pop(_VERSION)) is not int or version < 1:
            raise ValueError("no version")
        if version > FORMAT:
            raise FileError(f"{path} is from a newer meg_nb. Upgrade meg_nb to open it.")
        if only is not None:
            return dict(_decoded(content[only], {}))
        if sum(entry.file_size for entry in archive.infolist()) > _LARGEST:
            raise ValueError("too large")
        arrays = {n: _member(archive, n, _LARGEST) for n in set(archive.namelist()) - {_TEXT}}
        return dict(_decoded(content, arrays))
