"""CTF: a .ds folder."""

from pathlib import Path

import mne

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError


def is_ctf(path: Path) -> bool:
    return path.suffix.lower() in (".meg4", ".res4") or any(path.glob("*.res4"))


def read_ctf(path: Path) -> Recording:
    folder = path if path.is_dir() else path.parent
    header = min(folder.glob("*.res4"), default=None)
    if header is not None and folder.name != f"{header.stem}.ds":
        raise FileError(
            f"The CTF folder {folder.resolve()} was renamed, but its files were not. Name it "
            f"{header.stem}.ds again."
        )
    return from_mne(mne.io.read_raw_ctf(folder, preload=False))
