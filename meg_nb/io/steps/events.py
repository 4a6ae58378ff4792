"""Events from a trigger channel, annotations, a file or an array."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from meg_nb.covariance.trial_faults import ONE_MOMENT
from meg_nb.io.recording import Events, Recording, Timeline
from meg_nb.io.steps.triggers import trigger_events
from meg_nb.io.tables.columns import read_events_table
from meg_nb.support.checks import Array, listing
from meg_nb.support.file_errors import reading
from meg_nb.support.wording import worded

_FEWEST_GAPS = 9


def timeline_of(recording: Recording) -> Timeline:
    if recording.timeline is None or recording.data.shape[2] > 1:
        raise ValueError(
            "events apply to continuous records, and these data are cut into trials "
            "already. Leave them out, and select with ds.sel."
        )
    return recording.timeline


def in_samples(times: Array, onsets: Array, labels: list[str]) -> Events:
    samples = np.interp(onsets, times, np.arange(len(times)), -np.inf, np.inf)
    return samples.clip(-1e12, 1e12).round().astype(int), labels


def find_events(recording: Recording, events: Any, event_id: Any, mask: int | None) -> Events:
    timeline = timeline_of(recording)
    events = os.fspath(events) if isinstance(events, os.PathLike) else events
    if isinstance(events, str) and (events == "trigger" or events in timeline.channels):
        names = timeline.triggers if events == "trigger" else [events]
        if not names:
            raise ValueError(
                "The record has no trigger channel. "
                + worded(
                    "Use events='annotations' or an events file.",
                    page="Choose something else under Events.",
                )
            )
        codes = {} if event_id is None else _names_by_code(event_id)
        named = [int(code) for code in codes if code.isdecimal()]
        lines = (timeline.channels[name]() for name in names)
        found = sorted(
            {e for line in lines for e in trigger_events(line, recording.rate, named, mask)}
        )
        return np.array([onset for onset, _ in found], int), [str(code) for _, code in found]
    if mask is not None:
        raise ValueError("trigger_mask needs events='trigger', or a channel's name.")
    if not isinstance(events, str):
        array = np.asarray(events)
    elif events == "annotations":
        return _annotations(timeline, event_id)
    elif Path(events).suffix.lower() in (".csv", ".tsv") or recording.info is None:
        return in_samples(recording.times, *read_events_table(events))
    elif not Path(events).suffix:
        raise ValueError(
            f"Unknown events {events!r}. Give 'trigger', 'annotations', a channel's name, an "
            "events file or MNE's array of events."
        )
    else:
        import mne

        with reading(events, "an MNE events file") as path:
            array = mne.read_events(path)
    if array.ndim != 2 or array.shape[1] != 3 or array.dtype.kind not in "iu":
        raise ValueError("An array of events must be MNE's: whole numbers, shaped (event, 3).")
    return array[:, 0].astype(int) - timeline.first_sample, [str(code) for code in array[:, 2]]


def _annotations(timeline: Timeline, event_id: Any) -> Events:
    onsets, labels = timeline.annotations
    if event_id is None or not timeline.values:
        return onsets, labels
    asked, pairs = _names_by_code(event_id), zip(labels, timeline.values, strict=True)
    return onsets, [finer if (finer := f"{n}/{value}") in asked else n for n, value in pairs]


def with_named_conditions(recording: Recording, events: Any, event_id: Any) -> Recording:
    """An annotation that `event_id` asks for is no bad span, whatever its name."""
    timeline = recording.timeline
    by_annotations = isinstance(events, str) and events == "annotations"
    if not by_annotations or timeline is None or (marks := timeline.marks) is None:
        return recording
    if event_id is None and marks.doubtful:
        remedy = worded(
            "If they are conditions, list them with the others in event_id.",
            page="If they are conditions, rename them in the file.",
        )
        return recording.doubting(
            f"The annotations {listing(marks.doubtful)} give no trials, since a name that begins "
            f"with 'bad' or 'edge' marks a bad span. {remedy}",
            "left_out",
        )
    if event_id is None or not (named := _names_by_code(event_id).keys() & set(marks.names)):
        return recording
    return replace(recording, timeline=replace(marks.without(named), trials=timeline.trials))


def without_twins(recording: Recording, events: Events, length: int) -> tuple[Recording, Events]:
    """Of events of one condition in one moment, the first. A long train is left as it is."""
    onsets, labels = events[0], np.array(events[1])
    reach = min(ONE_MOMENT * recording.rate, length / 4)
    order = np.lexsort((onsets, labels))
    follows = (np.diff(onsets[order]) < reach) & (labels[order][1:] == labels[order][:-1])
    follows &= onsets[order][1:].clip(0, len(recording.times)) == onsets[order][1:]
    groups = np.split(order, 1 + np.flatnonzero(~follows)) if follows.any() else []
    groups = [group for group in groups if len(group) > 1 and np.ptp(onsets[group]) < reach]
    if not groups:
        return recording, events
    twins = np.concatenate([group[1:] for group in groups])
    delay = np.median([np.ptp(onsets[group]) for group in groups]) / recording.rate
    note = (
        f"{len(twins)} of {len(onsets)} events repeat one of the same condition about "
        f"{1000 * delay:.0f} ms before, as when a stimulus is logged twice, and are left out."
    )
    kept = np.delete(onsets, twins), np.delete(labels, twins).tolist()
    return recording.doubting(note, "left_out"), kept


def timing_doubt(recording: Recording, onsets: Array, length: int) -> str:
    """Whether the events seem to be on another clock than the record. `length` is a trial's."""
    end, rate = len(recording.times), recording.rate
    causes = (
        f"Unless the record was cropped, the events may be counted at another sampling rate than "
        f"its {rate:.6g} Hz, or in another unit; then no trial is at its stimulus."
    )
    if beyond := int((onsets >= end).sum()):
        return (
            f"{beyond} of {len(onsets)} events lie beyond the end of the record, the last at "
            f"{onsets.max() / rate:.4g} s of {end / rate:.4g} s. {causes}"
        )
    if early := int((onsets < 0).sum()):
        return (
            f"{early} of {len(onsets)} events lie before the start of the record. Unless it was "
            "cropped, they may count from its first sample, where MNE's count from the start of "
            "the acquisition; then no trial is at its stimulus."
        )
    gaps = np.diff(np.unique(onsets))
    if len(gaps) >= _FEWEST_GAPS and onsets.max() < end / 2 and np.median(gaps) < length / 2:
        return (
            f"All events lie in the first {onsets.max() / end:.0%} of the record, only "
            f"{1000 * np.median(gaps) / rate:.0f} ms apart. They may be counted at a lower "
            f"sampling rate than its {rate:.6g} Hz; then no trial is at its stimulus."
        )
    return ""


