"""A recording inside a BIDS tree: the very file that was named, with what its sidecars add."""

from functools import partial
from pathlib import Path

import mne

from meg_nb.io.bids.names import entities, recording_of
from meg_nb.io.bids.sidecars import from_bids
from meg_nb.io.readers import bti, ctf, eeg, fif, kit
from meg_nb.io.readers.aliases import only_run, visible
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError


def is_in_bids(path: Path) -> bool:
    return recording_of(path) is not None


def read_bids(path: Path) -> Recording | list[Recording]:
    named = recording_of(path) or path
    convert = partial(from_bids, named)
    if fif.is_fif(path):
        # A link's later parts lie beside its target, unless each part has a link of its own.
        return fif.read_fif(path if "split" in entities(path) else path.resolve(), convert)
    if eeg.is_eeglab(path):
        return eeg.read_eeglab(path, convert)
    if eeg.is_brainvision(path):
        return eeg.read_brainvision(path, convert)
    if ctf.is_ctf(path):
        return ctf.read_ctf(path, convert)
    if kit.is_kit(path):
        return kit.read_kit(path, convert)
    if path.is_dir() or bti.is_bti(path):
        files = [*visible(path, "*[ce],rf*"), *visible(path, "0")] if path.is_dir() else [path]
        if not files:
            raise FileError(f"The folder {path} holds no CTF or BTi/4D recording. Name a file.")
        data = only_run(files)
        return convert(bti.open_bti(data), bti.open_bti(data, rename=False).ch_names)
    return convert(mne.io.read_raw(path))
