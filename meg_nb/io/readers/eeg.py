"""The formats of EEG systems that need more than one call to MNE."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError

Convert = Callable[[Any], Recording]


def is_eeglab(path: Path) -> bool:
    return path.suffix.lower() in (".set", ".fdt")


def read_eeglab(path: Path, convert: Convert = from_mne) -> Recording:
    path = _header(path, ".set")
    try:
        source = _with_seams(mne.io.read_raw_eeglab(path))
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
        source = mne.read_epochs_eeglab(path)
    return convert(source)


def is_brainvision(path: Path) -> bool:
    """Nihon Kohden's files end in .eeg too, and have a .pnt beside them."""
    is_other = any(path.with_suffix(end).exists() for end in (".pnt", ".PNT") if path.suffix)
    return path.suffix.lower() in (".vhdr", ".vmrk", ".eeg") and not is_other


def read_brainvision(path: Path, convert: Convert = from_mne) -> Recording:
    return convert(_with_seams(mne.io.read_raw_brainvision(_header(path, ".vhdr"))))


def read_egi(path: Path) -> list[Recording]:
    if (path / "categories.xml").exists() and b"Average" in (path / "categories.xml").read_bytes():
        return [from_mne(evoked) for evoked in mne.read_evokeds_mff(path)]
    return [from_mne(mne.io.read_raw_egi(path, events_as_annotations=True))]


def _with_seams(raw: Any) -> Any:
    """Where recording paused or a piece was cut out. EEGLAB gives the length of what is gone."""
    notes = raw.annotations
    seams = [name == "boundary" or name.startswith("New Segment") for name in notes.description]
    onsets = notes.onset[seams]
    notes.delete(np.flatnonzero(seams))
    notes.append(onsets, np.zeros(len(onsets)), ["EDGE boundary"] * len(onsets))
    return raw


def _header(path: Path, suffix: str) -> Path:
    """Any of a recording's files may be given for it."""
    if path.suffix.lower() == suffix:
        return path
    if not path.with_suffix(suffix).exists():
        raise FileError(f"{path} needs {path.with_suffix(suffix).name} beside it. Copy that too.")
    return path.with_suffix(suffix)
