"""CURRY: any of a recording's files."""

from pathlib import Path

import mne

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording


def read_curry(path: Path) -> Recording:
    return from_mne(mne.io.read_raw_curry(path))
