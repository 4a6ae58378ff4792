"""Pass data, coils, lead field and noise covariance through the same projectors."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.sensors.names import match_names
from meg_nb.io.recording import Projector
from meg_nb.support.checks import Array

_SAMPLES_AT_ONCE = 2_000


def _directions(projectors: list[Projector], names: Array) -> Array:
    """Orthonormal columns for what the projectors remove.

    They are rebuilt on the sensors that remain, which is right for data that were projected before.
    """
    vectors = []
    for projector in projectors:
        vector = np.append(list(projector.values()), 0.0)[match_names(names, list(projector))]
        if vector.any():
            vectors.append(vector / np.linalg.norm(vector))
    if not vectors:
        return np.empty((len(names), 0))
    basis, strengths, _ = np.linalg.svd(np.transpose(vectors), full_matrices=False)
    return np.asarray(
        basis[:, strengths > 0.01 * strengths[0]]
    )  # as in MNE: near copies count once


def projection(projectors: list[Projector], names: Array) -> tuple[Array, int]:
    """The matrix that removes the projectors' directions, and how many those are."""
    basis = _directions(projectors, names)
    return np.eye(len(names)) - basis @ basis.T, basis.shape[1]


def _remove(basis: Array, values: Array) -> None:
    """From the first axis of two or three, in place."""
    for piece in np.atleast_3d(values).transpose(2, 0, 1):
        for at in range(0, piece.shape[1], _SAMPLES_AT_ONCE):
            part = piece[:, at : at + _SAMPLES_AT_ONCE]
            part -= np.matmul(basis, basis.T @ part, out=np.empty_like(part, dtype=float))


def follow_the_average(ds: xr.Dataset, channels: Sequence[str]) -> None:
    """In place, before `project`. An EOG that shares the electrodes' reference changes with it."""
    if len(channels) and "reference" in schema.signals(ds):
        is_eeg, data = schema.sensor_types(ds) == "eeg", schema.values(ds, "data")
        rows = np.isin(schema.values(ds, "reference_channel"), channels)
        schema.values(ds, "reference")[rows] -= data.mean(axis=0, where=is_eeg[:, None, None])


def project(ds: xr.Dataset, projectors: list[Projector]) -> xr.Dataset:
    """In place, since the arrays are large and still our own. The rank that is left is noted."""
    basis = _directions(projectors, schema.values(ds, "sensor"))
    if basis.size:
        names = {"data", "between"} & set(schema.signals(ds))
        for name in names | {"coil_mixing", "electrode_mixing", "leadfield", "noise_cov"}:
            if name in ds.variables:
                _remove(basis, schema.values(ds, name))
        if "noise_cov" in ds:
            _remove(basis, schema.values(ds, "noise_cov").T)
    left = len(basis) - basis.shape[1]
    return ds.assign_attrs(rank=min(ds.attrs.get("rank", left), left))
