"""Finds the damage in a MAT file of version 5 to 7 on which SciPy's reader would crash."""

import math
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from meg_nb.support.file_errors import FileError

_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # how the header of 128 bytes ends
_MATRIX, _COMPRESSED = 14, 15
_VALUES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types that hold numbers or text
_SPARSE, _OPAQUE, _COMPLEX = 5, 17, 0x800
# By a matrix's class, the elements of values that follow its flags, dimensions and name.
_PARTS = {1: 0, 2: 2, 3: 3, _SPARSE: 3, 16: 0, _OPAQUE: 1}
_MOST_EMPTY = 1_000_000


def _unpacks(file: BinaryIO, size: int) -> bool:
    """Compressed data carry a checksum, which SciPy meets only after it has parsed them."""
    stream = zlib.decompressobj()
    try:
        while size and (block := file.read(min(size, 2**16))):
            stream.decompress(block)
            size -= len(block)
    except zlib.error:
        return False
    return not size


def _is_in_order(file: BinaryIO, end: int, order: str) -> bool:
    """Walks a variable as SciPy does, which trusts the elements' types and not their nesting."""
    owed, has_dimensions = 0, False
    while file.tell() + 8 <= end:
        kind, size = struct.unpack(f"{order}II", file.read(8))
        if kind >> 16:  # a small element, which is all in its tag
            kind, size = kind & 0xFFFF, 0
        start = file.tell()
        if kind == _MATRIX and not owed:
            if size:
                (flags,) = struct.unpack(f"{order}8xI4x", file.read(16))
                owed = 2 + _PARTS.get(flags & 0xFF, 1)
                owed += bool(flags & _COMPLEX) and flags & 0xFF >= _SPARSE
                has_dimensions = flags & 0xFF not in (_SPARSE, _OPAQUE)
            continue
        if kind not in _VALUES or start + size > end + 8:
            return False
        if has_dimensions:
            count = min(size // 4, 32)
            dimensions = struct.unpack(f"{order}{count}I", file.read(4 * count))
            if math.prod(dimensions) > end - start + _MOST_EMPTY:
                return False
        owed, has_dimensions = max(owed - 1, 0), False
        file.seek(start + size + -size % 8)
    return not owed


def check_mat(path: Path, unpack: bool = True) -> None:
    """Without `unpack` it is quick, and passes over what is compressed."""
    with path.open("rb") as file:
        order, length = _ORDERS.get(file.read(128)[124:]), path.stat().st_size
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            if (end := file.tell() + size) > length + 8 or kind not in (_MATRIX, _COMPRESSED):
                sound = False
            elif kind == _COMPRESSED:
                sound = not unpack or _unpacks(file, size)
            else:
                file.seek(-8, 1)
                sound = _is_in_order(file, min(end, length), order)
            if not sound:
                raise FileError(f"{path} is damaged or cut short. Copy or export it again.")
            file.seek(end)
