"""The default count and fit, with an exact head model and on real recordings."""

import os
import time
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

RUNS, RUNS_OF_FINDING, RUNS_OF_MUSIC = 60, 25, 5
# Sources, their shared variance, and the SNR.
FINDING = [(n, share, 0.1) for n in (3, 2) for share in (0, 1)] + [(3, 0.9, 0.1)]
METHODS = ("auto", "aic", "mdl")
NOISES = ("white", "unequal", "correlated", "lowpass")
DESIGNS = {
    "one average": {"baseline": 0.4, "duration": 0.6},
    "30 trials": {"trials": 30, "rate": 250, "baseline": 0.2, "duration": 0.4},
}
STAGE = {"array": "radial64", "head": "sphere", "spacing": 0.02}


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
                for run in range(RUNS):
                    count = 1 + run % 6 if active else 0
                    ds = _clear_sources(
                        count, 400_000 + 1000 * len(errors) + run, noise=noise, **parts
                    )
                    for method in METHODS:
                        found = mn.count_sources(ds, method, seed=run)["n_sources"]
                        row.setdefault(method, []).append(int(found) - count)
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
                ds = _clear_sources(count, 300_000 + 1000 * len(errors) + run, **parts)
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


def _peak(result: xr.Dataset) -> np.ndarray:
    return positions(result)[np.nanargmax(result["activity"].values)]


@measurement
def real_counts() -> dict[str, Any]:
    ds, found = mn.datasets.auditory_visual(progress=False), {}
    bare = ds.drop_vars("noise_cov")
    for name in ds["condition"].values.tolist():
        halves = {"condition": name, "baseline": (None, -0.1), "active": (-0.099, 0)}
        found[name] = {
            "halves": mn.compare_counts(ds, **halves)["n_sources"].to_dict(),
            "response": int(mn.count_sources(ds, condition=name, active=(0.05, 0.25))["n_sources"]),
            "whole": int(mn.count_sources(ds, condition=name)["n_sources"]),
            "sources": [
                mn.find_sources(form, condition=name).drop_dims("voxel") for form in (ds, bare)
            ],
            "peaks": [_peak(mn.scan(form, condition=name)) for form in (ds, bare)],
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


def one_finding(case: int, run: int) -> dict[str, float]:
    shared, (count, share, snr) = sample(0.01), FINDING[case]
    sources = random_sources(count, np.random.default_rng([100 + case, run]), shared.ds)
    parts = {"snr": snr, "correlation": share**0.5, "baseline": 0.25, "duration": 0.666}
    ds = shared.simulate(sources, 100_000 + 1000 * case + run, **parts)
    with one_blas_thread():
        start = time.perf_counter()
        result = mn.find_sources(ds, seed=run)
        found = {"seconds": time.perf_counter() - start, "count": int(result["n_sources"])}
        found["ours"] = errors_mm(ds, positions(result)).mean()
        if run < RUNS_OF_MUSIC:
            noise, start = shared.covariance(ds["noise_cov"].values), time.perf_counter()
            dipoles = mne.beamformer.rap_music(shared.evoked(ds), shared.forward, noise, count)
            found["rap seconds"] = time.perf_counter() - start
            found["rap"] = errors_mm(ds, np.array([one.pos[0] for one in dipoles])).mean()
    return found


@measurement
def finding() -> list[list[dict[str, float]]]:
    # The hardest case comes first, and gets twice the runs.
    return [
        [one_finding(case, run) for run in range(RUNS_OF_FINDING * (1 if case else 2))]
        for case in range(len(FINDING))
    ]
