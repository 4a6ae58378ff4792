"""The places of EEG electrodes, from electrodes.tsv and coordsystem.json."""

import json
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meg_nb.head.geometry import CTF_TO_HEAD, frame_of_landmarks, transform
from meg_nb.head.sensors.names import match_names
from meg_nb.io.units import LENGTHS
from meg_nb.support.text import read_text

_NOSE_ALONG_X = ("ctf", "4dbti", "kityokogawa", "eeglab", "eeglab-hj")


def set_places(source: Any, rows: list[dict[str, str]], table: Path) -> None:
    """They take the place of the file's own."""
    names = [source.ch_names[at] for at in mne.pick_types(source.info, eeg=True, exclude=[])]
    rows = [row for row in rows if all(row[axis] for axis in "xyz")]
    found = match_names(names, [row["name"] for row in rows])
    if not (found >= 0).any():
        return
    file = table.with_name(table.name.replace("electrodes.tsv", "coordsystem.json"))
    system = json.loads(read_text(file)) if file.exists() else {}
    if not isinstance(system, dict):
        raise ValueError(f"{file.name} describes no coordinate system.")
    frame, unit = (str(system.get(f"EEGCoordinate{key}")) for key in ("System", "Units"))
    points = np.array([[float(row[axis]) for axis in "xyz"] for row in rows]) * LENGTHS.get(unit, 1)
    given = system.get("AnatomicalLandmarkCoordinates") or {}
    marks, landmarks = {str(name).upper(): place for name, place in dict(given).items()}, {}
    is_same = system.get("AnatomicalLandmarkCoordinateSystem", frame) == frame
    if is_same and {"LPA", "NAS", "RPA"} <= set(marks):
        scale = LENGTHS.get(str(system.get("AnatomicalLandmarkCoordinateUnits", unit)), 1)
        places = scale * np.array([marks[name] for name in ("LPA", "NAS", "RPA")], dtype=float)
        to_head = frame_of_landmarks(places)
        points = transform(to_head, points)
        landmarks = dict(zip(("lpa", "nasion", "rpa"), transform(to_head, places), strict=True))
    elif frame.casefold() in _NOSE_ALONG_X:
        points = points @ CTF_TO_HEAD.T
    placed = {name: points[at] for name, at in zip(names, found, strict=True) if at >= 0}
    montage = mne.channels.make_dig_montage(placed, coord_frame="head", **landmarks)
    source.set_montage(montage, on_missing="ignore")
