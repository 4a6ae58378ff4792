"""Changes of power and maps over time on lifelike data, beside MNE's LCMV and DICS."""

from functools import partial
from itertools import product
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

import meg_nb as mn
from benchmarks import dynamics_peers, dynamics_second, peers
from benchmarks.dynamics_peers import BAND
from benchmarks.pages import measurement
from benchmarks.speed import medians
from meg_nb.schema import positions

FIRST_SEED = 3_000_000  # the methods were developed on seeds below 10,000
RUNS, NULL_RUNS, SEQUENCE_RUNS = 15, 200, 10
BIAS_PEOPLE, BIAS_RECORDS, BIAS_TRIALS = 10, 150, 10
NEAR, THINNED = 0.022, 10  # MNE gets the voxels this near the source, and every tenth of the rest
FALL = {"amplitude": 20e-9, "change": 0.5}
FALLS = {
    "20 nAm halves": FALL,
    "The same, in windows of 0.8 s": FALL | {"baseline": 0.8, "duration": 0.8},
    "The same, in 20 trials": FALL | {"trials": 20},
    "The same, under CTF's 275 sensors": FALL | {"array": "ctf275"},
}
STRENGTHS = {
    "8 nAm halves": {"amplitude": 8e-9, "change": 0.5},
    "60 nAm halves": {"amplitude": 60e-9, "change": 0.5},
    "4 nAm doubles": {"amplitude": 4e-9, "change": 2.0},
    "8 nAm doubles": {"amplitude": 8e-9, "change": 2.0},
    "40 nAm doubles": {"amplitude": 40e-9, "change": 2.0},
}
SECOND = {
    "20 nAm halves": FALL,
    "8 nAm halves": {"amplitude": 8e-9, "change": 0.5},
    "5 nAm doubles": {"amplitude": 5e-9, "change": 2.0},
}
PEERS = {"MNE's LCMV": dynamics_peers.lcmv, "MNE's DICS": dynamics_peers.dics}
PEAK_TIMES, PEAK_WIDTH = np.array([0.1, 0.15]), 0.015
mne.set_log_level("error")


def rhythm(run: int, **parts: Any) -> xr.Dataset:
    return mn.simulate("lifelike", seed=FIRST_SEED + run, sources=1, response="rhythm", **parts)


def _thinned(forward: mne.Forward, place: np.ndarray) -> mne.Forward:
    kept = np.linalg.norm(forward["source_rr"] - place, axis=1) < NEAR
    kept[::THINNED] = True
    vertices = forward["src"][0]["vertno"][kept]
    marks = mne.VolSourceEstimate(np.ones((len(vertices), 1)), [vertices], 0, 1)
    return mne.forward.restrict_forward_to_stc(forward, marks)


def _compared(
    ds: xr.Dataset, epochs: mne.Epochs, forward: mne.Forward, place: np.ndarray, moment: np.ndarray
) -> dict[str, Any]:
    """Each method's miss at its largest change of either sign, and the change that it reads."""
    after = ds["time"].values >= 0
    row = {"true": 10 * np.log10(np.mean(moment[after] ** 2) / np.mean(moment[~after] ** 2))}
    result, forward = mn.power_change(ds, BAND), _thinned(forward, place)
    maps = {"ours": (positions(ds), result["activity"].values)}
    for name, peer in PEERS.items():
        maps[name] = forward["source_rr"], peer(epochs, forward, quick=True)
    for name, (voxels, decibels) in maps.items():
        peak = np.nanargmax(np.abs(decibels))
        row[f"{name} mm"] = 1000 * np.linalg.norm(voxels[peak] - place)
        row[f"{name} db"] = decibels[peak]
    size = result["change_db"].values[np.nanargmax(np.abs(maps["ours"][1]))]
    return row | {"change_db": size, "warned": "note" in result.attrs}


def _lifelike(cases: dict[str, dict[str, Any]], first: int) -> pd.DataFrame:
    rows = []
    for number, ((case, parts), _) in enumerate(product(cases.items(), range(RUNS))):
        ds, array = rhythm(first + number, **parts), parts.get("array", "neuromag306")
        given = peers.as_epochs(ds, array), peers.forward_of(ds, array)
        truth = positions(ds, "true_")[0], ds["true_moment"].values[0]
        rows.append({"case": case} | _compared(ds, *given, *truth))
    return pd.DataFrame(rows)


@measurement
def falling_rhythms() -> pd.DataFrame:
    return _lifelike(FALLS, 0)


@measurement
def weak_and_strong_rhythms() -> pd.DataFrame:
    return _lifelike(STRENGTHS, 1000)


@measurement
def second_simulators_rhythms() -> pd.DataFrame:
    rows = []
    for number, ((case, parts), _) in enumerate(product(SECOND.items(), range(RUNS))):
        epochs, *truth = dynamics_second.epochs(FIRST_SEED + number, **parts)
        ds = dynamics_second.as_dataset(epochs)
        rows.append({"case": case} | _compared(ds, epochs, dynamics_second.forward(), *truth))
    return pd.DataFrame(rows)


