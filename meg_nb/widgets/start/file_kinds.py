"""What a file is to the start screen: a recording, or one of the files that go with one."""

import re
from contextlib import suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import mne
import numpy as np

from meg_nb.io.readers.fif import fif_content
from meg_nb.io.readers.formats import read_recordings
from meg_nb.io.steps.events import usual_events
from meg_nb.settings.work.file import ENDING
from meg_nb.support.file_errors import reading


@dataclass(frozen=True)
class Kind:
    label: str
    use: str  # RECORDING, WORK, an argument of `load`, or UNUSED
    names: tuple[str, ...] = ()  # as such files are usually called

    def is_name_of(self, path: Path) -> bool:
        return any(fnmatch(path.name.lower(), pattern) for pattern in self.names)


RECORDING, WORK, UNUSED = "source", "work", ""
_MEG = ("*.fif", "*.fif.gz", "*.ds", "*.meg4", "*.con", "*.sqd", "*.bin", "*.cdt", "[ce],rf*")
_EEG = ("*.edf", "*.bdf", "*.gdf", "*.vhdr", "*.set", "*.cnt", "*.mff")
_MONTAGES = ("*.locs", "*.loc", "*.elc", "*.sfp", "*.elp", "*.bvef", "*.hpts", "*.csd", "*.xyz")
_RECORDING_FOLDERS = (".ds", ".mff")
_ROOM = re.compile(r"empty|(?<![a-z])erm(?![a-z])")
# The first whose names match is a file's kind, unless its content says otherwise.
KINDS = {
    "work": Kind("saved work", WORK, (f"*{ENDING}",)),
    "noise_cov": Kind("a noise covariance", "noise_cov", ("*cov.fif*",)),
    "trans": Kind("a head-to-MRI transform", "trans", ("*trans.fif*",)),
    "bem": Kind("a BEM", "bem", ("*[-_]bem.fif*", "*bem-sol.fif*", "bem.fif*")),
    "mri": Kind("an MRI", "mri", ("*.mgz", "*.mgh", "*.nii", "*.nii.gz")),
    "forward": Kind("a forward solution", "forward", ("*fwd.fif*",)),
    "events": Kind("events", "events", ("*[-_]eve.fif*", "*.eve", "*events.tsv", "*events.csv")),
    "montage": Kind(
        "a montage", "montage", (*_MONTAGES, "*electrodes.tsv", "*[-_]dig.fif", "*montage*")
    ),
    "unused": Kind(
        "not needed here", UNUSED, tuple(f"*[-_]{k}.fif*" for k in ("inv", "proj", "src", "ica"))
    ),
    "part": Kind(
        "part of a recording, and read with it",
        UNUSED,
        ("*.fdt", "*.eeg", "*.vmrk", "*.mrk", "config", "hs_file", "*.cdt.*", "*.res4"),
    ),
    "recording": Kind("a recording", RECORDING, (*_MEG, *_EEG, "*.mat", "*.nc", "*.npz")),
    "empty_room": Kind("an empty room", "noise_cov"),
    "other": Kind("of no known kind", UNUSED),
}
_READ_FIF = {"trans": mne.read_trans, "events": mne.read_events}


def is_plain_folder(path: Path) -> bool:
    with suppress(OSError):
        return path.is_dir() and path.suffix.lower() not in _RECORDING_FOLDERS
    return False


def kind_by_name(path: Path) -> Kind:
    """For listings, since opening every file of a folder is slow on a network."""
    return next((kind for kind in KINDS.values() if kind.is_name_of(path)), KINDS["other"])


def _fif_kind(path: Path) -> str | None:
    content = fif_content(path)
    if content in ("raw", "epochs", "averages"):
        return "recording"
    if content == "other":
        for name, read in _READ_FIF.items():
            with suppress(ValueError), reading(path, name):
                read(path)
                return name
    return None if content == "other" else content


def _is_empty_room(path: Path) -> bool:
    """Continuous MEG whose name says so, or which has neither a head position nor events."""
    if path.suffix.lower() in (".nc", ".npz", ".mat") or fif_content(path) not in (None, "raw"):
        return False
    record = read_recordings(path)[0]
    if record.info is None or not len(mne.pick_types(record.info, meg=True)):
        return False
    position = record.info["dev_head_t"]
    has_no_head = position is None or np.array_equal(position["trans"], np.eye(4))
    return bool(_ROOM.search(path.name.lower())) or (has_no_head and not usual_events(record))


def kind_of(path: Path) -> Kind:
    """By its content where that tells. A file that cannot be read is refused once it is used."""
    kind = kind_by_name(path)
    with suppress(ValueError, OSError, ImportError), reading(path, "a recording"):
        kind = KINDS.get(_fif_kind(path) or "", kind)
        if kind is KINDS["recording"] and _is_empty_room(path):
            return KINDS["empty_room"]
    return kind
