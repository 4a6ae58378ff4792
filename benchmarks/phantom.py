"""Recordings like a phantom's: point sources in real noise, under a slightly wrong head model."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.signal import butter, sosfiltfilt
from scipy.spatial.distance import cdist

import meg_nb as mn
from benchmarks.pages import measurement
from meg_nb.head.fields.sphere import sphere_fields
from meg_nb.head.sensors.coils import Coils
from meg_nb.schema import position_coords, positions, sampling_rate

NOISES = ("empty room", "person")
BASELINE, DURATION, ONSET, LAG = 0.1, 0.2, 0.02, 0.007
APART, MOMENT = 0.025, 100e-9
ORIGIN_ERROR, GAIN_ERROR = 0.002, 0.01
TRIALS, RUNS, FIRST_SEED, NEAR = 16, 6, 3_100_000, 0.01
CASES = {"Three": (3, False), "Five": (5, False), "One, with a filter's edge": (1, True)}


@cache
def record(noise: str) -> xr.Dataset:
    """A continuous record of MNE-Python's test data. The room gets the person's head."""
    person = mne.io.read_raw_fif(mn.datasets.auditory_visual_raw_file(), verbose="error")
    raw = person
    if noise == "empty room":
        path = Path(os.environ["MEG_NB_DATA"]) / "formats" / "test_move_anon_erm_raw.fif"
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
        raw.info["dev_head_t"] = person.info["dev_head_t"]
    else:
        raw.info["bads"] = ["MEG 2443"]
    return mn.load(raw.pick("meg"), spacing=0.01, progress=False)


def average_of_noise(
    noise: str, rng: np.random.Generator, baseline: float = BASELINE, duration: float = DURATION
) -> xr.Dataset:
    """Random stretches of the record, averaged with random signs."""
    ds = record(noise)
    rate, whole = sampling_rate(ds["time"].values), ds["data"].values[:, :, 0]
    times = np.arange(-round(baseline * rate), round(duration * rate)) / rate
    count = TRIALS if noise == "person" else 1  # the room's record lasts a second, so it is scaled
    starts = rng.integers(whole.shape[1] - len(times), size=count)
    data = sum(rng.choice([-1, 1]) * whole[:, at : at + len(times)] for at in starts)
    data = data / np.sqrt(count * TRIALS)
    ds = ds.isel(time=slice(len(times))).assign_coords(time=times)
    return ds.assign(data=ds["data"].copy(data=data[:, :, None]))


def _offsets(count: int, rng: np.random.Generator) -> np.ndarray:
    """From the centre: each 25 to 40 mm from its nearest neighbour."""
    chosen: list[np.ndarray] = []
    while len(chosen) < count:
        offset = rng.uniform((-0.064, -0.064, 0.02), 0.064)
        gap = min((np.linalg.norm(offset - other) for other in chosen), default=APART)
        if 0.034 < np.linalg.norm(offset) < 0.064 and APART <= gap < 0.04:
            chosen.append(offset)
    return np.reshape(chosen, (count, 3))


def phantom(count: int, noise: str, seed: int, edge: bool = False) -> xr.Dataset:
    """Two cycles of 20 Hz in each source, 7 ms after the last.

    With `edge`, the average is low-passed after it was cut, which leaves its ends noisier.
    """
    rng = np.random.default_rng(seed)
    ds = average_of_noise(noise, rng)
    coils, shift = Coils.of_dataset(ds), rng.normal(size=3)
    assert coils is not None
    gains = rng.normal(1, GAIN_ERROR, coils.mixing.shape[1])
    origin = ds.attrs["sphere_origin"] + ORIGIN_ERROR * shift / np.linalg.norm(shift)
    offsets = _offsets(count, rng)
    lag = ds["time"].values - ONSET - LAG * np.arange(count)[:, None]
    data = ds["data"].values[:, :, 0]
    if count:
        turns = np.cross(offsets, rng.normal(size=(count, 3)))
        turns /= np.linalg.norm(turns, axis=1, keepdims=True)
        fields = sphere_fields(
            replace(coils, mixing=coils.mixing * gains), origin, origin + offsets
        )
        courses = MOMENT * np.sin(40 * np.pi * lag) * (lag > 0) * (lag < 0.1)
        data = data + np.einsum("vo,vos->sv", turns, fields) @ courses
    if edge:
        data = sosfiltfilt(butter(4, 40, fs=sampling_rate(ds["time"].values), output="sos"), data)
    truth = position_coords(origin + offsets, "true_source")
    ds = ds.assign(data=ds["data"].copy(data=data[:, :, None]))
    return ds.assign_coords({f"true_{axis}": values for axis, values in truth.items()})


def _scores(ds: xr.Dataset, found: xr.Dataset) -> dict[str, int]:
    distances = cdist(positions(ds, "true_"), positions(found))
    return {
        "dipoles": found.sizes["source"],
        "near": int((distances[linear_sum_assignment(distances > NEAR)] <= NEAR).sum()),
        "held": int((distances.min(axis=0) <= found["uncertainty"].values).sum()),
        "late": int((found["peak_latency"] > DURATION - 0.025).sum()),
    }


@measurement
def phantoms() -> dict[str, pd.DataFrame]:
    rows = {}
    for number, (name, (count, edge)) in enumerate(CASES.items()):
        runs = []
        for run in range(RUNS):
            ds = phantom(count, NOISES[run % 2], FIRST_SEED + 100 * number + run, edge)
            told = _scores(ds, mn.find_sources(ds, count))["near"]
            runs.append(_scores(ds, mn.find_sources(ds)) | {"told": told, "true": count})
        rows[name] = pd.DataFrame(runs)
    return rows
