"""Filter a recording and cut its trials, without holding more of it than is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meg_nb import schema
from meg_nb.io.recording import Events, Recording, Stretch
from meg_nb.io.steps.events import (
    are_its_own,
    find_events,
    name_events,
    timing_doubt,
    with_named_conditions,
    without_twins,
)
from meg_nb.io.steps.storage import Storage
from meg_nb.signal.bands import Band, check_band
from meg_nb.signal.filtering import band_attrs, filter_array, settling_time
from meg_nb.support.checks import Array, check_count
from meg_nb.support.memory import LIMITS, check_memory
from meg_nb.support.wording import worded

DEFAULT_EPOCH = (-0.2, 0.5)
_IN_FULL = Storage()
_SENSORS_AT_ONCE, _SAMPLES_AT_ONCE = 32, 20_000
_ENOUGH_TRIALS = 60  # to learn the noise from; fewer are made up from the record between them
_MOST_BETWEEN = 1.6e7  # values: 128 MB

Piece = tuple[Stretch, Stretch]  # a span, and the good stretch that it lies in


@dataclass(frozen=True, eq=False)
class Cutting:
    events: Any = None
    event_id: Any = None
    epoch: schema.Window | None = None
    band: Band = (None, None)
    trigger_mask: int | None = None

    def __post_init__(self) -> None:
        if self.events is None and (self.event_id is not None or self.epoch is not None):
            raise ValueError("event_id and epoch need events=..., such as 'trigger' or a file.")
        if self.trigger_mask is not None:
            check_count("trigger_mask", self.trigger_mask, 1, 2**32 - 1)
            if self.events is None:
                raise ValueError("trigger_mask needs events='trigger', or a channel's name.")


def events_to_cut(recording: Recording, cutting: Cutting) -> tuple[Recording, Events | None]:
    """With the recording, which notes any doubt about them."""
    if cutting.events is None:
        return recording, None
    recording = with_named_conditions(recording, cutting.events, cutting.event_id)
    events = find_events(recording, cutting.events, cutting.event_id, cutting.trigger_mask)
    events = name_events(events, cutting.event_id)
    return checked_events(recording, events, cutting)


def checked_events(
    recording: Recording, events: Events, cutting: Cutting
) -> tuple[Recording, Events]:
    first, last = _offsets(cutting.epoch, recording.rate)
    if not are_its_own(recording, cutting.events):
        doubt = timing_doubt(recording, events[0], last - first)
        recording = recording.doubting(doubt) if doubt else recording
    return without_twins(recording, events, last - first)


def storage_for(runs: Sequence[tuple[Recording, Events | None]], cutting: Cutting) -> Storage:
    """One for all of a person's runs, which must keep the same times."""
    start, stop = cutting.epoch or DEFAULT_EPOCH
    n_values = sum(
        len(events[0]) * len(run.sensors.names) * ((stop or 0) - (start or 0)) * run.rate
        for run, events in runs
        if events is not None
    )
    bands = (band_attrs(run.attrs, check_band(cutting.band, run.rate)) for run, _ in runs)
    lowpasses = [
        (run.attrs | band).get("lowpass") for (run, _), band in zip(runs, bands, strict=True)
    ]
    return Storage.for_trials(n_values, runs[0][0].rate, lowpasses)


def gaps_for(
    runs: Sequence[tuple[Recording, Events | None]], epoch: schema.Window | None
) -> list[list[Piece]]:
    """For each run, the pieces between its trials to keep, evenly spread over all runs."""
    gaps: list[list[Piece]] = [[] for _ in runs]
    cut = [(at, run, events) for at, (run, events) in enumerate(runs) if events is not None]
    room = _ENOUGH_TRIALS - sum(len(_trials(run, events, epoch)) for _, run, events in cut)
    if room <= 0:
        return gaps
    free = [(at, piece) for at, run, events in cut for piece in _free(run, events, epoch)]
    if free:
        at, ((start, stop), _) = free[0]
        size = (stop - start) * len(runs[at][0].sensors.names)
        count = min(room, len(free), int(_MOST_BETWEEN / size))
        for number in range(count):
            at, piece = free[int((number + 0.5) * len(free) / count)]
            gaps[at].append(piece)
    return gaps


def _offsets(epoch: schema.Window | None, rate: float) -> Stretch:
    start, stop = epoch or DEFAULT_EPOCH
    if start is None or stop is None or not (stop - start) * rate >= 1:
        raise ValueError(
            worded(
                f"epoch must be (start, stop) in seconds, not {epoch}.",
                page="From (ms) and To (ms) leave too short a trial. Move them apart.",
            )
        )
    if max(-start, stop) * rate > LIMITS["samples"]:
        raise ValueError(
            worded(
                f"epoch={epoch} is longer than any record. Give it in seconds.",
                page="From (ms) and To (ms) make a trial longer than any record. Shorten it.",
            )
        )
    return round(start * rate), round(stop * rate) + 1


