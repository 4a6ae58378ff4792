"""The FIL's format for OPMs: a _meg.bin file with its tables, alone or in a BIDS tree."""

import json
from pathlib import Path

import mne
import pandas as pd
from mne.io.constants import FIFF

from meg_nb.io.readers.aliases import read_renamed, visible
from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError

_NEEDED = ("meg.json", "channels.tsv")
_OPTIONAL = ("positions.tsv", "coordsystem.json", "events.tsv")


def _sidecar(path: Path, ending: str) -> Path | None:
    """By BIDS's rule: the nearest file whose name's parts are all in the recording's name."""
    parts = set(path.name.split("_")[:-1])
    in_tree = [at for at in path.parents[:4] if (at / "dataset_description.json").exists()]
    for folder in path.parents[: path.parents.index(in_tree[0]) + 1 if in_tree else 1]:
        fitting = [
            file
            for file in visible(folder, f"*_{ending}")
            if set(file.name.split("_")[:-1]) <= parts
        ]
        if fitting:
            return max(fitting, key=lambda file: len(file.name))
    return None


def read_fil(path: Path) -> list[Recording]:
    path = path.absolute()
    found = {end: file for end in _NEEDED + _OPTIONAL if (file := _sidecar(path, end))}
    if missing := [end for end in _NEEDED if end not in found]:
        raise FileError(f"{path} needs its _{missing[0]} file. Copy that beside it.")
    if "coordsystem.json" in found and not _has_landmarks(found["coordsystem.json"]):
        del found["coordsystem.json"]
    stem = path.name.removesuffix("meg.bin")
    beside = {
        end: file for end in _NEEDED + _OPTIONAL if (file := path.with_name(stem + end)).exists()
    }
    if found == beside:
        return [_read(path, found)]
    files = {f"run_{end}": file for end, file in (found | {"meg.bin": path}).items()}
    return read_renamed(files, lambda folder: [_read(folder / "run_meg.bin", found)])


def _has_landmarks(path: Path) -> bool:
    coils = json.loads(path.read_bytes()).get("HeadCoilCoordinates") or {}
    return {"lpa", "nas", "rpa"} <= {name.lower()[:3] for name in coils}


def _read(path: Path, sidecars: dict[str, Path]) -> Recording:
    raw = mne.io.read_raw_fil(path)
    for point in raw.info["dig"] or []:  # MNE has moved them to the head frame, and not said so
        point["coord_frame"] = FIFF.FIFFV_COORD_HEAD
    if "events.tsv" in sidecars:
        table = pd.read_csv(sidecars["events.tsv"], sep="\t", dtype=str, encoding="utf-8-sig")
        table = table.reindex(columns=["onset", "duration", "trial_type", "value"])
        table = table.dropna(subset="onset").astype(object)
        onsets, durations = table[["onset", "duration"]].astype(float).fillna(0).to_numpy().T
        labels = table["trial_type"].where(table["trial_type"].notna(), table["value"])
        names = [label if isinstance(label, str) else "event" for label in labels]
        raw.set_annotations(mne.Annotations(onsets, durations, names))
    return from_mne(raw)
