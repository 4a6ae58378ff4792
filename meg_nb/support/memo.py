"""A small bounded cache."""

import hashlib
import threading
import zlib
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import numpy as np

from meg_nb.support.tasks import run_threads

Value = TypeVar("Value")
_BYTES_TO_SPLIT = 8e6
_changing = threading.RLock()  # one for all, so that a Memo can be pickled


def digest(*values: object) -> str:
    """A key that changes whenever one of these arrays or numbers does."""
    summary = hashlib.sha256()
    for value in values:
        array = np.asarray(value)
        array = np.ascontiguousarray(array.astype(str) if array.dtype.kind == "O" else array)
        summary.update(f"{array.dtype}{array.shape}".encode())
        summary.update(array.reshape(-1).view(np.uint8).data)
    return summary.hexdigest()


def checksum(array: np.ndarray) -> int:
    """Of the values as they lie in memory. It notices a change at a third of a digest's cost."""
    if array.nbytes > _BYTES_TO_SPLIT and array.size > 1:
        axis = int(np.argmax(np.abs(array.strides) * (np.array(array.shape) > 1)))
        parts = np.array_split(array, min(array.shape[axis], 8), axis)
        return zlib.crc32(np.array([*run_threads(_checksum, parts)]).tobytes())
    return _checksum(array)


def _checksum(array: np.ndarray) -> int:
    flags: Any = ["external_loop", "buffered", "grow_inner", "zerosize_ok"]
    contiguous: Any = [["readonly", "contig"]]
    # nditer reads a reversed view forwards, and would not tell it from its original.
    total = zlib.crc32(bytes(step < 0 for step in array.strides))
    for block in np.nditer(array, flags, contiguous):
        total = zlib.crc32(np.asarray(block).view(np.uint8).data, total)
    return total


class Memo(Generic[Value]):
    """Remembers the `size` values that were used last."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Value] = {}

    def __len__(self) -> int:
        return len(self._values)

    def clear(self) -> None:
        with _changing:
            self._values.clear()

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        with _changing:
            known = [self._values[key]] if key in self._values else []
        value = known[0] if known else compute()
        with _changing:
            self._values.pop(key, None)
            self._values[key] = value
            while len(self._values) > self._size:
                del self._values[next(iter(self._values))]
        return value
