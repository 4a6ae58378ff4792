"""Choose the sensors to keep, and look them over."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.checking.fields import field_doubts
from meg_nb.covariance.selection import (
    flat_note,
    live_sensors,
    select,
    typical,
    whole_segment,
)
from meg_nb.head.sensors.coils import Sensors
from meg_nb.head.sensors.names import match_names, shared_sensors
from meg_nb.io.recording import Recording, with_note
from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.wording import worded

_DEAD = 0.01  # of the usual size: an amplifier's own noise, which the average reference would hide
_NEIGHBOURS, _NEAR_THE_QUIETEST = 3, 1.5


def keep_usable(recording: Recording, exclude: list[str], noise: Any, forward: Any) -> Recording:
    """The sensors that are wanted, good in every input, and not flat."""
    names = recording.sensors.names
    known = [*names, *(recording.info["bads"] if recording.info else [])]
    if "eeg" in recording.sensors.types and recording.info:  # some were found to be no EEG
        known += recording.info.ch_names
    if unknown := np.array(exclude)[match_names(exclude, known) < 0].tolist():
        raise ValueError(
            worded(
                f"exclude names {listing(unknown)};", page=f"Leave out names {listing(unknown)};"
            )
            + f" the sensors are {listing(names, 4)}."
        )
    recording = _keep(
        recording,
        match_names(names, exclude) < 0,
        worded("Sensors in exclude", page="Sensors named under Leave out"),
    )
    if noise is not None:
        good = shared_sensors(
            recording.sensors.names, noise.names, noise.bad, "The noise covariance"
        )
        recording = _keep(recording, good, "Sensors that the noise covariance lacks or marks bad")
    if forward is not None:
        offered, bad = forward["sol"]["row_names"], forward["info"]["bads"]
        good = shared_sensors(recording.sensors.names, offered, bad, "The forward solution")
        recording = _keep(recording, good, "Sensors that the forward solution lacks or marks bad")
    return without_flat(_placed(recording, needed=forward is None))


def _keep(recording: Recording, kept: Array, others: str) -> Recording:
    if kept.all():
        return recording
    note = f"{others}: {listing(recording.sensors.names[~kept])}."
    if "rank" in recording.attrs and (lost := (recording.sensors.types[~kept] == "eeg").sum()):
        rank = recording.attrs["rank"] - int(lost)  # unlike MEG after SSS, each had its own
        recording = replace(recording, attrs=recording.attrs | {"rank": rank})
    return recording.pick(np.flatnonzero(kept)).noting("left_out", note)


def _placed(recording: Recording, needed: bool) -> Recording:
    """Sensors that have no position, such as spare OPMs, must not cost the others their map."""
    sensors = recording.sensors
    if sensors.positions is None or np.isfinite(sensors.positions).all():
        return recording
    placed = np.isfinite(sensors.positions.sum(axis=1))
    if needed and sensors.are_around_the_head and placed.sum() >= 2:
        warn(f"Sensors that have no position are left out: {listing(sensors.names[~placed])}.")
        return _keep(recording, placed, "Sensors without a position")
    reason = recording.no_head_model or Recording.no_head_model
    return replace(recording, sensors=Sensors(sensors.names, sensors.types), no_head_model=reason)


def without_flat(recording: Recording) -> Recording:
    """Before projection, which would mix other sensors into a flat one and hide it."""
    ds, sensors = schema.validate(recording.to_dataset()), recording.sensors
    whole = whole_segment(ds, np.arange(ds.sizes["trial"]))
    live = live_sensors(whole, sensors.names, sensors.types)
    variances, is_eeg = np.diag(whole.covariance), sensors.types == "eeg"
    live &= ~is_eeg | (variances > _DEAD**2 * typical(variances, sensors.types))
    if (at := _reference_electrode(recording, whole.covariance, live)) is not None:
        live[at] = True
        note = f"{sensors.names[at]} is flat, and was taken for the reference electrode."
        recording = recording.noting("assumed", note)
    if not live.all():
        warn(flat_note(sensors.names[~live]))
    return _keep(recording, live, "Flat sensors")


def _reference_electrode(recording: Recording, covariance: Array, live: Array) -> int | None:
    """It is flat like a dead one. But its neighbours are the quietest, since it is their zero."""
    is_eeg, positions = recording.sensors.types == "eeg", recording.sensors.positions
    flat, others = np.flatnonzero(is_eeg & ~live), np.flatnonzero(is_eeg & live)
    among = covariance[np.ix_(others, others)]
    if not len(flat) or among.sum() < 1e-6 * np.trace(among):  # the average is the reference
        return None
    if positions is None or len(others) < 3 * _NEIGHBOURS:
        return int(flat[0]) if len(flat) == 1 else None
    tree = KDTree(positions[others])
    around_flat, around_others = (
        among[near[:, :, None], near[:, None]].mean(axis=(1, 2))
        for near in (
            tree.query(positions[flat], _NEIGHBOURS)[1],
            tree.query(positions[others], _NEIGHBOURS + 1)[1][:, 1:],
        )
    )
    is_quiet = around_flat.min() < _NEAR_THE_QUIETEST * np.percentile(around_others, 5)
    return int(flat[around_flat.argmin()]) if is_quiet else None


def without_broken_companions(ds: xr.Dataset) -> xr.Dataset:
    """A dead EOG lead, or a hole in the record between trials, is no reason to refuse a file."""

    if "reference" in schema.signals(ds):
        volts = schema.values(ds, "reference")
        good = np.isfinite(volts).all(axis=(1, 2)) & (volts != volts[:, :1]).any(axis=(1, 2))
        if not good.all():
            names = listing(schema.values(ds, "reference_channel")[~good])
            note = f"EOG and ECG channels that are flat or hold NaNs: {names}."
            ds = ds.isel(reference_channel=good).assign_attrs(with_note(ds.attrs, "left_out", note))
            ds = ds if good.any() else ds.drop_dims("reference_channel")
    if "between" in schema.signals(ds):
        pieces = schema.values(ds, "between")
        good = np.isfinite(pieces).all(axis=(0, 1)) & (pieces != pieces[:, :1]).any(axis=(0, 1))
        if not good.all():
            ds = ds.isel(gap=good).assign_coords(gap=np.arange(good.sum()))
            ds = ds if good.any() else ds.drop_dims("gap")
    return ds


def inspected(ds: xr.Dataset, least_rank: float = np.inf) -> xr.Dataset:
    """Refuse NaNs, name flat or misplaced sensors and faulty trials, and note the rank.

    `least_rank` is the least that any run's header gives. Together, runs may have more.
    """
    selection = select(ds, np.arange(ds.sizes["trial"]))
    doubts = field_doubts(ds, selection)
    for note in [*selection.notes, *doubts]:
        warn(note)
    if selection.rank < (implied := min(ds.attrs.get("rank", 0), least_rank)):
        warn(
            f"The data have rank {selection.rank}, where the header implies {implied}, as "
            "after ICA. Analyses stay within the true rank."
        )
    return ds.assign_attrs(with_note(ds.attrs, "doubts", "\n".join(doubts)), rank=selection.rank)
