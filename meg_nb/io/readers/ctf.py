"""CTF: a .ds folder of continuous data, trials or averages."""

import re
import struct
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meg_nb.io.readers.aliases import read_renamed, visible
from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.readers.mne_raw import clock_jumps
from meg_nb.io.recording import Recording, StoredTrials
from meg_nb.support.file_errors import FileError

# In the .res4 file: no_trials_avgd at byte 776, no_samples at 1288, and preTrigPts at 1316.
_HEADER = struct.Struct(">776xh510xi24xi")
# Classes of trials that hold no signal: rejected ones, and an average's measures of spread.
_NO_SIGNAL = re.compile(r"bad.*|plus.?minus|std.?(dev|err).*|variance", re.IGNORECASE)


def is_ctf(path: Path) -> bool:
    return path.suffix.lower() in (".meg4", ".res4") or bool(visible(path, "*.res4"))


def read_ctf(path: Path, convert: Callable[[Any], Recording] = from_mne) -> list[Recording]:
    folder = (path if path.is_dir() else path.parent).resolve()
    headers = visible(folder, "*.res4")
    headers = [header for header in headers if header.stem == folder.stem] or headers
    if len(headers) != 1:
        raise FileError(f"{folder} has {len(headers)} .res4 files, where a CTF folder has one.")
    name = f"{headers[0].stem}.ds"
    if folder.name == name and not any(folder.glob("._*")):
        return [_read(folder, convert)]
    # MNE needs the folder named as its files are, and reads no head shape beside a Mac's ._ copy.
    files = {f"{name}/{file.name}": file for file in visible(folder, "*") if file.is_file()}
    return read_renamed(files, lambda scratch: [_read(scratch / name, convert)])


def _read(folder: Path, convert: Callable[[Any], Recording]) -> Recording:
    with (folder / f"{folder.stem}.res4").open("rb") as header:
        n_averaged, length, before = _HEADER.unpack(header.read(_HEADER.size))
    # A clock at zero marks where a run was stopped early, but an average has no true clock.
    raw = mne.io.read_raw_ctf(folder, "ignore" if n_averaged > 0 else "truncate")
    starts, classes = np.arange(0, raw.n_times, length), _classes(folder)
    # A continuous run is stored as trials too: with no time before them, and none between.
    apart = len(starts) > 1 and np.isin(starts[1:], clock_jumps(raw)).all()
    separate = n_averaged > 0 or before > 0 or (before == 0 and apart)
    _mark_bad_spans(raw, folder, length, before, classes)
    if separate:
        raw.annotations.append(starts[1:] / raw.info["sfreq"], 0, "EDGE trial")
    recording = convert(raw)
    if not separate or recording.timeline is None:
        return recording
    labels = [
        "/".join(name for name, members in classes.items() if trial in members)
        for trial in range(len(starts))
    ]
    onsets, markers = recording.timeline.annotations
    for trial, start in enumerate(starts):
        at_trigger = np.array(markers, dtype=str)[np.abs(onsets - start - before) <= 1]
        labels[trial] = labels[trial] or "/".join(dict.fromkeys(at_trigger.tolist()))
    timeline = replace(recording.timeline, trials=StoredTrials(length, before, labels))
    return replace(recording, timeline=timeline, n_averaged=max(n_averaged, 1))


def _classes(folder: Path) -> dict[str, list[int]]:
    """The trials, counted from 0, of each class in ClassFile.cls."""
    file = folder / "ClassFile.cls"
    text = file.read_text(encoding="utf-8", errors="replace") if file.is_file() else ""
    entries = re.findall(r"NAME:\s*\n([^\n]+)\n.*?TRIAL NUMBER([\s+\d]*)", text, re.DOTALL)
    return {name.strip(): [int(trial) for trial in trials.split()] for name, trials in entries}


def _mark_bad_spans(
    raw: Any, folder: Path, length: int, before: int, classes: dict[str, list[int]]
) -> None:
    """MNE skips the classes, and puts every line of bad.segments in the first trial."""
    rate, file = raw.info["sfreq"], folder / "bad.segments"
    if file.is_file():
        misplaced = [bool(re.fullmatch(r"bad_\d+", text)) for text in raw.annotations.description]
        raw.annotations.delete(np.flatnonzero(misplaced))
        for trial, start, stop in np.array(file.read_text().split(), float).reshape(-1, 3):
            onset = ((trial - 1) * length + before) / rate + start  # these trials count from 1
            raw.annotations.append(onset, stop - start, "BAD segment")
    for name in filter(_NO_SIGNAL.fullmatch, classes):
        for trial in classes[name]:
            raw.annotations.append(trial * length / rate, length / rate, "BAD trial")
