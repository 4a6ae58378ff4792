"""BTi/4D: a data file, with `config` and perhaps `hs_file` beside it."""

from pathlib import Path

import mne

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording


def is_bti(path: Path) -> bool:
    return path.is_file() and path.with_name("config").is_file()


def read_bti(path: Path) -> Recording:
    shape, config = path.with_name("hs_file"), path.with_name("config")
    return from_mne(mne.io.read_raw_bti(path, config, shape if shape.exists() else None))
