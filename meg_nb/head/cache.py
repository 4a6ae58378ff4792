"""Arrays kept on disk under a digest of all that they were computed from."""

import zipfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from meg_nb.support.checks import Array
from meg_nb.support.files import cache_folder, replacing
from meg_nb.support.memo import digest

_REVISION = 1  # raise it when a cached computation changes
_MOST_BYTES = 2e9


def cached(
    kind: str, inputs: Iterable[object], compute: Callable[[], dict[str, Array]]
) -> dict[str, Array]:
    """A damaged entry is computed again, and a cache that cannot be written is done without."""
    path = cache_folder() / "arrays" / f"{kind}-{digest(_REVISION, *inputs)[:32]}.npz"
    with (
        suppress(OSError, ValueError, EOFError, zipfile.BadZipFile),
        path.open("rb") as file,
        np.load(file) as stored,
    ):
        return dict(stored)
    arrays = compute()
    if sum(array.nbytes for array in arrays.values()) < _MOST_BYTES / 4:
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as scratch:
                np.savez(scratch, allow_pickle=False, **arrays)
            _trim(path.parent)
    return arrays


def _trim(folder: Path) -> None:
    total = 0
    for path in sorted(folder.glob("*-*.npz"), key=lambda entry: -entry.stat().st_mtime):
        total += path.stat().st_size
        if total > _MOST_BYTES:
            path.unlink()
