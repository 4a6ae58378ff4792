"""Bring a recording, its noise covariance and its head model together in one dataset."""

import os
from dataclasses import dataclass, replace
from typing import Any

import mne
import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.filtering import Band
from meg_nb.covariance.record import all_samples, flat_note, live_sensors, select
from meg_nb.io.arrays import assemble, inspected
from meg_nb.io.cutting import Cutting
from meg_nb.io.formats import is_covariance_file, read_recordings
from meg_nb.io.from_mne import projectors
from meg_nb.io.heads import HeadInputs, build_head
from meg_nb.io.paths import reading
from meg_nb.io.recording import Projector, Recording, match_names, projection, shared_sensors
from meg_nb.support.checks import Array, listing, warn


@dataclass(frozen=True, eq=False)
class NoiseCovariance:
    matrix: Array
    names: list[str]
    bad: list[str]
    projectors: list[Projector]
    n_samples: float


def _bare(recording: Recording, noise_cov: Array | None = None) -> xr.Dataset:
    conditions = np.array(recording.conditions)
    return assemble(
        recording.data,
        recording.times,
        recording.sensors,
        conditions,
        recording.n_averaged,
        noise_cov,
    )


def _without_flat(recording: Recording) -> Recording:
    """Before projection, which would mix other sensors into a flat one and hide it."""
    ds, sensors = schema.validate(_bare(recording)), recording.sensors
    live = live_sensors(all_samples(ds, np.arange(ds.sizes["trial"])), sensors.names, sensors.types)
    if not live.all():
        warn(flat_note(sensors.names[~live]))
    return recording.pick(np.flatnonzero(live))


def read_noise(source: Any, band: Band, grade: int | None) -> NoiseCovariance:
    if isinstance(source, str | os.PathLike) and is_covariance_file(source):
        with reading(source, "a noise covariance") as path:
            source = mne.read_cov(path)
    if isinstance(source, mne.Covariance):
        matrix = np.diag(source.data) if source["diag"] else source.data
        removed = projectors(source["projs"])
        return NoiseCovariance(matrix, source.ch_names, source["bads"], removed, source["nfree"])
    if isinstance(source, np.ndarray):
        raise TypeError(
            "noise_cov needs sensor names here: give an mne.Covariance, its file, or an "
            "empty-room record. A bare matrix goes to mn.from_arrays."
        )
    room = _without_flat(read_recordings(source, Cutting(band=band), "empty room")[0])
    if grade is not None and room.attrs.get("compensation", grade) != grade:
        raise ValueError(
            f"The noise record has CTF compensation grade {room.attrs['compensation']}, but the "
            f"data have {grade}. Bring them to one with MNE's apply_gradient_compensation."
        )
    record = select(_bare(room), np.arange(len(room.conditions)))
    matrix = record.samples.covariance * np.mean(room.n_averaged)
    independent = record.samples.independent_count(np.diag(record.variances**-0.5))
    if record.samples.count < 10 * record.rank:
        share = record.rank / (record.rank + independent)
        warn(
            f"The noise record has {record.samples.count} samples for rank {record.rank}, so its "
            "covariance was shrunk toward the diagonal. A minute or more of it is better."
        )
        matrix = (1 - share) * matrix + share * np.diag(np.diag(matrix))
    return NoiseCovariance(matrix, list(room.sensors.names), [], room.projectors, independent)


def _usable_rows(
    recording: Recording, noise: NoiseCovariance | None, forward: Any, exclude: list[str]
) -> Array:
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
    return rows


def build(
    recording: Recording,
    noise: NoiseCovariance | None,
    inputs: HeadInputs,
    exclude: list[str],
    spacing: float,
    progress: bool,
) -> xr.Dataset:
    recording = _without_flat(
        recording.pick(_usable_rows(recording, noise, inputs.forward, exclude))
    )
    names = recording.sensors.names
    head = build_head(recording, inputs, spacing, progress)
    projector, removed = projection(
        recording.projectors + (noise.projectors if noise else []), names
    )
    if removed:
        for trial in range(recording.data.shape[2]):
            for at in range(0, len(recording.times), 10_000):
                part = recording.data[:, at : at + 10_000, trial]
                part[:] = projector @ np.ascontiguousarray(part)
        recording = replace(recording, sensors=recording.sensors.projected(projector))
    noise_cov = None
    if noise is not None:
        rows = match_names(names, noise.names)
        noise_cov = projector @ noise.matrix[np.ix_(rows, rows)] @ projector
    ds = _bare(recording, noise_cov).assign_coords(session=("trial", recording.sessions))
    if noise is not None:
        ds["noise_cov"].attrs["n_samples"] = float(noise.n_samples)
    stated = min(recording.attrs.get("rank", len(names)), len(names) - removed)
    ds.attrs = {k: v for k, v in recording.attrs.items() if k != "no_head_model"} | {"rank": stated}
    if isinstance(head, str):
        if inputs.bem is not None or inputs.mri is not None:
            warn(head)
        ds.attrs["no_head_model"] = head
    else:
        if removed:
            fields = (head.fields.reshape(-1, len(names)) @ projector).reshape(head.fields.shape)
            head = replace(head, fields=fields)
        ds = head.attach(ds)
    ds = inspected(schema.validate(ds))
    if ds.attrs["rank"] < stated:
        warn(
            f"The data have rank {ds.attrs['rank']}, where the header implies {stated}, as after "
            "ICA. Analyses stay within the true rank."
        )
    return ds
