"""The FIL's format for OPMs: a _meg.bin file with its tables, alone or in a BIDS tree."""

import json
from pathlib import Path

import mne
from mne.io.constants import FIFF

from meg_nb.io.bids.names import sidecar
from meg_nb.io.bids.sidecars import from_bids
from meg_nb.io.readers.aliases import read_renamed
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError

_NEEDED = ("meg.json", "channels.tsv")
_OPTIONAL = ("positions.tsv", "coordsystem.json")


def read_fil(path: Path) -> list[Recording]:
    path = path.absolute()
    found = {end: file for end in _NEEDED + _OPTIONAL if (file := sidecar(path, end))}
    if missing := [end for end in _NEEDED if end not in found]:
        raise FileError(f"{path} needs its _{missing[0]} file. Copy that beside it.")
    if "coordsystem.json" in found and not _has_landmarks(found["coordsystem.json"]):
        del found["coordsystem.json"]
    stem = path.name.removesuffix("meg.bin")
    beside = {
        end: file for end in _NEEDED + _OPTIONAL if (file := path.with_name(stem + end)).exists()
    }
    if found == beside:
        return [_read(path, path)]
    files = {f"run_{end}": file for end, file in (found | {"meg.bin": path}).items()}
    return read_renamed(files, lambda folder: [_read(folder / "run_meg.bin", path)])


def _has_landmarks(path: Path) -> bool:
    coils = json.loads(path.read_bytes()).get("HeadCoilCoordinates") or {}
    return {"lpa", "nas", "rpa"} <= {name.lower()[:3] for name in coils}


def _read(path: Path, named: Path) -> Recording:
    raw = mne.io.read_raw_fil(path)
    for point in raw.info["dig"] or []:  # MNE has moved them to the head frame, and not said so
        point["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    return from_bids(named, raw)
