"""Pass data, coils, lead field and noise covariance through the same projectors."""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.sensors.names import match_names
from meg_nb.io.recording import Projector
from meg_nb.support.checks import Array

_SAMPLES_AT_ONCE = 10_000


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


def project(ds: xr.Dataset, projectors: list[Projector]) -> xr.Dataset:
    """In place, since the arrays are large and still our own. The rank that is left is noted."""
    projector, removed = projection(projectors, schema.values(ds, "sensor"))
    if removed:
        data = schema.values(ds, "data")
        for trial in range(data.shape[2]):
            for at in range(0, data.shape[1], _SAMPLES_AT_ONCE):
                part = data[:, at : at + _SAMPLES_AT_ONCE, trial]
                part[:] = projector @ np.ascontiguousarray(part)
        if "between" in schema.signals(ds):
            for piece in schema.values(ds, "between").transpose(2, 0, 1):
                piece[:] = projector @ np.ascontiguousarray(piece)
        for name in {"coil_mixing", "electrode_mixing", "leadfield", "noise_cov"} & set(
            ds.variables
        ):
            values = schema.values(ds, str(name))
            values[:] = np.tensordot(projector, values, 1)
        if "noise_cov" in ds:
            ds["noise_cov"].values[:] = ds["noise_cov"].values @ projector
    left = len(projector) - removed
    return ds.assign_attrs(rank=min(ds.attrs.get("rank", left), left))
