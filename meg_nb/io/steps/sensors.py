"""Choose the sensors to keep, and look them over."""

from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.record import (
    all_samples,
    flat_note,
    live_sensors,
    noisy_sensor_notes,
    select,
)
from meg_nb.head.sensor_names import match_names, shared_sensors
from meg_nb.io.recording import Recording
from meg_nb.support.checks import listing, warn


def keep_usable(recording: Recording, exclude: list[str], noise: Any, forward: Any) -> Recording:
    """The sensors that are wanted, good in every input, and not flat."""
    names = recording.sensors.names
    known = [*names, *(recording.info["bads"] if recording.info else [])]
    if unknown := np.array(exclude)[match_names(exclude, known) < 0].tolist():
        raise ValueError(f"exclude names {listing(unknown)}; the sensors are {listing(names, 4)}.")
    rows = np.flatnonzero(match_names(names, exclude) < 0)
    if noise is not None:
        rows = rows[shared_sensors(names[rows], noise.names, noise.bad, "The noise covariance")]
    if forward is not None:
        offered, bad = forward["sol"]["row_names"], forward["info"]["bads"]
        rows = rows[shared_sensors(names[rows], offered, bad, "The forward solution")]
    return without_flat(recording.pick(rows))


def without_flat(recording: Recording) -> Recording:
    """Before projection, which would mix other sensors into a flat one and hide it."""
    ds, sensors = schema.validate(recording.to_dataset()), recording.sensors
    live = live_sensors(all_samples(ds, np.arange(ds.sizes["trial"])), sensors.names, sensors.types)
    if not live.all():
        warn(flat_note(sensors.names[~live]))
    return recording.pick(np.flatnonzero(live))


def inspected(ds: xr.Dataset) -> xr.Dataset:
    """Refuse NaNs, name flat and noisy sensors, and note the rank."""
    record = select(ds, np.arange(ds.sizes["trial"]))
    for note in (*record.notes, *noisy_sensor_notes(record)):
        warn(note)
    if record.rank < ds.attrs.get("rank", 0):
        warn(
            f"The data have rank {record.rank}, where the header implies {ds.attrs['rank']}, as "
            "after ICA. Analyses stay within the true rank."
        )
    return ds.assign_attrs(rank=record.rank)