def _trials(
    recording: Recording, events: Events, epoch: schema.Window | None
) -> list[tuple[Piece, str]]:
    """Those that lie within a good stretch, with their conditions."""
    first, last = _offsets(epoch, recording.rate)
    return [
        (((onset + first, onset + last), stretch), name)
        for onset, name in zip(*events, strict=True)
        for stretch in _stretches(recording)
        if stretch[0] <= onset + first and onset + last <= stretch[1]
    ]


def _free(recording: Recording, events: Events, epoch: schema.Window | None) -> Iterator[Piece]:
    """Trial-length pieces of the good record that touch no trial, not even one left out."""
    first, last = _offsets(epoch, recording.rate)
    onsets, length = np.sort(events[0]), last - first
    for stretch in _stretches(recording):
        starts = np.r_[stretch[0], onsets + last].clip(*stretch)
        stops = np.r_[onsets + first, stretch[1]].clip(*stretch)
        for start, stop in zip(starts, stops, strict=True):
            for at in range(start, stop - length + 1, length):
                yield (at, at + length), stretch


def cut_trials(
    recording: Recording,
    cutting: Cutting,
    name: str,
    events: Events | None = None,
    storage: Storage = _IN_FULL,
    gaps: Sequence[Piece] = (),
) -> Recording:
    """`name` labels trials that have no condition of their own. `events` are `events_to_cut`."""
    band = check_band(cutting.band, recording.rate)
    recording = replace(recording, attrs=recording.attrs | band_attrs(recording.attrs, band))
    if isinstance(recording.data, np.ndarray):
        recording = replace(recording, data=filter_array(recording.data, recording.rate, band))
        if recording.references is not None:
            volts = filter_array(recording.references.data, recording.rate, band)
            recording = _with_references(recording, volts)
        band = (None, None)
    stored = recording.timeline.trials if recording.timeline else None
    if events is not None:
        recording = around_events(recording, events, cutting.epoch, band, storage, gaps)
        recording = storage.noted(recording)
    elif stored is not None and len(stored.conditions) > 1:
        zeros = stored.before + stored.length * np.arange(len(stored.conditions))
        epoch = np.array([0, stored.length - 1]) - stored.before
        start, stop = epoch / recording.rate
        labels = [label or name for label in stored.conditions]
        recording = around_events(recording, (zeros, labels), (start, stop), band)
    elif not isinstance(recording.data, np.ndarray):
        recording = _good_stretches_joined(recording, band)
        if stored is not None:
            times = (np.round(recording.times * recording.rate) - stored.before) / recording.rate
            recording = replace(recording, times=times, conditions=[stored.conditions[0] or name])
    conditions = list(recording.conditions) or [name] * recording.data.shape[2]
    return replace(recording, conditions=conditions, timeline=None)


def _stretches(recording: Recording) -> list[Stretch]:
    stretches = recording.timeline.stretches if recording.timeline else None
    return [(0, len(recording.times))] if stretches is None else stretches


def _with_references(recording: Recording, volts: Array) -> Recording:
    if recording.references is None:
        return recording
    return replace(recording, references=replace(recording.references, data=volts))


def _n_references(recording: Recording) -> int:
    return 0 if recording.references is None else len(recording.references.names)


def _samples(recording: Recording, start: int, stop: int) -> Array:
    """The sensors' rows, and below them those of the references."""
    data, references = recording.data, recording.references
    if references is None:
        return np.asarray(data[:, start:stop])
    if isinstance(data, np.ndarray):
        return np.concatenate([data[:, start:stop], references.data[:, start:stop]])
    return np.asarray(data.along_with(references.data)[:, start:stop])


def _read(recording: Recording, span: Stretch, stretch: Stretch, band: Band) -> Array:
    """Filter with as much of the good stretch around the span as the filter needs."""
    padding = int(settling_time(band) * recording.rate)
    start, stop = max(span[0] - padding, stretch[0]), min(span[1] + padding, stretch[1])
    data, inner = _samples(recording, start, stop)[:, :, 0], slice(span[0] - start, span[1] - start)
    if not any(band):
        return np.asarray(data[:, inner])
    filtered = np.empty((len(data), span[1] - span[0]))
    for at in range(0, len(data), _SENSORS_AT_ONCE):
        rows = slice(at, at + _SENSORS_AT_ONCE)
        filtered[rows] = filter_array(data[rows], recording.rate, band)[:, inner]
    return filtered


def _neighbours(spans: Sequence[Piece], padding: int) -> Iterator[list[int]]:
    """Trials whose padding overlaps, and which are therefore filtered in one piece."""
    group: list[int] = []
    for number in sorted(range(len(spans)), key=spans.__getitem__):
        (start, stop), stretch = spans[number]
        if group:
            (first, _), own = spans[group[0]]
            is_apart = start - spans[group[-1]][0][1] > 2 * padding
            if own != stretch or is_apart or stop - first > max(_SAMPLES_AT_ONCE, 2 * padding):
                yield group
                group = []
        group.append(number)
    if group:
        yield group


