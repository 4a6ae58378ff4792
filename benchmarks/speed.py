"""Our speed beside MNE-Python's, on the same sensors, grid and data, in the same run."""

import gc
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import mne
import numpy as np
import xarray as xr

import meg_nb as mn
from benchmarks.cases import Sample, random_sources, sample, sphere_forward
from benchmarks.lifelike import ordinary
from benchmarks.pages import measurement
from benchmarks.peers import as_epochs, forward_of, lcmv, rap_music
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.preparation.remembered import forget
from meg_nb.support.memo import Memo

CONDITIONS = {"tone/left": 1, "tone/right": 2, "flash/left": 3, "flash/right": 4}
SPACING = 0.0056  # gives about 9,000 voxels in the sample's head


def afresh() -> None:
    """Forget every recording, and what cleaning found in it. Lead fields stay on disk."""
    forget()
    for one in gc.get_objects():
        if type(one) is Memo:
            one.clear()


def medians(
    jobs: dict[str, Callable[[], Any]], rounds: int, before: Callable[[], Any] = forget
) -> dict[str, float]:
    """The jobs take turns, so that a busy moment slows all of them. One round warms up.

    No job finds what an earlier one has made of its recording.
    """
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            before()
            seconds[name].append(timed(job))
    return {name: float(np.median(times[1:])) for name, times in seconds.items()}


