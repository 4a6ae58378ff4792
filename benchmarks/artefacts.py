"""The defaults on recordings with artefacts. Each case of each run is kept in a file of its own."""

import multiprocessing
import pickle
import resource
import shutil
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import meg_nb as mn
from benchmarks import hour, pages, peers, usual_route
from benchmarks.lifelike import NEAR, peak_error, scored
from meg_nb.head.geometry import depth_inside, transform
from meg_nb.head.sensors.coils import Coils
from meg_nb.schema import positions
from meg_nb.simulation.artefacts import ARTEFACTS, with_artefacts
from meg_nb.simulation.surroundings import magnet_fields
from meg_nb.support.tasks import one_blas_thread

Row = dict[str, Any]
# A run's cases, each with the way to measure it; what they share is made only if one is needed.
Cases = Iterator[tuple[str, Callable[[], Row]]]

FIRST_SEED, WORKERS = 240_000, 2
ARRAYS = ("neuromag306", "ctf275")
CASES = (*ARTEFACTS, "all")
# The first source's MNI place, on the left or the right; or the simulator's parts.
CLEAN: dict[str, dict[str, Any]] = {
    "Ordinary sources": {},
    "One is orbitofrontal": {"place": (0.02, 0.036, -0.018)},
    "One is at the temporal pole": {"place": (0.038, 0.013, -0.035)},
    "One is cerebellar": {"place": (0.03, -0.068, -0.036)},
    "Ten times stronger": {"amplitude": (2e-7, 5e-7)},
}
# Dipoles fitted by `mne.fit_dipole` to the recording's averages, in head coordinates.
_AUDITORY = [(-0.06, 0.005, 0.058), (0.05, 0.014, 0.065)]
KNOWN = {
    "tone/left": _AUDITORY,
    "tone/right": _AUDITORY,
    "tone": _AUDITORY,
    "flash/left": [(0.014, -0.059, 0.075)],
    "flash/right": [(-0.02, -0.058, 0.065)],
}
TRIGGERS = {"tone/left": 1, "tone/right": 2, "flash/left": 3, "flash/right": 4}
SETTINGS = [(band, bem) for band in (None, (1, 40)) for bem in (False, True)]
REAL_NEAR, LOWEST = 0.02, 0.015


def array_of(run: int) -> str:
    return ARRAYS[run % 2]


def has_references(run: int) -> bool:
    return run // 2 % 2 == 1


def brain(seed: int, run: int, place: Sequence[float] | None = None, **parts: Any) -> xr.Dataset:
    """Twelve runs in a row hold every mixture of array, references and number of sources."""
    sources: list[Any] = [None] * (1 + run % 3)
    if place is not None:
        sources[0] = np.multiply(place, (np.random.default_rng(seed + run).choice([-1, 1]), 1, 1))
        parts["scatter"] = 0.004
    parts = {"sources": sources, "array": array_of(run)} | parts
    return mn.simulate("lifelike", seed=seed + run, **parts)


def spoiled(clean: xr.Dataset, case: str | None, run: int) -> xr.Dataset:
    """What `mn.simulate` gives with these artefacts, without making the brain again."""
    return with_artefacts(clean, case, has_references(run), [clean.attrs["seed"]])


def _left_out(ds: xr.Dataset, result: xr.Dataset) -> Row:
    counts = {name: result.attrs.get(f"left_out_{name}", 0) for name in ("trials", "sensors")}
    return counts | {"of_trials": ds.sizes["trial"]}


def _exact(ds: xr.Dataset, places: np.ndarray) -> Row:
    score = scored(ds, places)
    return score | {"exact": score["right"] and not score["spurious"]}


def ours(seed: int, run: int) -> Cases:
    clean = cache(partial(brain, seed, run))

    def measure(case: str) -> Row:
        ds = spoiled(clean(), case, run)
        found = mn.find_sources(ds)
        return (
            _exact(ds, positions(found)) | _left_out(ds, found) | {"map": peak_error(mn.scan(ds))}
        )

    return ((case, partial(measure, case)) for case in CASES)


def peer(seed: int, run: int) -> Cases:
    clean = cache(partial(brain, seed, run))

    def measure(case: str) -> Row:
        ds, array = spoiled(clean(), case, run), array_of(run)
        epochs, forward = usual_route.cleaned(ds, array), peers.forward_of(ds, array)
        places = peers.rap_music(epochs, forward, ds.sizes["true_source"]).places
        return _exact(ds, places) | {"sensors": len(epochs.info["bads"])}

    return ((case, partial(measure, case)) for case in CASES)


def unharmed(seed: int, run: int) -> Cases:
    def measure(number: int, case: str) -> Row:
        ds = spoiled(brain(seed + 1000 * (number + 1), run, **CLEAN[case]), None, run)
        plain, found = mn.find_sources(ds, clean=False), mn.find_sources(ds)
        seen, kept = (scored(ds, positions(fit))["errors"] <= NEAR for fit in (plain, found))
        both = positions(ds, "true_")[seen & kept]
        before, after = (
            np.array([fit["peak_moment"][cdist([at], positions(fit)).argmin()] for at in both])
            for fit in (plain, found)
        )
        changes = np.abs(np.abs(after / before) - 1)
        return {"seen": seen, "lost": seen & ~kept, "changes": changes} | _left_out(ds, found)

    return ((case, partial(measure, number, case)) for number, case in enumerate(CLEAN))


