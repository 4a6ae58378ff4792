"""What the sidecars add to a recording: its events, and its channels' types, bad marks and places.

They add to the file's own marks, and remove none. No other table is read.
"""

import csv
import io
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meg_nb.head.sensors.names import match_names
from meg_nb.io.bids.electrodes import set_places
from meg_nb.io.bids.names import entities, sidecar, sidecars, words
from meg_nb.io.readers.marks import mark_names
from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording
from meg_nb.support.checks import Array, counted, listing
from meg_nb.support.text import read_text

_MISSING = ("", "n/a", "nan")
_TYPES = dict.fromkeys(("EOG", "VEOG", "HEOG"), "eog") | {"TRIG": "stim"}
_TYPES |= {name.upper(): name for name in ("ecg", "eeg", "emg", "ecog", "seeg", "dbs")}
# Words that tell recordings apart. Any other in a name marks a processed copy.
_RECORDED = ("sub", "ses", "task", "acq", "run", "split")
_UNREADABLE = (ValueError, OSError, csv.Error)

Note = tuple[str, str]  # a topic of `attrs`, and a line for it


def read_tsv(path: Path, *needed: str) -> list[dict[str, str]]:
    """Rows by their headings, in lower case. A missing value is empty text."""
    lines = csv.reader(io.StringIO(read_text(path), newline=None), delimiter="\t", strict=True)
    header, *rows = [row for row in lines if "".join(row).strip()] or [[]]
    header = [heading.strip().lower() for heading in header]
    if lacking := [name for name in needed if name not in header]:
        raise ValueError(f"{path.name} has no column {listing(lacking)} between tabs.")
    table = []
    for number, row in enumerate(rows, 1):
        if len(row) < len(header) or any(row[len(header) :]):
            raise ValueError(f"row {number} of {path.name} does not have {len(header)} cells.")
        cells = ["" if cell.strip().lower() in _MISSING else cell.strip() for cell in row]
        table.append(dict(zip(header, cells, strict=False)))
    return table


def described(path: Path) -> dict[str, Any]:
    """The recording's JSON sidecars, merged. One that cannot be read says nothing."""
    merged: dict[str, Any] = {}
    for file in reversed(sidecars(path, f"{entities(path)['suffix'].split('_')[-1]}.json")):
        with suppress(*_UNREADABLE, TypeError, RecursionError):
            merged |= json.loads(read_text(file))
    return merged


def _mark_channels(source: Any, path: Path, vendor_names: Sequence[str]) -> list[Note]:
    if (file := sidecar(path, "channels.tsv")) is None:
        return []
    rows, info = read_tsv(file, "name"), source.info
    names = [row["name"] for row in rows]
    found = match_names(names, info.ch_names)
    found = np.where(found < 0, match_names(names, vendor_names), found)
    types, lost = {}, []
    for row, at in zip(rows, found, strict=True):
        is_bad, kind = row.get("status", "").lower() == "bad", row.get("type", "").upper()
        if at < 0:
            lost += [row["name"]] * is_bad
            continue
        if is_bad and info.ch_names[at] not in info["bads"]:
            info["bads"].append(info.ch_names[at])
        # The file knows its MEG sensors better, and OTHER says nothing.
        if kind not in ("", "OTHER", "HLU") and not kind.startswith("MEG"):
            types[info.ch_names[at]] = _TYPES.get(kind, "misc")
    now = dict(zip(info.ch_names, info.get_channel_types(), strict=True))
    # MNE changes the type of no channel that a projector uses; a wrong one is left out instead.
    projected = {name for one in info["projs"] for name in one["data"]["col_names"]}
    changed = {name: kind for name, kind in types.items() if kind != now[name]}
    info["bads"] += [name for name in changed if name in projected - set(info["bads"])]
    changed = {name: kind for name, kind in changed.items() if name not in projected}
    source.set_channel_types(changed, on_unit_change="ignore")
    # If the table names all that the recording has, those were merely dropped.
    told = f"{file.name} marks {listing(lost)} as bad, but the recording has no such channel."
    return [("doubts", told)] if lost and len(set(found) - {-1}) < len(now) else []


def _place_electrodes(source: Any, path: Path) -> list[Note]:
    """A table may be given in several spaces, any of which will do."""
    for file in sidecars(path, "electrodes.tsv")[:1]:
        set_places(source, read_tsv(file, "name", "x", "y", "z"), file)
    return []


@dataclass(frozen=True, eq=False)
class _Events:
    onsets: Array  # seconds from the first sample
    durations: Array
    labels: list[str]
    values: list[str]


