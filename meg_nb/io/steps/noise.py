"""The noise covariance: given, or measured in an empty room."""

import os
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.selection import select
from meg_nb.head.sensors.names import match_names
from meg_nb.io.readers.fif import fif_content
from meg_nb.io.readers.formats import read_recordings
from meg_nb.io.readers.mne_objects import projectors
from meg_nb.io.recording import Projector, Recording
from meg_nb.io.steps.sensors import without_flat
from meg_nb.io.steps.trials import Cutting, cut_trials
from meg_nb.signal.bands import Band
from meg_nb.support.checks import Array, warn
from meg_nb.support.file_errors import reading


@dataclass(frozen=True, eq=False)
class NoiseCovariance:
    matrix: Array
    names: list[str]
    bad: list[str]
    projectors: list[Projector]
    n_samples: float

    def attach(self, ds: xr.Dataset) -> xr.Dataset:
        names = schema.values(ds, "sensor")
        rows = match_names(names, self.names)
        matrix, attrs = self.matrix[np.ix_(rows, rows)], {"n_samples": float(self.n_samples)}
        variable = (schema.DIMS["noise_cov"], matrix.astype(float), attrs)
        return ds.assign(noise_cov=variable).assign_coords(other_sensor=names)


def read_noise(source: Any, band: Band, recording: Recording) -> NoiseCovariance | None:
    if source is None:
        return None
    if isinstance(source, str | os.PathLike):
        with reading(source, "a noise covariance or record") as path:
            source = mne.read_cov(path) if fif_content(path) == "noise_cov" else source
    if isinstance(source, mne.Covariance):
        matrix = np.diag(source.data) if source["diag"] else source.data
        removed = projectors(source["projs"])
        return NoiseCovariance(matrix, source.ch_names, source["bads"], removed, source["nfree"])
    if isinstance(source, np.ndarray):
        raise TypeError(
            "noise_cov needs sensor names here: give an mne.Covariance, its file, or an "
            "empty-room record. A bare matrix goes to mn.from_arrays."
        )
    is_eeg, grade = recording.sensors.types == "eeg", recording.attrs.get("compensation")
    sensors = "eeg" if is_eeg.all() else "both" if is_eeg.any() else "auto"
    room = read_recordings(source, sensors)[0]
    room = without_flat(cut_trials(room, Cutting(band=band), "empty room"))
    if grade is not None and room.attrs.get("compensation", grade) != grade:
        raise ValueError(
            f"The noise record has CTF compensation grade {room.attrs['compensation']}, but the "
            f"data have {grade}. Bring them to one with MNE's apply_gradient_compensation."
        )
    if (rows := room.sensors.types == "eeg").any():  # or its reference electrode would be flat
        room.data[rows] -= room.data[rows].mean(axis=0)
    selection = select(room.to_dataset(), np.arange(len(room.conditions)))
    matrix = selection.segment.covariance * np.mean(room.n_averaged)
    independent = selection.segment.independent_count(np.diag(selection.variances**-0.5))
    if selection.segment.count < 10 * selection.rank:
        share = selection.rank / (selection.rank + independent)
        warn(
            f"The noise record has {selection.segment.count} samples for rank {selection.rank}, "
            "so its covariance was shrunk toward the diagonal. A minute or more of it is better."
        )
        matrix = (1 - share) * matrix + share * np.diag(np.diag(matrix))
    return NoiseCovariance(matrix, list(room.sensors.names), [], room.projectors, independent)