def _cut(recording: Recording, spans: Sequence[Piece], band: Band) -> Iterator[tuple[int, Array]]:
    """Each span's number and filtered samples."""
    for group in _neighbours(spans, int(settling_time(band) * recording.rate)):
        (begin, _), stretch = spans[group[0]]
        piece = _read(recording, (begin, spans[group[-1]][0][1]), stretch, band)
        for number in group:
            start, stop = spans[number][0]
            yield number, piece[:, start - begin : stop - begin]


def around_events(
    recording: Recording,
    events: Events,
    epoch: schema.Window | None,
    band: Band = (None, None),
    storage: Storage = _IN_FULL,
    gaps: Sequence[Piece] = (),
) -> Recording:
    rate, count, n_sensors = recording.rate, len(events[0]), len(recording.sensors.names)
    (first, last), usable = _offsets(epoch, rate), _trials(recording, events, epoch)
    if not usable:
        raise ValueError(
            f"None of the {count} trials lies within the good part of the record. "
            + worded(
                "Check that epoch and the onsets are in seconds,",
                page="Check From (ms) and To (ms), that an events file's onsets are in seconds,",
            )
            + " that events in samples are at the record's sampling rate, and the spans marked "
            "bad."
        )
    if len(usable) < count:
        recording = recording.doubting(
            f"{count - len(usable)} of {count} trials touch a span marked bad or an end of the "
            "record, and are left out.",
            "left_out",
        )
    kept = slice(-first % storage.step, None, storage.step)  # time zero stays a sample
    times, conditions = np.arange(first, last)[kept] / rate, [name for _, name in usable]
    shape = (len(usable), n_sensors, len(times))
    remedy = worded(
        "Choose fewer with event_id=..., or a shorter epoch.",
        page="Tick fewer conditions, or bring From (ms) and To (ms) closer.",
    )
    size = np.dtype(storage.dtype).itemsize * float(np.prod(shape))
    check_memory(size + min(size / 2, 3e8), f"Cutting {len(usable)} trials", remedy)
    data: Array = np.empty(shape, storage.dtype)
    volts: Array = np.empty((len(usable), _n_references(recording), len(times)), storage.dtype)
    between: Array = np.empty((len(gaps), *shape[1:]), storage.dtype)
    for number, piece in _cut(recording, [span for span, _ in usable], band):
        data[number], volts[number] = piece[:n_sensors, kept], piece[n_sensors:, kept]
    for number, piece in _cut(recording, gaps, band):
        between[number] = piece[:n_sensors, kept]
    return replace(
        _with_references(recording, volts.transpose(1, 2, 0)),
        data=data.transpose(1, 2, 0),
        between=between.transpose(1, 2, 0) if gaps else None,
        times=times,
        conditions=conditions,
        metadata={},
    )


def _good_stretches_joined(recording: Recording, band: Band) -> Recording:
    stretches, n_sensors = _stretches(recording), len(recording.sensors.names)
    # One sample is given up at a seam, so that the times show the break.
    ends = {stop for _, stop in stretches}
    stretches = [(start + (start in ends), stop) for start, stop in stretches]
    stretches = [(start, stop) for start, stop in stretches if stop - start > 1]
    if not stretches:
        raise ValueError("The whole record is marked bad. Check its annotations.")
    samples = np.concatenate([np.arange(*stretch) for stretch in stretches])
    check_memory(
        8 * n_sensors * len(samples) * 1.5,
        f"A continuous record of {recording.times[-1]:.0f} s",
        worded(
            "Cut it into trials with events=..., or crop it in MNE first.",
            page="Choose Events to cut it into trials.",
        ),
    )
    data, at = np.empty((n_sensors, len(samples), 1)), 0
    volts = np.empty((_n_references(recording), len(samples), 1))
    step = max(4 * int(settling_time(band) * recording.rate), _SAMPLES_AT_ONCE)
    for stretch in stretches:
        for start in range(*stretch, step):
            part = _read(recording, (start, min(start + step, stretch[1])), stretch, band)
            data[:, at : at + part.shape[1], 0] = part[:n_sensors]
            volts[:, at : at + part.shape[1], 0] = part[n_sensors:]
            at += part.shape[1]
    if len(stretches) > 1:
        recording = recording.noting(
            "assumed", f"{len(stretches)} separate stretches are one record."
        )
    if lost := len(recording.times) - sum(stop - start for start, stop in _stretches(recording)):
        recording = recording.noting("left_out", f"{lost / recording.rate:.3g} s marked bad.")
    return replace(_with_references(recording, volts), data=data, times=recording.times[samples])