def are_its_own(recording: Recording, events: Any) -> bool:
    """Events from the record itself are on its clock."""
    names = ("trigger", "annotations", *timeline_of(recording).channels)
    return isinstance(events, str) and events in names


def usual_events(recording: Recording) -> str | None:
    """Where a continuous record has its events, if it has any and is not in trials already."""
    timeline = recording.timeline
    if timeline is None or recording.data.shape[2] > 1:
        return None
    if timeline.trials is not None and len(timeline.trials.conditions) > 1:
        return None
    if len(timeline.annotations[0]):
        return "annotations"
    triggered = timeline.triggers and len(find_events(recording, "trigger", None, None)[0])
    return "trigger" if triggered else None


def _names_by_code(event_id: Any) -> dict[str, str]:
    if not isinstance(event_id, Mapping):
        event_id = {code: code for code in np.atleast_1d(event_id)}
    return {str(c): str(name) for name, codes in event_id.items() for c in np.atleast_1d(codes)}


def name_events(events: Events, event_id: Any) -> Events:
    """The events that `event_id` asks for, under the names that it gives them."""
    onsets, labels = events
    if not len(onsets):
        raise ValueError(
            "The record holds no events of that kind, so it has no stimulus to cut around. "
            "Try 'trigger', 'annotations' or an events file, or leave events out."
        )
    names = _names_by_code(list(dict.fromkeys(labels)) if event_id is None else event_id)
    if unknown := [code for code in names if code not in labels]:
        raise ValueError(
            f"event_id asks for {listing(unknown)}, but the record's events are "
            f"{listing(sorted(set(labels)), 30)}. If other bits of a trigger line hide them, "
            "pass trigger_mask=..."
        )
    return onsets[np.isin(labels, list(names))], [names[code] for code in labels if code in names]
