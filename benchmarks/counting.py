"""Counting and finding sources, on simulations and real recordings."""

import os
from pathlib import Path
from typing import Any

import mne
import numpy as np
import xarray as xr

import meg_nb as mn
from benchmarks.cases import errors_mm, random_sources, sample
from benchmarks.pages import measurement
from meg_nb.schema import positions
from meg_nb.support.tasks import one_blas_thread

RUNS, RUNS_OF_MUSIC, RUNS_ON_THE_GRID = 100, 50, 25
# Sources, their shared variance, and the SNR.
FINDING = [(n, share, 0.1) for n in (2, 3) for share in (0, 0.9, 1)] + [(3, 1, 1), (0, 0, 1)]
NOISES = ("white", "unequal", "correlated", "lowpass")
DESIGNS = {
    "one average": {"baseline": 0.4, "duration": 0.6},
    "30 trials": {"trials": 30, "rate": 250, "baseline": 0.2, "duration": 0.4},
}
STAGE = {"array": "radial64", "head": "sphere", "spacing": 0.02}
YAO_SNRS = (1, 0.1, 0.01, 0.001, 0.0001)


@measurement
def demonstration() -> dict[str, list[np.ndarray]]:
    spikes: dict[str, list[np.ndarray]] = {}
    for run in range(RUNS):
        ds = mn.simulate("yao_spectrum", seed=run)
        for name in ("gaussian", "uniform", "t") if run < 10 else ("gaussian",):
            result = mn.count_sources(ds, "spe", noise="none", distribution=name, seed=run)
            spikes.setdefault(name, []).append(result["spikes"].values)
    return spikes


@measurement
def table_three() -> dict[float, dict[str, list[int]]]:
    counts: dict[float, dict[str, list[int]]] = {snr: {} for snr in YAO_SNRS}
    for snr, row in counts.items():
        for run in range(RUNS):
            ds = mn.simulate("yao_dipoles", snr=snr, seed=run, spacing=0.03)
            found = {"pca": mn.count_sources(ds, "pca", noise="none")["n_sources"]}
            for method in ("aic", "mdl", "malinowski"):
                found[method] = mn.count_sources(ds, method, noise="fourier")["n_sources"]
            for noise in ("fourier", "residual", "threshold"):
                result = mn.count_sources(ds, "spe", noise=noise, seed=run)
                found |= {noise: result["n_sources"], f"{noise} M": result["n_spiked"]}
            for name, count in found.items():
                row.setdefault(name, []).append(int(count))
    return counts


def _clear_sources(count: int, seed: int, **parts: Any) -> xr.Dataset:
    """Uncorrelated sources, 6 cm or more from the centre, each with an SNR of 1 on average."""
    rng = np.random.default_rng(seed)
    sources = random_sources(count, rng, mn.simulate(sources=[], **STAGE), 0.06)
    if count:  # bring every source to the same strength at the sensors
        alone = [mn.simulate(sources=[s], snr=1e9, **STAGE)["data"].std() for s in sources]
        sources = [
            mn.Source(s.position, s.direction, 2e-21 / float(size), phase=s.phase)
            for s, size in zip(sources, alone, strict=True)
        ]
    return mn.simulate(
        sources=sources, correlation=0, seed=seed, **STAGE, **{"snr": count or 1} | parts
    )


@measurement
def default_count() -> dict[tuple[str, str, bool], dict[str, list[int]]]:
    """Each method's count less the truth, without sources and with one to six."""
    errors: dict[tuple[str, str, bool], dict[str, list[int]]] = {}
    for design, parts in DESIGNS.items():
        for noise in NOISES:
            for active in (False, True):
                row = errors[design, noise, active] = {}
                for run in range(RUNS + 20 if active else 2 * RUNS):
                    count = 1 + run % 6 if active else 0
                    ds = _clear_sources(count, 1000 * len(errors) + run, noise=noise, **parts)
                    for method, found in mn.compare_counts(ds, seed=run)["n_sources"].items():
                        row.setdefault(method, []).append(found - count)
    return errors


