"""Sources of just the `detectable` moment, planted in lifelike and in real noise."""

from collections.abc import Callable
from functools import cache
from typing import Any

import mne
import numpy as np
import xarray as xr

import meg_nb as mn
from benchmarks.pages import measurement
from benchmarks.phantom import average_of_noise

FIRST_SEED, RECORDINGS, PLANTS = 2_100_000, 16, 3


def is_found(
    ds: xr.Dataset, quiet: xr.Dataset, rng: np.random.Generator, factor: float = 1
) -> bool:
    """Whether a source at a random voxel adds a dipole to `quiet`, the result without it."""
    limits, leadfield = quiet["detectable"].values, ds["leadfield"].values
    voxel = rng.choice(np.flatnonzero(limits < np.nanpercentile(limits, 75)))
    scales = np.abs(leadfield[:, ::20]).mean(axis=(1, 2))
    heard = np.linalg.svd(leadfield[:, voxel] / scales[:, None], full_matrices=False)[2]
    angle = rng.uniform(0, 2 * np.pi)
    field = leadfield[:, voxel] @ (np.cos(angle) * heard[0] + np.sin(angle) * heard[1])
    latency = np.mean(quiet.attrs["active"]) + rng.uniform(-0.02, 0.02)
    course = np.exp(-(((ds["time"].values - latency) / 0.02) ** 2) / 2)
    signal = factor * limits[voxel] * np.outer(field, course)[:, :, None]
    found = mn.find_sources(ds.assign(data=ds["data"] + signal))
    return found.sizes["source"] > quiet.sizes["source"]


@cache
def _raw() -> Any:
    raw = mne.io.read_raw_fif(mn.datasets.auditory_visual_raw_file(), preload=True, verbose="error")
    raw.info["bads"] = ["MEG 2443"]
    return raw.pick("meg").filter(1, 40, verbose="error")


def real_trials(seed: int) -> xr.Dataset:
    """Thirty trials at random times, which no response is locked to."""
    raw, rng = _raw(), np.random.default_rng(seed)
    at = raw.first_samp + 200 + rng.integers(300) + 450 * np.arange(30) + rng.integers(90, size=30)
    events = np.column_stack([at, np.zeros_like(at), np.ones_like(at)])
    epochs = mne.Epochs(raw, events, tmax=0.4, baseline=None, decim=3, verbose="error")
    return mn.load(epochs, spacing=0.012, progress=False)


def _lifelike(seed: int, **parts: Any) -> xr.Dataset:
    return mn.simulate(
        "lifelike", seed=seed, sources=0, array="neuromag102", spacing=0.012, **parts
    )


NOISES: dict[str, Callable[[int], xr.Dataset]] = {
    "Lifelike, 60 trials": _lifelike,
    "Lifelike, their average": lambda seed: _lifelike(seed, average=True),
    "Real, 30 trials": real_trials,
    "Real, an average of 16": lambda seed: average_of_noise(
        "person", np.random.default_rng(seed), baseline=0.2, duration=0.3
    ),
}


@measurement
def planted() -> dict[str, dict[str, list[float]]]:
    rows: dict[str, dict[str, list[float]]] = {}
    for name, make in NOISES.items():
        row = rows[name] = {"median": [], "found": []}
        for seed in range(FIRST_SEED, FIRST_SEED + RECORDINGS):
            ds, rng = make(seed), np.random.default_rng(seed)
            quiet = mn.find_sources(ds)
            row["median"].append(float(quiet["detectable"].median()))
            row["found"] += [is_found(ds, quiet, rng) for _ in range(PLANTS)]
    return rows
