"""Filter a recording and cut its trials, without holding more of it than is asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meg_nb import schema
from meg_nb.io.recording import Events, Recording, Stretch
from meg_nb.io.steps.events import find_events, name_events
from meg_nb.io.steps.storage import Storage
from meg_nb.signal.bands import Band, check_band
from meg_nb.signal.filtering import band_attrs, filter_array, settling_time
from meg_nb.support.checks import Array, check_count
from meg_nb.support.memory import check_memory

DEFAULT_EPOCH = (-0.2, 0.5)
_IN_FULL = Storage()
_SENSORS_AT_ONCE, _SAMPLES_AT_ONCE = 32, 20_000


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


def events_to_cut(recording: Recording, cutting: Cutting) -> Events | None:
    if cutting.events is None:
        return None
    events = find_events(recording, cutting.events, cutting.event_id, cutting.trigger_mask)
    return name_events(events, cutting.event_id)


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


def cut_trials(
    recording: Recording,
    cutting: Cutting,
    name: str,
    events: Events | None = None,
    storage: Storage = _IN_FULL,
) -> Recording:
    """`name` labels trials that have no condition of their own. `events` are `events_to_cut`."""
    band = check_band(cutting.band, recording.rate)
    recording = replace(recording, attrs=recording.attrs | band_attrs(recording.attrs, band))
    if isinstance(recording.data, np.ndarray):
        recording = replace(recording, data=filter_array(recording.data, recording.rate, band))
        band = (None, None)
    stored = recording.timeline.trials if recording.timeline else None
    if events is not None:
        recording = storage.noted(around_events(recording, events, cutting.epoch, band, storage))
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


def _read(recording: Recording, span: Stretch, stretch: Stretch, band: Band) -> Array:
    """Filter with as much of the good stretch around the span as the filter needs."""
    padding = int(settling_time(band) * recording.rate)
    start, stop = max(span[0] - padding, stretch[0]), min(span[1] + padding, stretch[1])
    data, inner = recording.data[:, start:stop][:, :, 0], slice(span[0] - start, span[1] - start)
    if not any(band):
        return np.asarray(data[:, inner])
    filtered = np.empty((len(data), span[1] - span[0]))
    for at in range(0, len(data), _SENSORS_AT_ONCE):
        rows = slice(at, at + _SENSORS_AT_ONCE)
        filtered[rows] = filter_array(data[rows], recording.rate, band)[:, inner]
    return filtered


def _neighbours(spans: list[tuple[Stretch, Stretch]], padding: int) -> Iterator[list[int]]:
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
    yield group


def around_events(
    recording: Recording,
    events: Events,
    epoch: schema.Window | None,
    band: Band = (None, None),
    storage: Storage = _IN_FULL,
) -> Recording:
    (start, stop), rate = epoch or DEFAULT_EPOCH, recording.rate
    if start is None or stop is None or not (stop - start) * rate >= 1:
        raise ValueError(f"epoch must be (start, stop) in seconds, not {epoch}.")
    first, last, count = round(start * rate), round(stop * rate) + 1, len(events[0])
    usable = [
        ((onset + first, onset + last), stretch, name)
        for onset, name in zip(*events, strict=True)
        for stretch in _stretches(recording)
        if stretch[0] <= onset + first and onset + last <= stretch[1]
    ]
    if not usable:
        raise ValueError(
            f"None of the {count} trials lies within the good part of the record. "
            "Check that epoch and the onsets are in seconds, and the spans marked bad."
        )
    if len(usable) < count:
        recording = recording.doubting(
            f"{count - len(usable)} of {count} trials touch a span marked bad or an end of the "
            "record, and are left out.",
            "left_out",
        )
    kept = slice(-first % storage.step, None, storage.step)  # time zero stays a sample
    times, conditions = np.arange(first, last)[kept] / rate, [name for _, _, name in usable]
    shape = (len(usable), len(recording.sensors.names), len(times))
    remedy = "Choose fewer with event_id=..., or a shorter epoch."
    size = np.dtype(storage.dtype).itemsize * float(np.prod(shape))
    check_memory(size + min(size / 2, 3e8), f"Cutting {len(usable)} trials", remedy)
    data: Array = np.empty(shape, storage.dtype)
    spans = [(span, stretch) for span, stretch, _ in usable]
    for group in _neighbours(spans, int(settling_time(band) * rate)):
        (begin, _), stretch = spans[group[0]]
        piece = _read(recording, (begin, spans[group[-1]][0][1]), stretch, band)
        for number in group:
            data[number] = piece[:, spans[number][0][0] - begin :][:, : last - first][:, kept]
    return replace(
        recording, data=data.transpose(1, 2, 0), times=times, conditions=conditions, metadata={}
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
        "Cut it into trials with events=..., or crop it in MNE first.",
    )
    data, at = np.empty((n_sensors, len(samples), 1)), 0
    step = max(4 * int(settling_time(band) * recording.rate), _SAMPLES_AT_ONCE)
    for stretch in stretches:
        for start in range(*stretch, step):
            part = _read(recording, (start, min(start + step, stretch[1])), stretch, band)
            data[:, at : at + part.shape[1], 0] = part
            at += part.shape[1]
    if len(stretches) > 1:
        recording = recording.noting(
            "assumed", f"{len(stretches)} separate stretches are one record."
        )
    if lost := len(recording.times) - sum(stop - start for start, stop in _stretches(recording)):
        recording = recording.noting("left_out", f"{lost / recording.rate:.3g} s marked bad.")
    return replace(recording, data=data, times=recording.times[samples])
