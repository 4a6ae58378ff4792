"""A second simulator of rhythms, made of MNE-Python alone, in the head of its sample recording."""

from functools import cache
from typing import Any

import mne
import numpy as np
import xarray as xr
from scipy import signal

import meg_nb as mn
from meg_nb.schema import positions

RATE, BEFORE, AFTER, PAUSE, TRIALS = 200.0, 100, 100, 50, 60  # Hz, and then samples
_PLACES, _DEPTHS = 300, (0.008, 0.03)
_COLOUR = [1, -0.7]  # an autoregression


@cache
def _head() -> tuple[Any, Any, np.ndarray, np.ndarray]:
    """The info, the noise covariance, and dipoles' places and fields in the person's own skull."""
    files = mn.datasets.auditory_visual_files()
    evoked = mne.read_evokeds(files["source"], 0).pick("meg").drop_channels(["MEG 2443"])
    info = evoked.resample(RATE).info
    bem = mne.make_bem_solution(mne.read_bem_surfaces(files["bem"]))
    skull, rng = bem["surfs"][0], np.random.default_rng(0)
    upper = np.flatnonzero(skull["rr"][:, 2] > np.quantile(skull["rr"][:, 2], 0.35))
    under = rng.choice(upper, _PLACES, replace=False)
    places = skull["rr"][under] - skull["nn"][under] * rng.uniform(*_DEPTHS, (_PLACES, 1))
    along = np.cross(skull["nn"][under], rng.normal(size=(_PLACES, 3)))
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": along})
    forward = mne.make_forward_solution(info, files["trans"], space, bem, eeg=False)
    normals = forward["src"][0]["nn"][forward["src"][0]["vertno"]]
    fields = np.vecdot(forward["sol"]["data"].reshape(info["nchan"], -1, 3), normals)
    return info, mne.read_cov(files["noise_cov"]), forward["source_rr"], fields


def epochs(seed: int, amplitude: float, change: float) -> tuple[mne.Epochs, np.ndarray, np.ndarray]:
    """With the dipole's place, and its moment as (time, trial). The amplitude steps at time 0."""
    (info, covariance, places, fields), rng = _head(), np.random.default_rng(seed)
    step, dipole = BEFORE + AFTER + PAUSE, rng.integers(len(places))
    band = signal.butter(4, (15, 25), "bandpass", fs=RATE, output="sos")
    wave = signal.sosfiltfilt(band, rng.normal(size=step * TRIALS))
    wave *= amplitude / wave.std() * np.where(np.arange(len(wave)) % step < BEFORE, 1, change)
    raw = mne.io.RawArray(np.zeros((info["nchan"], len(wave))), info)
    colour = np.divide(_COLOUR, np.sqrt(1 - _COLOUR[1] ** 2))  # which keeps the variance
    mne.simulation.add_noise(raw, covariance, colour, random_state=rng.integers(2**31))
    trials = (raw.get_data() + np.outer(fields[:, dipole], wave)).reshape(-1, TRIALS, step)
    made = mne.EpochsArray(trials[:, :, :-PAUSE].swapaxes(0, 1), info, tmin=-BEFORE / RATE)
    return made, places[dipole], wave.reshape(TRIALS, step)[:, :-PAUSE].T


@cache
def _loaded() -> xr.Dataset:
    return mn.load(epochs(0, 0, 1)[0], progress=False)


def as_dataset(made: mne.Epochs) -> xr.Dataset:
    """As `mn.load` gives it, in a sphere fitted to the head shape. All runs share the head."""
    data = xr.Variable(("trial", "sensor", "time"), made.get_data())
    return _loaded().assign(data=_loaded()["data"].copy(data=data.transpose("sensor", "time", ...)))


@cache
def forward() -> mne.Forward:
    """MNE's model for that sphere and grid."""
    places = positions(_loaded())
    normals = np.tile([0.0, 0, 1], (len(places), 1))
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": normals})
    sphere = mne.make_sphere_model(tuple(_loaded().attrs["sphere_origin"]), head_radius=None)
    return mne.make_forward_solution(_head()[0], None, space, sphere, eeg=False)
