"""Join the trials of several recordings."""

from dataclasses import replace
from typing import Any

import numpy as np

from meg_nb import schema
from meg_nb.head.geometry import transform
from meg_nb.head.sensors.movement import mean_shift
from meg_nb.head.sensors.names import match_names, shared_sensors
from meg_nb.io.metadata import joined_columns
from meg_nb.io.recording import Recording, Run, with_note
from meg_nb.io.references import joined_references
from meg_nb.support.checks import Array, listing, warn, with_and

_HEAD_MOVED = 0.005


def join(recordings: list[Recording], labels: list[str], forward: Any = None) -> Recording:
    """Join recordings along trials, on the sensors that are good in all.

    The whole takes the head position of one of them, and notes each one's own in `runs`.
    The data are taken out of `recordings`, so that they are never held twice.
    """
    if len(recordings) == 1:
        return recordings[0]
    arrays = [one.data for one in recordings]
    recordings[:] = [replace(one, data=one.data[:, :0].copy()) for one in recordings]
    first = recordings[0]
    kept = np.ones(len(first.data), dtype=bool)
    for other, label in zip(recordings[1:], labels[1:], strict=True):
        _check_alike(first, other, label)
        kept &= shared_sensors(first.sensors.names, list(other.sensors.names), [], label)
    names = first.sensors.names[kept]
    rows = [match_names(names, one.sensors.names) for one in recordings]
    parts = list(map(Recording.pick, recordings, rows))
    attrs = {name: value for name, value in first.attrs.items() if name != "rank"}
    for other in recordings[1:]:
        for topic in schema.NOTE_ATTRS:
            attrs = with_note(attrs, topic, other.attrs.get(topic, ""))
    attrs = _with_widest_band(attrs, recordings)
    if not kept.all():
        lost = listing(first.sensors.names[~kept])
        attrs = with_note(
            attrs, "left_out", f"Sensors that are not good in every recording: {lost}."
        )
    sizes = [len(part.conditions) for part in parts]
    trials = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    references, unshared = joined_references([part.references for part in parts])
    if unshared:
        note = f"EOG and ECG channels that are not good in every recording: {listing(unshared)}."
        attrs = with_note(attrs, "left_out", note)
    pieces = [part.between for part in parts if part.between is not None]
    counts = [0 if part.between is None else part.between.shape[2] for part in parts]
    gaps = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
    return replace(
        _reference(parts, forward),
        runs=list(map(Run, labels, (part.sensors for part in parts), trials, gaps)),
        references=references,
        between=np.concatenate(pieces, axis=2) if pieces else None,
        data=_moved_together(arrays, rows),
        conditions=[name for part in parts for name in part.conditions],
        n_averaged=np.concatenate([part.each_trial(part.n_averaged) for part in parts]),
        sessions=np.concatenate([part.each_trial(part.sessions) for part in parts]),
        projectors=[projector for part in parts for projector in part.projectors],
        metadata=joined_columns([part.metadata for part in parts], sizes),
        attrs=attrs,
    )


def _with_widest_band(attrs: dict[str, Any], recordings: list[Recording]) -> dict[str, Any]:
    bands = {
        (round(one.attrs["highpass"], 2), round(one.attrs["lowpass"], 1))
        for one in recordings
        if "highpass" in one.attrs and "lowpass" in one.attrs
    }
    if len(bands) < 2:
        return attrs
    doubt = (
        "The recordings were filtered differently, to "
        + with_and([f"{low:g} to {high:g} Hz" for low, high in sorted(bands)])
        + ", so their noise differs, and a comparison of them may show that. Filter them all to "
        "a band that they share."
    )
    warn(doubt)
    widest = {"highpass": min(low for low, _ in bands), "lowpass": max(high for _, high in bands)}
    return with_note(attrs | widest, "doubts", doubt)


def _moved_together(arrays: list[Array], rows: list[Array]) -> Array:
    """Empties `arrays`. Memory that is not yet written to is not yet taken."""
    shape = (sum(array.shape[2] for array in arrays), len(rows[0]), arrays[0].shape[1])
    whole, at = np.empty(shape, np.result_type(*arrays)), 0
    for chosen in rows:
        for trial in arrays.pop(0).transpose(2, 0, 1):
            whole[at], at = trial[chosen], at + 1
    return whole.transpose(1, 2, 0)


def _reference(parts: list[Recording], forward: Any) -> Recording:
    """The one that a forward solution is for; or else the most central, and then the snuggest."""
    placed = [part for part in parts if part.sensors.coils is not None]
    if parts[0] not in placed:
        return parts[0]
    targets = [part.sensors.positions for part in placed]
    if forward is not None and (info := forward["info"])["dev_head_t"] is not None:
        places = np.array([*(channel["loc"][:3] for channel in info["chs"]), [np.nan] * 3])
        rows = match_names(parts[0].sensors.names, info["ch_names"])
        targets = [transform(info["dev_head_t"]["trans"], places[rows])]

    def remoteness(part: Recording) -> tuple[float, float]:
        own = np.asarray(part.sensors.positions)
        reach = np.nanmean(np.linalg.norm(own - (0, 0, 0.04), axis=1))
        return round(sum(mean_shift(own, target) for target in targets), 4), round(reach, 5)

    return min(placed, key=remoteness)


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


def warn_if_moved(ours: Array | None, theirs: Array | None, label: str) -> str:
    """Returns the warning, if there is one."""
    shift = mean_shift(ours, theirs)
    if not shift > _HEAD_MOVED:
        return ""
    message = (
        f"{label} has the head {1000 * shift:.0f} mm from where the recording has it, and "
        "one lead field cannot fit both. Analyse each head position with its own."
    )
    warn(message)
    return message