def timed(job: Callable[[], Any]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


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


def bare_product(ds: xr.Dataset, times: int = 1) -> Callable[[], Any]:
    """A lead field of two directions times a sensor × sensor matrix, in single precision."""
    shape = (2 * ds.sizes["voxel"], ds.sizes["sensor"])
    fields = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    matrix, output = fields[: shape[1]].copy(), np.empty_like(fields)
    return lambda: [np.matmul(fields, matrix, out=output) for _ in range(times)]


def scan_jobs() -> tuple[xr.Dataset, dict[str, Callable[[], Any]]]:
    shared, ds = reference()
    data = shared.covariance(np.cov(shared.evoked(ds).data))
    noise = shared.covariance(ds["noise_cov"].values)
    windows, estimates, searches, indices = (Scanner(ds, False, keep=True) for _ in range(4))
    scan = partial(mn.scan, ds, clean=False)
    turn = count()  # makes each setting one that no cache has seen
    return ds, {
        "mne": lambda: mne_lcmv(shared, data, noise),
        "product": bare_product(ds),
        "estimate": lambda: Scanner(ds, False, keep=True).estimate(Options(), 0),
        "double": partial(scan, precision="double"),
        "lcmv": scan,
        "sam": partial(scan, "sam"),
        "tab": partial(scan, "tab"),
        "window": lambda: windows.scan(Options(active=(0.002 * next(turn), None))),
        "covariance": lambda: estimates.scan(Options(covariance="hard", c0=1 + next(turn) / 100)),
        "search": lambda: searches.scan(Options(covariance="hard", exponent=1 + next(turn))),
        "index": lambda: indices.scan(Options("sam")),
    }


@measurement
def scans() -> dict[str, float]:
    ds, jobs = scan_jobs()
    errors = [
        np.abs(
            mn.scan(ds, index)["activity"] / mn.scan(ds, index, precision="double")["activity"] - 1
        )
        for index in ("lcmv", "sam", "tab")
    ]
    return medians(jobs, 5) | {
        "error": float(np.nanmax(errors)),
        "voxels": ds.sizes["voxel"],
        "sensors": ds.sizes["sensor"],
    }


@measurement
def permutations() -> dict[str, float]:
    """MNE's loop is given each trial's covariance too, and is timed on 10 of the 500."""
    shared = sample(0.0102, bad=(), kind="mag")
    sources = random_sources(2, np.random.default_rng(0), shared.ds)
    parts = {"rate": 1100, "baseline": 0.2, "duration": 0.5, "trials": {"a": 96, "b": 50}}
    ds = shared.simulate(sources, 0, **parts)
    trials = np.array(
        [np.cov(t) for t in ds["data"].sel(time=slice(0, None)).values.T.swapaxes(1, 2)]
    )
    noise, rng = shared.covariance(ds["noise_cov"].values), np.random.default_rng(0)

    as_mne = {"trials": "covariance_first", "progress": False, "clean": False}

    def loop() -> None:
        for _ in range(10):
            groups = np.split(rng.permutation(146), [96])
            maps = [mne_lcmv(shared, shared.covariance(trials[g].mean(0)), noise) for g in groups]
            np.log(maps[0] / maps[1])

    jobs = {"mne": loop, "ours": lambda: mn.contrast(ds, "a", "b", 500, 0, **as_mne)}
    seconds = medians(jobs | {"product": bare_product(ds, 1000)}, 2)
    return seconds | {"mne": 50 * seconds["mne"], "voxels": ds.sizes["voxel"]}


@measurement
def lifelike_times() -> dict[str, float]:
    """Means over recordings with one to four sources. The peers' leave out their covariances."""
    rows = []
    for run in range(4):
        ds = ordinary(run)
        scan, find = (partial(job, ds, clean=False) for job in (mn.scan, mn.find_sources))
        jobs = {
            "scan": scan,
            "find": find,
            "survey": lambda ds=ds: PreparedRecording(ds, False).survey(TrialOptions()),
            "clean": partial(mn.clean, ds),
        }
        ours = medians(jobs, 2, afresh)
        ours |= medians({"find next": find}, 1, lambda scan=scan: (forget(), scan()))
        ours |= medians({"scan next": scan}, 1, lambda find=find: (forget(), find()))
        given = as_epochs(ds), forward_of(ds), 1 + run
        rows.append(
            ours | {peer.__name__: peer(*given).solver_seconds for peer in (rap_music, lcmv)}
        )
    return {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}


def our_raw_route(path: Path, counts: dict[str, int]) -> dict[str, float]:
    """The seconds of each part. Each condition's number of sources goes into `counts`."""
    start = time.perf_counter()
    ds = mn.load(path, events="trigger", event_id=CONDITIONS, progress=False)
    parts = {"load": time.perf_counter() - start, "maps": 0.0, "sources": 0.0}
    parts["cleaning"] = timed(partial(cleaned, ds))
    for condition in CONDITIONS:
        parts["maps"] += timed(partial(mn.scan, ds, condition=condition))
        began = time.perf_counter()
        counts[condition] = int(mn.find_sources(ds, condition=condition)["n_sources"])
        parts["sources"] += time.perf_counter() - began
    return parts | {"ours": time.perf_counter() - start}


def mne_raw_route(path: Path, forward: mne.Forward, counts: dict[str, int]) -> None:
    """As in its tutorials. It is told the bad sensor, and as many sources as we found."""
    raw = mne.io.read_raw_fif(path).pick(["meg", "eog", "stim"]).load_data()
    raw.info["bads"] = ["MEG 2443"]
    events, reject = mne.find_events(raw), {"grad": 4000e-13, "mag": 4e-12, "eog": 150e-6}
    epochs = mne.Epochs(raw.filter(1, 40), events, CONDITIONS, reject=reject, preload=True)
    noise = mne.compute_covariance(epochs.pick("meg", exclude="bads"), tmax=0)
    for condition in CONDITIONS:
        own = epochs[condition]
        evoked, data = own.average().crop(0), mne.compute_covariance(own, tmin=0)
        filters = mne.beamformer.make_lcmv(
            evoked.info, forward, data, 0.05, noise, pick_ori="max-power", reduce_rank=True
        )
        mne.beamformer.apply_lcmv(evoked, filters)
        mne.beamformer.rap_music(evoked, forward, noise, n_dipoles=max(counts[condition], 1))


@measurement
def raw_file() -> dict[str, float]:
    """MNE takes so long that one run of it will do, between ours."""
    mne.set_log_level("error")
    path = mn.datasets.auditory_visual_raw_file()
    ds = mn.load(path, events="trigger", event_id=CONDITIONS, progress=False)
    forward, runs, found = sphere_forward(mne.io.read_info(path), ds), [], {}
    counts: dict[str, int] = {}
    for number in range(4):
        afresh()
        runs.append(our_raw_route(path, counts))
        if number == 2:
            found["mne"] = timed(partial(mne_raw_route, path, forward, counts))
    found |= {name: float(np.median([run[name] for run in runs[1:]])) for name in runs[0]}
    return found | {"voxels": ds.sizes["voxel"], "trials": ds.sizes["trial"]}


def _with_bytecode() -> dict[str, str]:
    """The round that warms up may compile the modules, as pip does when it installs them."""
    return os.environ | {"PYTHONDONTWRITEBYTECODE": ""}


@measurement
def imports() -> dict[str, float]:
    statements = {"xarray": "import xarray", "meg_nb": "import meg_nb"}
    run = partial(subprocess.run, check=True, env=_with_bytecode())
    jobs = {name: partial(run, [sys.executable, "-c", code]) for name, code in statements.items()}
    return medians(jobs, 7)
