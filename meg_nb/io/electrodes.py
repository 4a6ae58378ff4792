"""A file's EEG channels: which of them are electrodes, and where these lie."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from meg_nb.head.sensors.coils import Sensors
from meg_nb.head.sensors.electrode_names import (
    are_bipolar,
    channel_kind,
    electrode_key,
    match_electrodes,
)
from meg_nb.head.sensors.montages import Montage, in_head_frame, standard_montage
from meg_nb.io.recording import EegChannels, Recording
from meg_nb.io.references import References
from meg_nb.support.checks import Array, counted, listing
from meg_nb.support.wording import worded

EEG_LEFT_OUT = "in the file are left out. " + worded(
    "To use them, load it with sensors='both' or sensors='eeg'.",
    page="To use them, choose EEG under Sensors on the start screen.",
)
NO_PLACES = (
    "The places of the electrodes are not known. Counting sources and tests at the "
    "sensors work without them. "
    + worded(
        "For maps, load with montage=...: a name such as 'biosemi64' or "
        "'GSN-HydroCel-128', a file of places, or MNE's DigMontage.",
        page="For maps, choose the cap's name or a file of places under Montage, on "
        "the start screen.",
    )
)
_MOSTLY = 0.6  # of the names: BioSemi's A1, C3 and F4 are standard only by chance


def with_chosen_sensors(recording: Recording, sensors: str, montage: Montage | None) -> Recording:
    """With its MEG, its EEG or both as its data."""
    eeg, has_meg = recording.eeg, len(recording.sensors.names) > 0
    recording = replace(recording, eeg=None)
    if not has_meg and (eeg is None or sensors in ("meg", "both")):
        if eeg is None:
            raise ValueError("The recording has no good MEG channels, and no EEG.")
        raise ValueError(
            "The recording has EEG but no good MEG channels. "
            + worded("Leave out sensors=...", page="Choose EEG under Sensors.")
        )
    if sensors == "meg" or (sensors == "auto" and has_meg):
        if montage is not None:
            raise ValueError(
                worded(
                    "A montage is for EEG. Load with sensors='eeg' or sensors='both'.",
                    page="A montage is for EEG. Choose EEG under Sensors, or clear Montage.",
                )
            )
        count = 0 if eeg is None else sum(channel_kind(n) == "eeg" for n in eeg.names[eeg.good])
        note = f"The {count} EEG channels {EEG_LEFT_OUT}"
        return recording.noting("left_out", note * (count > 1))
    if eeg is None:
        remedy = "Pass MNE's Raw, Epochs or Evoked with channels of the type 'eeg'"
        raise ValueError(f"No EEG was read from this recording. {remedy}, or leave out sensors=...")
    if sensors != "both":
        recording = _without_meg(recording)
    recording, names = _named_in_order(recording, eeg.names, montage)
    recording, rows = _electrode_rows(recording, eeg, names)
    recording, positions = _placed(recording, names[rows], eeg.positions[rows], montage)
    added = Sensors(names[rows], np.full(len(rows), "eeg"), positions)
    if sensors == "both" and positions is None and recording.sensors.coils is not None:
        recording = replace(recording, no_head_model=NO_PLACES)
    attrs: dict[str, Any] = recording.attrs | {"units_read": "SI units, as calibrated by MNE"}
    if "rank" in attrs:  # which SSS has left to the MEG
        attrs["rank"] += len(rows) - 1
    return replace(
        recording,
        data=_stacked(recording.data, eeg.read(rows), first=sensors == "both"),
        sensors=recording.sensors.beside(added) if sensors == "both" else added,
        attrs=attrs,
        # Whatever the electrodes were measured against is common to all, and this removes it.
        projectors=[*recording.projectors, dict.fromkeys(added.names.tolist(), 1.0)],
    )


def _stacked(upper: Any, lower: Any, first: bool = True) -> Any:
    """Without the `first`, whose file a record that is on disk may still need."""
    if isinstance(upper, np.ndarray):
        return np.concatenate([upper, lower]) if first else lower
    return upper.along_with(lower, own=first)


def _without_meg(recording: Recording) -> Recording:
    of_meg = ("compensation", "rank", "system", "frame_read", "doubts")
    attrs = {name: value for name, value in recording.attrs.items() if name not in of_meg}
    notes = str(attrs.pop("left_out", "")).splitlines()
    recording = replace(recording, attrs=attrs, no_head_model=NO_PLACES)
    return recording.noting("left_out", "\n".join(n for n in notes if "marked bad" not in n))


def _share_in(names: Array, montage: Montage) -> float:
    return float((match_electrodes(names, montage.names) >= 0).sum() / max(len(names), 1))


def _named_in_order(
    recording: Recording, names: Array, montage: Montage | None
) -> tuple[Recording, Array]:
    """Channels that are only numbered take the names of a montage that has as many."""
    if montage is None:
        return recording, names
    numbered = np.array([channel_kind(name) == "eeg" for name in names])
    # Numbers that start at 0 in one and at 1 in the other would match, and all be wrong.
    from_zero = {"0" in map(electrode_key, one) for one in (names, montage.names)}
    if _share_in(names[numbered], montage) > 0.5 and len(from_zero) == 1:
        return recording, names
    are_numbers = all(re.fullmatch(r"\D*\d+", electrode_key(name)) for name in names[numbered])
    are_numbers &= _share_in(names[numbered], standard_montage()) <= _MOSTLY
    numbered |= len(names) == len(montage.names)
    if are_numbers and numbered.sum() == len(montage.names):
        renamed = names.astype(object)
        renamed[numbered] = montage.names
        note = (
            "The EEG channels are only numbered, so they took the montage's names in order: "
            f"{names[numbered][0]} is {montage.names[0]}, and {names[numbered][-1]} is "
            f"{montage.names[-1]}."
        )
        return recording.noting("assumed", note), renamed.astype(str)
    raise ValueError(
        f"The montage does not fit the recording: it has {len(montage.names)} places, "
        f"{listing(montage.names, 4)}, for {numbered.sum()} channels, {listing(names, 4)}. Give "
        "one with the same names, or, for numbered channels, with a place for each in their order."
    )


def _electrode_rows(
    recording: Recording, eeg: EegChannels, names: Array
) -> tuple[Recording, Array]:
    """Channels for the eyes and the heart join the references; the other strangers are left out."""
    kinds = np.where(eeg.good, [channel_kind(name) for name in names], "bad")
    known: Any = [] if recording.references is None else recording.references.names
    rows = np.flatnonzero(np.isin(kinds, ("eog", "ecg")) & ~np.isin(eeg.names, known))
    if len(rows):
        more = References(names[rows], kinds[rows], eeg.read(rows))
        if (old := recording.references) is not None:
            data = _stacked(old.data, more.data)
            more = References(np.r_[old.names, more.names], np.r_[old.types, more.types], data)
        recording = replace(recording, references=more)
    of_the_body = np.isin(kinds, ("eog", "ecg"))
    recording = replace(recording, like_electrodes=[*names[of_the_body], *eeg.names[of_the_body]])
    lines = [str(name) for name in eeg.names[kinds == "stim"]]
    if lines and recording.timeline is not None and not recording.timeline.triggers:
        recording = replace(recording, timeline=replace(recording.timeline, triggers=lines))
    for chosen, topic, text in (
        (("eog", "ecg"), "assumed", "By their names, these record the eyes or the heart"),
        (("stim", "misc"), "left_out", "Channels that by their names are no EEG"),
        (("bad",), "left_out", "Electrodes marked bad"),
    ):
        if len(found := names[np.isin(kinds, chosen)]):
            recording = recording.noting(topic, f"{text}: {listing(found)}.")
    rows = np.flatnonzero(kinds == "eeg")
    if len(rows) < 2:
        raise ValueError("The recording has fewer than two good EEG electrodes.")
    bipolar = are_bipolar(names[rows], set(map(electrode_key, standard_montage().names)))
    if bipolar.sum() >= len(rows) / 2:
        raise ValueError(
            f"The channels {listing(names[rows[bipolar]])} are bipolar: each has a reference of "
            "its own. Export the recording with one reference for all electrodes."
        )
    if bipolar.any():
        note = f"Bipolar channels are left out: {listing(names[rows[bipolar]])}."
        recording = recording.doubting(note, "left_out")
    return recording, rows[~bipolar]


def _placed(
    recording: Recording, names: Array, positions: Array, montage: Montage | None
) -> tuple[Recording, Array | None]:
    if montage is None and np.isfinite(positions).all(axis=1).mean() > 0.5:
        montage = Montage(names, positions, "the file", recording.landmarks, recording.head_shape)
    elif montage is None and _share_in(names, standard_montage()) <= _MOSTLY:
        return recording.noting("electrodes_read", "no places"), None
    montage, notes, doubts = in_head_frame(montage or standard_montage())
    positions = montage.places_of(names)
    placed = positions[np.isfinite(positions).all(axis=1)]
    origin = f"{counted(len(placed), 'place')} from {montage.origin}"
    recording = recording.noting("electrodes_read", origin).noting("assumed", "\n".join(notes))
    for doubt in doubts:
        recording = recording.doubting(doubt)
    if recording.sensors.coils is not None and not recording.no_head_model:
        return recording, positions  # the head is where the MEG has it
    # All of the montage's places, so that the head does not depend on which were used.
    known = montage.positions[np.isfinite(montage.positions).all(axis=1)]
    head_shape = np.unique(np.concatenate([montage.head_shape, known]).round(6), axis=0)
    return replace(recording, landmarks=montage.landmarks, head_shape=head_shape), positions
