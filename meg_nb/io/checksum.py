"""The checksum of a saved file. It follows the HDF5 content, where other readers do not look."""

import hashlib
import os
from pathlib import Path
from typing import BinaryIO

from meg_nb.support.file_errors import FileError

HDF5 = b"\x89HDF\r\n\x1a\n"
_MARK = b"\nmeg_nb sha256 "
_LENGTH = len(_MARK) + 64
# By the superblock's version: where it has the size of an address, and its first address.
_SUPERBLOCK = {0: (13, 24), 1: (13, 28), 2: (9, 12), 3: (9, 12)}


def _seal_of(file: BinaryIO, length: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while length and (block := file.read(min(length, 2**20))):
        digest.update(block)
        length -= len(block)
    return _MARK + digest.hexdigest().encode()


def _stated_length(file: BinaryIO) -> int | None:
    """Where the HDF5 content says that it ends."""
    file.seek(0)
    start = file.read(64)
    if len(start) < 64 or not start.startswith(HDF5) or start[8] not in _SUPERBLOCK:
        return None
    width_at, first = _SUPERBLOCK[start[8]]
    width = start[width_at]
    return int.from_bytes(start[first + 2 * width : first + 3 * width], "little")


def seal(path: Path) -> None:
    with path.open("rb+") as file:
        file.write(_seal_of(file, file.seek(0, os.SEEK_END)))


def is_sealed(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _LENGTH, 0))
        return file.read(len(_MARK)) == _MARK


def verify(path: Path) -> None:
    """Before HDF5 sees the file, since some damage sends it into an endless loop.

    A file that ends with its content has no checksum: an earlier release wrote it, or another
    program has changed it.
    """
    with path.open("rb") as file:
        size, stated = path.stat().st_size, _stated_length(file)
        if is_sealed(path):
            sound = _seal_of(file, size - _LENGTH) == file.read()
        else:  # the damage may have hit the checksum itself; netCDF's own padding is longer
            sound = stated is not None and (size == stated or size > stated + _LENGTH)
    if not sound:
        raise FileError(
            f"{path} is damaged or cut short: it is not what was saved. Copy it again, or "
            "compute it anew."
        )