@measurement
def without_baseline() -> dict[tuple[str, bool], list[int]]:
    errors: dict[tuple[str, bool], list[int]] = {}
    for noise in NOISES:
        for active in (False, True):
            row = errors[noise, active] = []
            for run in range(RUNS):
                count = 1 + run % 6 if active else 0
                parts = {
                    "noise": noise,
                    "baseline": 0,
                    "duration": 2,
                    "noise_cov": noise == "correlated",
                }
                ds = _clear_sources(count, 50_000 + 1000 * len(errors) + run, **parts)
                row.append(int(mn.count_sources(ds, seed=run)["n_sources"]) - count)
    return errors


@measurement
def sensitivity() -> dict[float, list[bool]]:
    """How often one source is counted, at multiples of the weakest SNR that noise alone reports."""
    parts = DESIGNS["one average"]
    quiet = [mn.count_sources(_clear_sources(0, 90_000 + run, **parts)) for run in range(20)]
    weakest = float(np.median([result["weakest_snr"] for result in quiet]))
    return {
        factor: [
            bool(
                mn.count_sources(_clear_sources(1, run, snr=factor * weakest, **parts))["n_sources"]
            )
            for run in range(RUNS)
        ]
        for factor in (0.5, 1, 2, 4)
    }


@measurement
def real_counts() -> dict[str, Any]:
    ds, found = mn.datasets.auditory_visual(progress=False), {}
    for name in ds["condition"].values.tolist():
        halves = {"condition": name, "baseline": (None, -0.1), "active": (-0.099, 0)}
        found[name] = {
            "halves": mn.compare_counts(ds, **halves)["n_sources"].to_dict(),
            "response": int(mn.count_sources(ds, condition=name, active=(0.05, 0.25))["n_sources"]),
            "whole": int(mn.count_sources(ds, condition=name)["n_sources"]),
            "sources": [
                mn.find_sources(ds, condition=name, active=(0.05, stop)).drop_dims("voxel")
                for stop in (0.25, 0.15)
            ],
        }
    path = Path(os.environ["MEG_NB_DATA"]) / "formats" / "test_move_anon_erm_raw.fif"
    room = mn.load(path)
    room = room.isel(sensor=room["sensor_type"] == "mag")
    rooms = {
        (method, band): mn.count_sources(room, method, band=band)
        for method in ("auto", "spe")
        for band in (None, (None, 50))
    }
    return {"responses": found, "room": rooms}


def _music_error(music: Any, ds: xr.Dataset) -> float:
    shared = sample(0.01)
    noise, count = shared.covariance(ds["noise_cov"].values), ds.sizes["true_source"]
    try:
        dipoles = music(shared.evoked(ds), shared.forward, noise, count)
    except ValueError:  # as when it picks one voxel twice
        return np.nan
    return errors_mm(ds, np.array([dipole.pos[0] for dipole in dipoles])).mean()


def one_finding(case: int, run: int) -> dict[str, float]:
    shared, (count, share, snr) = sample(0.01), FINDING[case]
    sources = random_sources(count, np.random.default_rng([case, run]), shared.ds)
    ds = shared.simulate(
        sources, 1000 * case + run, snr=snr, correlation=share**0.5, baseline=0.25, duration=0.666
    )
    with one_blas_thread():
        result = mn.find_sources(ds, seed=run)
        found = {"count": int(result["n_sources"])}
        if count:
            found["ours"] = errors_mm(ds, positions(result)).mean()
        if count and run < RUNS_OF_MUSIC:
            found["rap"] = _music_error(mne.beamformer.rap_music, ds)
            found["trap"] = _music_error(mne.beamformer.trap_music, ds)
        if count and run < RUNS_ON_THE_GRID:
            on_grid = mn.find_sources(ds, count, refine=False, seed=run)
            found["grid"] = errors_mm(ds, positions(on_grid)).mean()
    return found


@measurement
def finding() -> list[list[dict[str, float]]]:
    return [[one_finding(case, run) for run in range(RUNS)] for case in range(len(FINDING))]
