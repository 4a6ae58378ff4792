"""A recording as any reader delivers it, before it becomes a dataset."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from meg_nb.head.coils import Sensors
from meg_nb.support.checks import Array, listing, warn

Projector = dict[str, float]
_HEAD_MOVED = 0.005


@dataclass(frozen=True, eq=False)
class Recording:
    data: Array  # (sensor, time, trial), the reader's own copy
    times: Array
    sensors: Sensors
    conditions: list[str]
    n_averaged: Array
    sessions: Array | None = None
    projectors: list[Projector] = field(default_factory=list)
    landmarks: Array | None = None  # left ear, nasion, right ear
    head_shape: Array = field(default_factory=lambda: np.empty((0, 3)))
    info: Any = None  # MNE's, where the reader has one
    attrs: dict[str, Any] = field(default_factory=dict)

    def pick(self, rows: Array) -> "Recording":
        if np.array_equal(rows, np.arange(len(self.data))):
            return self
        return replace(self, data=self.data[rows], sensors=self.sensors.pick(rows))


def plain_name(name: str) -> str:
    """Without what differs between files of one system: spaces, case and CTF's serial number."""
    return re.sub(r"\s", "", re.sub(r"-\d{3,4}$", "", str(name).strip())).casefold()


def match_names(wanted: Sequence[str] | Array, offered: Sequence[str] | Array) -> Array:
    """The position in `offered` of each wanted name, or -1."""
    exact = {str(name): i for i, name in enumerate(offered)}
    plain = {plain_name(name): i for i, name in enumerate(offered)}
    # Where loosening would merge two sensors, only exact names are safe.
    if len(plain) < len(exact) or len({plain_name(name) for name in wanted}) < len(set(wanted)):
        plain = {}
    found = [exact.get(str(name), plain.get(plain_name(name), -1)) for name in wanted]
    return np.array(found, dtype=int)


def shared_sensors(names: Array, offered: Sequence[str], bad: Sequence[str], what: str) -> Array:
    """Which of `names` another input has and does not mark bad."""
    present = match_names(names, offered) >= 0
    if present.sum() < max(min(len(names), len(offered)) / 2, 2):
        raise ValueError(
            f"{what} is for other sensors: it has {listing(offered, 3)}, but the data have "
            f"{listing(names, 3)}. Use the one that was made for this recording."
        )
    usable: Array = present & (match_names(names, bad) < 0)
    if not usable.all():
        warn(f"{what} lacks or marks as bad {listing(names[~usable])}, so these are left out.")
    return usable


def projection(projectors: list[Projector], names: Array) -> tuple[Array, int]:
    """The matrix that removes the projectors' directions, and how many those are.

    It is rebuilt on the sensors that remain, which is right for data that were projected before.
    """
    vectors = []
    for projector in projectors:
        vector = np.append(list(projector.values()), 0.0)[match_names(names, list(projector))]
        if vector.any():
            vectors.append(vector / np.linalg.norm(vector))
    if not vectors:
        return np.eye(len(names)), 0
    basis, strengths, _ = np.linalg.svd(np.transpose(vectors), full_matrices=False)
    basis = basis[:, strengths > 0.01 * strengths[0]]  # as in MNE: near copies count once
    return np.eye(len(names)) - basis @ basis.T, basis.shape[1]


def combine(recordings: list[Recording], labels: list[str]) -> Recording:
    """Join recordings along trials, on the sensors that are good in all."""
    first = recordings[0]
    if len(recordings) == 1:
        return first
    kept = np.ones(len(first.data), dtype=bool)
    for other, label in zip(recordings[1:], labels[1:], strict=True):
        _check_alike(first, other, label)
        kept &= shared_sensors(first.sensors.names, list(other.sensors.names), [], label)
    names = first.sensors.names[kept]
    parts = [one.pick(match_names(names, one.sensors.names)) for one in recordings]
    for other, label in zip(parts[1:], labels[1:], strict=True):
        warn_if_moved(parts[0].sensors.positions, other.sensors.positions, label)
    attrs = {name: value for name, value in first.attrs.items() if name != "rank"}
    return replace(
        parts[0],
        data=np.concatenate([part.data for part in parts], axis=2),
        conditions=[name for part in parts for name in part.conditions],
        n_averaged=np.concatenate([part.n_averaged for part in parts]),
        sessions=np.concatenate([part.sessions for part in parts]),
        projectors=[projector for part in parts for projector in part.projectors],
        attrs=attrs,
    )


def _check_alike(first: Recording, other: Recording, label: str) -> None:
    ours, theirs = first.times, other.times
    if len(ours) != len(theirs) or np.abs(ours - theirs).max() > 0.01 * np.diff(ours).min():
        raise ValueError(
            f"{label} has {len(theirs)} samples from {theirs[0]:.4g} to {theirs[-1]:.4g} s, but "
            f"the first recording has {len(ours)} from {ours[0]:.4g} to {ours[-1]:.4g} s. Cut "
            "them into equal trials with events=..., or load them one by one."
        )
    if first.attrs.get("compensation") != other.attrs.get("compensation"):
        raise ValueError(
            f"{label} has another CTF compensation grade than the first recording. Bring them "
            "to one with MNE's apply_gradient_compensation."
        )


def warn_if_moved(ours: Array | None, theirs: Array | None, label: str) -> None:
    if ours is None or theirs is None:
        return
    shift = np.linalg.norm(ours - theirs, axis=1).mean()
    if shift > _HEAD_MOVED:
        warn(
            f"{label} has the head {1000 * shift:.0f} mm from where the recording has it, and "
            "one lead field cannot fit both. Analyse each head position with its own."
        )
