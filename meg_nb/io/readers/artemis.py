"""Artemis123: a .bin file, with its .txt header beside it."""

from pathlib import Path

import mne

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording


def read_artemis(path: Path) -> Recording:
    return from_mne(mne.io.read_raw_artemis123(path))
