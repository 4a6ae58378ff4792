"""A recording as every reader delivers it, before it becomes a dataset."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.sensors.coils import Sensors
from meg_nb.io.references import References
from meg_nb.support.checks import Array, warn
from meg_nb.support.wording import worded

Projector = dict[str, float]
Stretch = tuple[int, int]
Events = tuple[Array, list[str]]  # onsets in samples from the start of the data, and labels

_WORTH_NO_COPY = 1e8  # bytes


def with_note(attrs: dict[str, Any], topic: str, text: str) -> dict[str, Any]:
    lines = dict.fromkeys([*attrs.get(topic, "").splitlines(), *text.splitlines()])
    return attrs | {topic: "\n".join(lines)} if text else attrs


def trigger_lines(channels: Sequence[str], marked: Sequence[str]) -> list[str]:
    """The one line that holds the sum of the others, if the system has one; else all `marked`."""
    return [name for name in ("STI101", "STI 014", "STI014") if name in channels][:1] or [*marked]


@dataclass(frozen=True, eq=False)
class StoredTrials:
    """Trials that lie end to end in a record."""

    length: int
    before: int  # samples ahead of time zero
    conditions: list[str]  # empty where the file has no name


@dataclass(frozen=True, eq=False)
class Marks:
    """The annotations that were taken for bad spans and seams."""

    names: Collection[str]
    doubtful: Sequence[str]  # those that may be conditions
    without: Callable[[Collection[str]], "Timeline"]  # if some of them are


@dataclass(frozen=True, eq=False)
class Timeline:
    """What a continuous record says about its own course."""

    stretches: list[Stretch] | None = None  # the good, unbroken ones; None for the whole
    annotations: Events = field(default_factory=lambda: (np.empty(0, int), []))
    channels: Mapping[str, Callable[[], Array]] = field(default_factory=dict)
    triggers: Sequence[str] = ()  # the channels that events="trigger" reads
    first_sample: int = 0  # where MNE's events count from
    trials: StoredTrials | None = None  # what is cut if no events are given
    marks: Marks | None = None
    values: Sequence[str] = ()  # of the annotations, as in BIDS; "face/5" asks for one of them


@dataclass(frozen=True, eq=False)
class EegChannels:
    """All that a file calls EEG, before `io.electrodes` has made sensors of them."""

    names: Array
    positions: Array  # NaN where the file has none
    good: Array
    read: Callable[[Array], Any]  # some rows, held as the recording's own data are


@dataclass(frozen=True, eq=False)
class Run:
    """One of several recordings that were joined, with the sensors where it had them."""

    label: str
    sensors: Sensors
    trials: Array
    gaps: Array

    def on(self, rows: Array) -> "Run":
        return replace(self, sensors=self.sensors.pick(rows))


@dataclass(frozen=True, eq=False)
class Recording:
    """In SI units and the head frame. Only the first three fields are needed."""

    # (sensor, time, trial), the reader's own copy. A continuous record may stay on disk, as
    # any object that gives an array for [:, start:stop].
    data: Any
    times: Array
    sensors: Sensors
    conditions: Sequence[str] = ()  # by default, the file's name
    n_averaged: Array | int = 1
    timeline: Timeline | None = field(default_factory=Timeline)  # None once cut into trials
    sessions: Array | int | None = None
    metadata: Mapping[str, Array] = field(default_factory=dict)  # more labels for each trial
    projectors: list[Projector] = field(default_factory=list)
    landmarks: Array | None = None  # left ear, nasion, right ear
    head_shape: Array = field(default_factory=lambda: np.empty((0, 3)))
    ctf_to_head: Array | None = None  # from the head frame of CTF, 4D and KIT, if that was read
    no_head_model: str = "The recording has no sensor positions. " + worded(
        "Load it with forward=...", page="Choose a Forward solution on the start screen."
    )
    info: Any = None  # MNE's, where the reader has one
    attrs: dict[str, Any] = field(default_factory=dict)
    runs: Sequence[Run] = ()
    references: References | None = None
    eeg: EegChannels | None = None
    like_electrodes: Sequence[str] = ()  # the references that the file calls EEG
    between: Array | None = None  # (sensor, time, gap): pieces of the record outside the trials

    @property
    def rate(self) -> float:
        return float(self.info["sfreq"]) if self.info else schema.sampling_rate(self.times)

    def noting(self, topic: str, text: str) -> "Recording":
        """With a line more in `attrs[topic]`, for `check` to show."""
        return replace(self, attrs=with_note(self.attrs, topic, text))

    def doubting(self, text: str, topic: str = "doubts") -> "Recording":
        warn(text)
        return self.noting(topic, text)

    def each_trial(self, values: Any) -> Array:
        return np.full(self.data.shape[2], values)

    def pick(self, rows: Array) -> "Recording":
        """Large data are rearranged in place, which spoils this recording."""
        if np.array_equal(rows, np.arange(len(self.data))):
            return self
        between = None if self.between is None else self.between[rows]
        picked = replace(self, sensors=self.sensors.pick(rows), between=between)
        if self.data.nbytes < _WORTH_NO_COPY or self.data.shape[2] == 1:
            return replace(picked, data=self.data[rows])
        for trial in self.data.transpose(2, 0, 1):
            trial[: len(rows)] = trial[rows]
        return replace(picked, data=self.data[: len(rows)])

    def to_dataset(self) -> xr.Dataset:
        coords = {
            **self.sensors.coords(),
            "time": ("time", self.times, {"units": "s"}),
            "trial": np.arange(self.data.shape[2]),
            "condition": ("trial", np.array(self.conditions)),
            "n_averaged": ("trial", self.each_trial(self.n_averaged)),
        }
        variables: dict[str, Any] = {"data": (schema.DIMS["data"], self.data)}
        if self.between is not None:
            variables["between"] = (schema.DIMS["between"], self.between)
            coords["gap"] = np.arange(self.between.shape[2])
        taken: set[Any] = set()
        if self.references is not None:
            variables["reference"] = self.references.to_array()
            taken = {"reference", *variables["reference"].coords}
        for name, column in self.metadata.items():
            coords[f"metadata_{name}" if name in taken else name] = ("trial", column)
        if self.sessions is not None:
            coords["session"] = ("trial", self.each_trial(self.sessions))
        return xr.Dataset(variables, coords, self.attrs)