@measurement
def maps_without_a_change() -> pd.DataFrame:
    """Each map's mean in dB, in the recordings of the groups' null studies."""
    rows, parts = [], {"array": "neuromag102", "spacing": 0.025, "rate": 125, "sources": 0}
    for person in range(FIRST_SEED, FIRST_SEED + BIAS_PEOPLE):
        ds = mn.simulate("lifelike", person=person, trials=BIAS_RECORDS * BIAS_TRIALS, **parts)
        for trials in np.arange(ds.sizes["trial"]).reshape(BIAS_RECORDS, -1):
            result = mn.power_change(ds.isel(trial=trials), BAND, clean=False)
            plain = 10 * np.log10(result["power"] / result["baseline_power"])
            rows.append({"map": float(result["activity"].mean()), "plain": float(plain.mean())})
    return pd.DataFrame(rows)


@measurement
def unchanged_rhythms() -> pd.DataFrame:
    """The least family-wise p, where a rhythm is there and does not change."""
    rows, parts = [], {"array": "neuromag102", "spacing": 0.012, "trials": {"a": 35, "b": 25}}
    for run in range(NULL_RUNS):
        ds = rhythm(run, amplitude=20e-9, change=1.0, **parts)
        results = {
            "`power_change`": mn.power_change(ds, BAND, permutations=199, seed=run),
            "`contrast` with a band": mn.contrast(ds, "a", "b", 199, run, band=BAND),
        }
        rows.append({name: float(result["p_fwe"].min()) for name, result in results.items()})
    return pd.DataFrame(rows)


def sequence(run: int) -> xr.Dataset:
    """Two lifelike patches of 30 nAm, which peak 50 ms apart and vary from trial to trial."""
    seed, rng = FIRST_SEED + run, np.random.default_rng(run)
    clean = mn.simulate("lifelike", seed=seed, sources=2, ongoing=0, sensor_noise=1e-6)
    moments, data = (clean[name].values for name in ("true_moment", "data"))
    moments = moments - moments[:, clean["time"].values < 0].mean(axis=1, keepdims=True)
    fields = np.linalg.lstsq(moments.reshape(2, -1).T, data.reshape(len(data), -1).T)[0].T
    shape = (2, 1, clean.sizes["trial"])
    peaks = PEAK_TIMES[:, None, None] + rng.normal(0, 0.005, shape)
    waves = np.exp(-(((clean["time"].values[:, None] - peaks) / PEAK_WIDTH) ** 2) / 2)
    waves *= 30e-9 * rng.lognormal(0, 0.2, shape)
    noise = mn.simulate("lifelike", seed=seed, sources=0)["data"]
    return clean.assign(data=noise + np.tensordot(fields, waves, 1)).drop_vars("true_moment")


def _mne_over_time(ds: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    epochs = peers.as_epochs(ds)
    noise, data = (mne.compute_covariance(epochs, **one) for one in ({"tmax": 0}, {"tmin": 0}))
    filters = mne.beamformer.make_lcmv(
        epochs.info, peers.forward_of(ds), data, 0.05, noise, pick_ori="max-power", reduce_rank=True
    )
    power = mne.beamformer.apply_lcmv(epochs.average(), filters).data ** 2
    return like.assign(activity=like["activity"].copy(data=power))


@measurement
def sequences() -> pd.DataFrame:
    rows = []
    for run in range(SEQUENCE_RUNS):
        ds = sequence(run)
        maps = {
            one: mn.scan_over_time(ds, one) for one in ("lcmv", "sam", "tab", "dspm", "sloreta")
        }
        maps["mne"] = _mne_over_time(ds, maps["dspm"])
        for name, result in maps.items():
            for place, time in zip(positions(ds, "true_"), PEAK_TIMES, strict=True):
                # Where the map peaks at the source's time, and when that voxel peaks.
                activity = result["activity"]
                voxel = int(np.nanargmax(activity.sel(time=time, method="nearest").values))
                late = float(activity[voxel].idxmax("time")) - time
                miss = np.linalg.norm(positions(ds)[voxel] - place)
                rows.append({"run": run, "method": name, "mm": 1000 * miss, "ms": 1000 * abs(late)})
    return pd.DataFrame(rows)


@measurement
def power_change_times() -> dict[str, float]:
    """From epochs in memory to a map; each side already has its lead field."""
    ds = rhythm(0, **FALL)
    given = peers.as_epochs(ds), peers.forward_of(ds)
    ours = {
        "`power_change`": partial(mn.power_change, ds, BAND),
        '`method="dics"`': partial(mn.power_change, ds, BAND, method="dics"),
    }
    return medians(ours | {name: partial(peer, *given) for name, peer in PEERS.items()}, 5)
