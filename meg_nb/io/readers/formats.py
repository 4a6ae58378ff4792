"""The table of formats, and the choice of a reader for a file."""

import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne

from meg_nb.head.sensors.montages import Montage
from meg_nb.io.electrodes import with_chosen_sensors
from meg_nb.io.readers import bids, bti, ctf, eeg, fieldtrip, fif, fil, kit
from meg_nb.io.readers.aliases import only_run, visible
from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError, naming, reading
from meg_nb.support.wording import worded

Read = Callable[[Path], Recording | list[Recording]]
Recognise = str | Sequence[str] | Callable[[Path], bool]
_CURRY_FILES = ("*.cdt", "*.cdt.*", "*.dap", "*.rs3", "*.cef")


@dataclass(frozen=True)
class Reader:
    read: Read
    files: Recognise
    in_folder: str | None = None  # the data file's pattern, if its folder may be given for it

    def recognises(self, path: Path) -> bool:
        if callable(self.files):
            return self.files(path)
        patterns = [self.files] if isinstance(self.files, str) else self.files
        return any(Path(path.name.lower()).match(pattern.lower()) for pattern in patterns)


# The first that recognises a file reads it.
READERS = {
    "FIL": Reader(fil.read_fil, "*_meg.bin", in_folder="*_meg.bin"),
    "BIDS": Reader(bids.read_bids, bids.is_in_bids),
    "EEGLAB": Reader(eeg.read_eeglab, eeg.is_eeglab),  # its files are MAT files too
    "FieldTrip": Reader(fieldtrip.read_fieldtrip, fieldtrip.is_mat),
    "FIF": Reader(fif.read_fif, fif.is_fif),
    "CTF": Reader(ctf.read_ctf, ctf.is_ctf),
    "KIT": Reader(kit.read_kit, kit.is_kit),
    "Artemis123": Reader(lambda path: from_mne(mne.io.read_raw_artemis123(path)), "*.bin"),
    "BTi/4D": Reader(bti.read_bti, bti.is_bti, in_folder="*[ce],rf*"),
    "CURRY": Reader(lambda path: from_mne(mne.io.read_raw_curry(path)), _CURRY_FILES),
    "EDF": Reader(lambda path: from_mne(mne.io.read_raw_edf(path)), "*.edf"),
    "BDF": Reader(lambda path: from_mne(mne.io.read_raw_bdf(path)), "*.bdf"),
    "BrainVision": Reader(eeg.read_brainvision, eeg.is_brainvision),
    "EGI": Reader(eeg.read_egi, ("*.mff", "*.raw")),
}


def register_reader(name: str, read: Read) -> None:
    """For files whose names match the pattern `name`. It is tried before the known formats."""
    others = {key: reader for key, reader in READERS.items() if key != name}
    READERS.clear()
    READERS.update({name: Reader(read, name)} | others)


def read_recordings(
    source: Any, sensors: str = "auto", montage: Montage | None = None
) -> list[Recording]:
    """A file of several averages gives one recording each."""
    found = _read_any(source)
    with naming(source) if isinstance(source, str | os.PathLike) else nullcontext():
        return [with_chosen_sensors(recording, sensors, montage) for recording in found]


def _read_any(source: Any) -> list[Recording]:
    if isinstance(source, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        return [from_mne(source).noting("file_format", f"MNE's {type(source).__name__}")]
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Cannot load {type(source).__name__}. Give a path, or an MNE Raw, Epochs or "
            "Evoked. Plain arrays go to mn.from_arrays."
        )
    with reading(source, "an MEG recording") as path:
        return _read(path)


def _read(path: Path) -> list[Recording]:
    for name, reader in READERS.items():
        if reader.recognises(path):
            found = reader.read(path)
            recordings = found if isinstance(found, list) else [found]
            return [one.noting("file_format", name) for one in recordings]
    if path.is_dir():
        patterns = {name: one.in_folder for name, one in READERS.items() if one.in_folder}
        for pattern in patterns.values():
            if files := visible(path, pattern):
                return _read(only_run(files))
        raise FileError(
            f"The folder {path} holds no CTF, {' or '.join(patterns)} recording. Name a file."
        )
    if path.suffix.lower() in (".npz", ".csv", ".tsv"):
        raise FileError(f"{path} holds plain arrays. Load it alone, or with mn.from_files.")
    try:
        return [from_mne(mne.io.read_raw(path))]  # whatever else MNE knows
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
    raise FileError(
        f"{path} is not a recording in a known format: {', '.join(READERS)}. "
        + worded(
            "If MNE can read it, pass the object that MNE returns.",
            page="Export it in one of these.",
        )
    )
