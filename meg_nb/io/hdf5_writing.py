"""Write a dataset as netCDF-4 so that a full disk is an error, and no more than that."""

import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

_SAMPLES_ONLY = 2**24  # bytes: a longer write is nothing that HDF5 reads back


class _Unfailing(io.FileIO):
    """Once a write has failed, HDF5 cannot close its file, and crashes the process as it ends.

    So it is never told: the error is kept, and what it writes from then on stays in memory.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, content: Any) -> int:
        start, content = self.tell(), memoryview(content).cast("B")
        try:
            while self._error is None and (done := self.tell() - start) < len(content):
                super().write(content[done:])
        except OSError as error:
            self._error = error
        if self._error is not None and len(content) < _SAMPLES_ONLY:
            self._unwritten.append((start, bytes(content)))
        self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        found = super().readinto(view) or 0
        view[found:] = bytes(len(view) - found)
        for at, content in self._unwritten:
            low, high = max(at, start), min(at + len(content), start + len(view))
            if low < high:
                view[low - start : high - start] = content[low - at : high - at]
        self.seek(start + len(view), os.SEEK_SET)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0

    def check(self) -> None:
        if self._error is not None:
            raise self._error


class _Checked:
    """A variable in the file, which takes no more once a write has failed."""

    def __init__(self, target: Any, check: Callable[[], None]) -> None:
        self._target, self._check = target, check

    def __setitem__(self, index: Any, values: Any) -> None:
        self._check()
        self._target[index] = values


class _Writer:
    """xarray hands it each variable's values."""

    def __init__(self, file: _Unfailing) -> None:
        self._file = file

    def add(self, source: Any, target: Any) -> None:
        target = _Checked(target, self._file.check)
        if hasattr(source, "dask"):
            # On threads, since a cluster's workers may not see this machine's disk.
            source.store(target, lock=True, scheduler="threads")
        else:
            target[...] = source


def write_netcdf(ds: xr.Dataset, path: Path) -> None:
    import h5netcdf  # type: ignore[import-untyped]

    with _Unfailing(path) as file:
        try:
            with h5netcdf.File(file, "w") as content:
                store = xr.backends.H5NetCDFStore(content, mode="w")
                ds.dump_to_store(store, writer=_Writer(file))
        finally:
            file.check()
