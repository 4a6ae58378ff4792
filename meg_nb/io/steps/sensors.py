"""Choose the sensors to keep, and look them over."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.selection import (
    flat_note,
    live_sensors,
    select,
    whole_segment,
)
from meg_nb.head.sensors.coils import Sensors
from meg_nb.head.sensors.names import match_names, shared_sensors
from meg_nb.io.recording import Recording, with_note
from meg_nb.support.checks import Array, listing, warn


def keep_usable(recording: Recording, exclude: list[str], noise: Any, forward: Any) -> Recording:
    """The sensors that are wanted, good in every input, and not flat."""
    names = recording.sensors.names
    known = [*names, *(recording.info["bads"] if recording.info else [])]
    if unknown := np.array(exclude)[match_names(exclude, known) < 0].tolist():
        raise ValueError(f"exclude names {listing(unknown)}; the sensors are {listing(names, 4)}.")
    recording = _keep(recording, match_names(names, exclude) < 0, "Sensors in exclude")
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
    return recording.pick(np.flatnonzero(kept)).noting("left_out", note)


def _placed(recording: Recording, needed: bool) -> Recording:
    """Sensors that have no position, such as spare OPMs, must not cost the others their map."""
    sensors = recording.sensors
    if sensors.positions is None or np.isfinite(sensors.positions).all():
        return recording
    placed = np.isfinite(sensors.positions.sum(axis=1))
    if needed and sensors.coils is not None and placed.sum() >= 2:
        warn(f"Sensors that have no position are left out: {listing(sensors.names[~placed])}.")
        return _keep(recording, placed, "Sensors without a position")
    reason = recording.no_head_model or Recording.no_head_model
    return replace(recording, sensors=Sensors(sensors.names, sensors.types), no_head_model=reason)


def without_flat(recording: Recording) -> Recording:
    """Before projection, which would mix other sensors into a flat one and hide it."""
    ds, sensors = schema.validate(recording.to_dataset()), recording.sensors
    live = live_sensors(
        whole_segment(ds, np.arange(ds.sizes["trial"])), sensors.names, sensors.types
    )
    if not live.all():
        warn(flat_note(sensors.names[~live]))
    return _keep(recording, live, "Flat sensors")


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
    """Refuse NaNs, name flat sensors and faulty trials, and note the rank.

    `least_rank` is the least that any run's header gives. Together, runs may have more.
    """
    selection = select(ds, np.arange(ds.sizes["trial"]))
    for note in selection.notes:
        warn(note)
    if selection.rank < (implied := min(ds.attrs.get("rank", 0), least_rank)):
        warn(
            f"The data have rank {selection.rank}, where the header implies {implied}, as "
            "after ICA. Analyses stay within the true rank."
        )
    return ds.assign_attrs(rank=selection.rank)
