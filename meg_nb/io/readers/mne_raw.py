"""The samples and the timeline of MNE's Raw, which stays on disk until trials are cut."""

from collections.abc import Collection
from functools import partial
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from meg_nb.io.readers.marks import mark_names
from meg_nb.io.recording import Marks, Stretch, Timeline, trigger_lines
from meg_nb.support.checks import Array


def real(data: Array) -> Array:
    if np.iscomplexobj(data):
        raise ValueError("The data are complex. Load the real signal, not its Hilbert form.")
    return np.asarray(data, dtype=float)


class RawData:
    """(sensor, time, 1), read by [:, start:stop]."""

    def __init__(self, raw: Any, picks: Array) -> None:
        self._raw, self._picks, self.shape = raw, picks, (len(picks), raw.n_times, 1)
        self._origin: RawData | None = None  # a scratch copy of the file lasts as long as that

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        span = int(index[1].start), int(index[1].stop)
        return real(self._raw.get_data(self._picks, *span, verbose="error"))[:, :, None]

    def along_with(self, other: "RawData", own: bool = True) -> "RawData":
        """With more channels of the same record, so that the file is read once."""
        both = RawData(self._raw, np.r_[self._picks, other._picks] if own else other._picks)
        both._origin = self
        return both


def raw_timeline(raw: Any, conditions: Collection[str] = ()) -> Timeline:
    """`conditions` are annotations that are events, even if they are named like a bad span."""
    marks, doubtful = mark_names(raw.annotations, conditions)
    events, codes = mne.events_from_annotations(raw, None, regexp=None, verbose="error")
    labels = {code: str(name) for name, code in codes.items()}
    kept = np.flatnonzero([labels[code] not in marks for code in events[:, 2]])
    events, values = events[kept], [one.get("bids_value") for one in raw.annotations.extras]
    annotations = events[:, 0] - raw.first_samp, [labels[code] for code in events[:, 2]]
    channels = {name: partial(_channel, raw, at) for at, name in enumerate(raw.ch_names)}
    lines = [raw.ch_names[at] for at in mne.pick_types(raw.info, meg=False, stim=True)]
    return Timeline(
        _good_stretches(raw, [note for note in raw.annotations if note["description"] in marks]),
        annotations,
        channels,
        trigger_lines(raw.ch_names, lines),
        raw.first_samp,
        marks=Marks(marks, doubtful, partial(raw_timeline, raw)),
        values=[str(values[at]) for at in kept] if any(values) else (),
    )


def _channel(raw: Any, at: int) -> Array:
    return np.asarray(raw.get_data([at], verbose="error")[0])


def _bad_samples(raw: Any, marks: list[Any]) -> Array:
    bad = np.zeros(raw.n_times, dtype=bool)
    for note in marks:
        if note["description"].lower().startswith("bad") and note["duration"] > 0:
            start = (note["onset"] - raw.first_time) * raw.info["sfreq"]
            stop = start + note["duration"] * raw.info["sfreq"]
            bad[max(round(start), 0) : max(round(stop), 0)] = True
    return bad


def _seams(raw: Any, marks: list[Any]) -> Array:
    """Samples at which separate stretches of recording were joined."""
    onsets = [
        round((note["onset"] - raw.first_time) * raw.info["sfreq"])
        for note in marks
        if note["duration"] == 0
    ]
    return np.array([*onsets, *clock_jumps(raw)], dtype=int)


def clock_jumps(raw: Any) -> Array:
    """CTF's system clock jumps between trials that were not recorded in one go."""
    for clock in (at for at, name in enumerate(raw.ch_names) if name.startswith("SCLK")):
        steps = np.diff(_channel(raw, clock))
        if np.median(steps) > 0:
            return 1 + np.flatnonzero(np.abs(steps) > 100 * np.median(steps))
    return np.empty(0, int)


def _good_stretches(raw: Any, marks: list[Any]) -> list[Stretch]:
    bad = _bad_samples(raw, marks)
    edges = np.unique([0, *(1 + np.flatnonzero(np.diff(bad))), *_seams(raw, marks), raw.n_times])
    edges = edges[(edges >= 0) & (edges <= raw.n_times)]
    return [(int(start), int(stop)) for start, stop in pairwise(edges) if not bad[start]]
