"""BTi/4D: a data file, with `config` and perhaps `hs_file` beside it."""

from pathlib import Path
from typing import Any

import mne

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording


def is_bti(path: Path) -> bool:
    return path.is_file() and path.with_name("config").is_file()


def open_bti(path: Path, rename: bool = True) -> Any:
    shape, config = path.with_name("hs_file"), path.with_name("config")
    shape_file = shape if shape.exists() else None
    return mne.io.read_raw_bti(path, config, shape_file, rename_channels=rename)


def read_bti(path: Path) -> Recording:
    return from_mne(open_bti(path))