def _read_events(file: Path) -> tuple[_Events, list[Note]]:
    rows = read_tsv(file, "onset")
    columns = ("trial_type", "stim_type", "value")
    column = next((name for name in columns if any(row.get(name) for row in rows)), None)
    usable = [row for row in rows if row["onset"] and (column is None or row[column])]
    try:
        onsets = np.array([float(row["onset"]) for row in usable])
        durations = np.array([float(row.get("duration") or 0) for row in usable])
    except ValueError as error:
        raise ValueError(f"{file.name} has text for an onset or duration ({error}).") from None
    if not np.isfinite([onsets, durations]).all():
        raise ValueError(f"{file.name} has an infinite onset or duration.")
    labels = [row[column] if column else "event" for row in usable]
    events = _Events(onsets, durations, labels, [row.get("value") or "na" for row in usable])
    told = f"{counted(len(rows) - len(usable), 'row')} of {file.name} with no onset or {column}."
    return events, [("left_out", told)] if len(usable) < len(rows) else []


def _start_of_part(raw: Any, path: Path, table: Path) -> float:
    """The seconds of a split recording that lie before this part. Its table counts from there."""
    part = entities(path).get("split", "1")
    if part.lstrip("0") == "1" or "split" in entities(table):
        return 0.0
    first = path.with_name(path.name.replace(f"split-{part}", f"split-{'1'.zfill(len(part))}"))
    if not first.exists():
        raise ValueError(f"{table.name} counts from the start of {first.name}, which is missing.")
    return float(raw.first_time - mne.io.read_raw_fif(first, allow_maxshield="yes").first_time)


def _check_same_course(raw: Any, path: Path, table: Path) -> None:
    """A processed copy takes the original's events only if it has not been cropped."""
    if all(word.split("-")[0] in _RECORDED for word in words(path) - words(table)):
        return
    recorded = [word for word in path.name.split("_")[:-1] if word.split("-")[0] in _RECORDED]
    original = path.with_name("_".join([*recorded, path.name.split("_")[-1]]))
    was, now = described(original).get("RecordingDuration"), raw.n_times / raw.info["sfreq"]
    if isinstance(was, int | float) and abs(was - now) > 0.05:
        raise ValueError(f"{table.name} is for a record of {was:g} s, and this one has {now:g} s.")


def _annotate(raw: Any, path: Path) -> list[Note]:
    """The table's events take the place of the file's. The bad spans of both count."""
    if (file := sidecar(path, "events.tsv")) is None:
        return []
    table, notes = _read_events(file)
    _check_same_course(raw, path, file)
    start, end = _start_of_part(raw, path, file), raw.n_times / raw.info["sfreq"]
    onsets = table.onsets.clip(-1e8, 1e8) - start
    values = [{"bids_value": value} for value in table.values]
    # EEGLAB marks a seam so, with the length of what was cut out.
    is_seam = np.isin(table.labels, "boundary") & (entities(path)["suffix"] == "eeg")
    labels = np.where(is_seam, "EDGE boundary", table.labels)
    added = mne.Annotations(onsets, table.durations.clip(0, 1e8) * ~is_seam, labels, extras=values)
    is_event = ~np.isin(added.description.tolist(), list(mark_names(added)[0]))
    if is_event.any():
        own = raw.annotations
        own.delete(np.flatnonzero(~np.isin(own.description.tolist(), list(mark_names(own)[0]))))
    if beyond := int((added.onset[is_event] >= end).sum()):
        told = (
            f"{beyond} of the {is_event.sum()} events in {file.name} lie beyond the record's "
            f"{end:.4g} s. Unless it was cut short, check that their onsets are in seconds."
        )
        notes.append(("doubts", told))
    # Not by set_annotations, which drops those outside the record without a count.
    raw.annotations.append(
        added.onset + raw.first_time, added.duration, added.description, extras=added.extras
    )
    return notes


def from_bids(path: Path, source: Any, vendor_names: Sequence[str] = ()) -> Recording:
    """As `from_mne`, for what was read from `path`. A faulty sidecar is reported, not fatal."""
    steps = {"bad channels of channels.tsv": partial(_mark_channels, source, path, vendor_names)}
    if entities(path)["suffix"] == "eeg":
        steps["places of electrodes.tsv"] = partial(_place_electrodes, source, path)
    if isinstance(source, mne.io.BaseRaw):
        steps["events and bad spans of events.tsv"] = partial(_annotate, source, path)
    notes = []
    for what, step in steps.items():
        try:
            notes += step()
        except _UNREADABLE as error:
            notes.append(("doubts", f"The {what} are not used for {path.name}: {error}"))
    recording = from_mne(source)
    for topic, text in notes:
        recording = recording.doubting(text) if topic == "doubts" else recording.noting(topic, text)
    return recording
