"""The FIL's format for OPMs: a _meg.bin file, with its tables beside it."""

from pathlib import Path

import mne

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording


def read_fil(path: Path) -> Recording:
    return from_mne(mne.io.read_raw_fil(path))
