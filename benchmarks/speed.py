"""Our speed beside MNE-Python's, on the same sensors, grid and data, in the same run."""

import subprocess
import sys
import time
from collections.abc import Callable
from itertools import count
from typing import Any

import mne
import numpy as np
import xarray as xr

import meg_nb as mn
from benchmarks.cases import Sample, random_sources, sample
from benchmarks.pages import measurement
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner

SPACING = 0.0056  # gives about 9,000 voxels in the sample's head


def medians(jobs: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The jobs take turns, so that a busy moment slows all of them. One round warms up."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            seconds[name].append(time.perf_counter() - start)
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


def reference(n_sources: int = 2) -> tuple[Sample, xr.Dataset]:
    shared = sample(SPACING, bad=())
    rate = shared.info["sfreq"]
    sources = random_sources(n_sources, np.random.default_rng(0), shared.ds)
    return shared, shared.simulate(sources, 0, baseline=200 / rate, duration=1000 / rate)


def mne_lcmv(shared: Sample, data: Any, noise: Any) -> np.ndarray:
    filters = mne.beamformer.make_lcmv(
        shared.info, shared.forward, data, 0.05, noise, pick_ori="max-power", reduce_rank=True
    )
    return mne.beamformer.apply_lcmv_cov(data, filters).data[:, 0]


def scan_jobs() -> tuple[xr.Dataset, dict[str, Callable[[], Any]]]:
    shared, ds = reference()
    data = shared.covariance(np.cov(shared.evoked(ds).data))
    noise = shared.covariance(ds["noise_cov"].values)
    windows, estimates, indices = (Scanner(ds, keep=True) for _ in range(3))
    turn = count()  # makes each setting one that no cache has seen
    fields = np.random.default_rng(0).normal(size=(3 * ds.sizes["voxel"], ds.sizes["sensor"]))
    matrix = fields[: ds.sizes["sensor"]].copy()
    return ds, {
        "mne": lambda: mne_lcmv(shared, data, noise),
        "product": lambda: fields @ matrix,
        "lcmv": lambda: mn.scan(ds),
        "sam": lambda: mn.scan(ds, "sam"),
        "tab": lambda: mn.scan(ds, "tab"),
        "window": lambda: windows.scan(Options(active=(0.002 * next(turn), None))),
        "covariance": lambda: estimates.scan(Options(covariance="hard", c0=1 + next(turn) / 100)),
        "index": lambda: indices.scan(Options("sam")),
    }


@measurement
def scans() -> dict[str, float]:
    ds, jobs = scan_jobs()
    return medians(jobs, 11) | {"voxels": ds.sizes["voxel"], "sensors": ds.sizes["sensor"]}


@measurement
def permutations() -> dict[str, float]:
    """MNE's loop is given each trial's covariance too, and is timed on 25 of the 500."""
    shared = sample(0.0102, bad=(), kind="mag")
    sources = random_sources(2, np.random.default_rng(0), shared.ds)
    parts = {"rate": 1100, "baseline": 0.2, "duration": 0.5, "trials": {"a": 96, "b": 50}}
    ds = shared.simulate(sources, 0, **parts)
    trials = np.array(
        [np.cov(t) for t in ds["data"].sel(time=slice(0, None)).values.T.swapaxes(1, 2)]
    )
    noise, rng = shared.covariance(ds["noise_cov"].values), np.random.default_rng(0)

    as_mne = {"trials": "covariance_first", "progress": False}

    def loop() -> None:
        for _ in range(25):
            groups = np.split(rng.permutation(146), [96])
            maps = [mne_lcmv(shared, shared.covariance(trials[g].mean(0)), noise) for g in groups]
            np.log(maps[0] / maps[1])

    seconds = medians({"mne": loop, "ours": lambda: mn.contrast(ds, "a", "b", 500, 0, **as_mne)}, 3)
    return seconds | {"mne": 20 * seconds["mne"], "voxels": ds.sizes["voxel"]}


@measurement
def imports() -> dict[str, float]:
    statements = {
        "xarray": "import xarray",
        "meg_nb": "import meg_nb",
        "scan": "from meg_nb import scan",
    }
    return medians(
        {
            name: lambda code=code: subprocess.run([sys.executable, "-c", code], check=True)
            for name, code in statements.items()
        },
        7,
    )