def silent(seed: int, run: int) -> Cases:
    """All artefacts together, and two of them alone, in turn."""
    clean, names = cache(partial(brain, seed + 9000, run, sources=0)), list(ARTEFACTS)

    def measure(case: str) -> Row:
        return {"count": mn.find_sources(spoiled(clean(), case, run)).sizes["source"]}

    alone = [names[(2 * run + step) % len(names)] for step in (0, 1)]
    return ((case, partial(measure, case)) for case in (*alone, "all"))


def real(seed: int, run: int) -> Cases:
    files, (band, bem) = mn.datasets.auditory_visual_files(), SETTINGS[run]
    anatomy = {name: files[name] for name in ("trans", "bem")} if bem else {}
    options = {"events": "trigger", "event_id": TRIGGERS, "band": band, "progress": False}
    ds = cache(partial(mn.load, files["source"].with_name("test_raw.fif"), **options, **anatomy))

    def measure(case: str) -> Row:
        trans = mne.read_trans(files["trans"])
        to_head = trans["trans"] if trans.to_str == "head" else np.linalg.inv(trans["trans"])
        skull = transform(to_head, mne.read_bem_surfaces(files["bem"])[0]["rr"])
        places, result = (
            positions(mn.find_sources(ds(), condition=case)),
            mn.scan(ds(), condition=case),
        )
        peak = positions(result)[np.nanargmax(result["activity"].values)]
        return {
            "map": cdist([peak], KNOWN[case]).min(),
            "error": cdist(places, KNOWN[case]).min(initial=np.inf),
            "places": places,
            "outside": int((depth_inside(skull, places) < 0).sum()) if len(places) else 0,
            "low": int((places[:, 2] < LOWEST).sum()),
        }

    return ((case, partial(measure, case)) for case in KNOWN)


def _peak_memory() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _clean_an_hour(folder: Path) -> Row:
    onsets = hour.RATE * np.arange(1, 60 * hour.MINUTES - 1, 2)
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    ds = mn.load(folder / "hour_raw.fif", events=events, progress=False)
    loading, data, times = _peak_memory(), ds["data"].values, ds["time"].values
    # In place, so that there is something to clean: a noisy sensor, jumps, and a field in front.
    data[10] *= 20
    data[20, len(times) // 2 :, ::200] += 200 * data[20].std()
    front = magnet_fields(Coils.of_dataset(ds), np.array([[0, 0.1, 0]]), np.eye(3)[:1])[0]
    front *= 3e-12 / np.abs(front[ds["sensor_type"] == "mag"]).max()
    data[:, :, ::3] += np.outer(front, np.exp(-(((times - 0.3) / 0.07) ** 2)))[:, :, None]
    start = time.perf_counter()
    mn.clean(ds)
    row = {"seconds": time.perf_counter() - start, "trials": len(onsets), "held": data.nbytes}
    return row | {"loading": loading, "cleaning": _peak_memory()}


def memory(seed: int, run: int) -> Cases:
    def measure() -> Row:
        """Writes 5 GB. Each step has a process of its own, so that the peak is its alone."""
        context = multiprocessing.get_context("forkserver")
        with TemporaryDirectory() as name, context.Pool(1, maxtasksperchild=1) as pool:
            pool.apply(hour.write, [Path(name)])
            return pool.apply(_clean_an_hour, [Path(name)])

    yield "hour", measure


@dataclass(frozen=True)
class Part:
    cases: Callable[[int, int], Cases]
    runs: int
    fixed: bool = False  # whether that number is all that there is


PARTS = {
    "ours": Part(ours, 20),
    "clean": Part(unharmed, 12),
    "silent": Part(silent, 26),
    "real": Part(real, len(SETTINGS), fixed=True),
    "peer": Part(peer, 6),
    "memory": Part(memory, 1, fixed=True),
}


def _folder(part: str, seed: int) -> Path:
    return pages.RESULTS / "artefacts" / (part if PARTS[part].fixed else f"{part}-{seed}")


def _measure_run(part: str, seed: int, only: Sequence[str], run: int) -> None:
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    for case, measure in PARTS[part].cases(seed, run):
        path = _folder(part, seed) / f"{run:04d} {case.replace('/', ' ')}.pickle"
        if not path.exists() and (not only or case in only):
            with one_blas_thread():
                row = {"run": run, "case": case} | measure()
            path.with_suffix(".part").write_bytes(pickle.dumps(row))
            path.with_suffix(".part").replace(path)
    print(f"{part} {run}: {time.perf_counter() - start:.0f} s", flush=True)


def measure_part(
    part: str, seed: int, runs: int | None = None, only: Sequence[str] = (), workers: int = WORKERS
) -> None:
    """Forgets the part's earlier results, unless they are to be reused."""
    if not pages.REUSE:
        shutil.rmtree(_folder(part, seed), ignore_errors=True)
    _folder(part, seed).mkdir(parents=True, exist_ok=True)
    count = PARTS[part].runs if runs is None or PARTS[part].fixed else runs
    job = partial(_measure_run, part, seed, only)
    if min(workers, count) == 1:
        for run in range(count):
            job(run)
        return
    with multiprocessing.get_context("forkserver").Pool(workers) as pool:
        pool.map(job, range(count), chunksize=1)


def results(part: str, seed: int) -> pd.DataFrame:
    paths = sorted(_folder(part, seed).glob("*.pickle"))
    return pd.DataFrame([pickle.loads(path.read_bytes()) for path in paths])
