"""The defaults on recordings with artefacts."""

import time
from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import mne
import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

import meg_nb as mn
from benchmarks import hour, peers, usual_route
from benchmarks.lifelike import NEAR, peak_error, scored
from benchmarks.parts import Cases, Part, Row, Suite, in_own_process, peak_memory
from meg_nb.head.geometry import depth_inside, transform
from meg_nb.head.sensors.coils import Coils
from meg_nb.schema import positions
from meg_nb.simulation.artefacts import ARTEFACTS, with_artefacts
from meg_nb.simulation.surroundings import magnet_fields

FIRST_SEED = 250_000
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


def raw_recording(band: tuple[float, float] | None, bem: bool) -> xr.Dataset:
    files = mn.datasets.auditory_visual_files()
    anatomy = {name: files[name] for name in ("trans", "bem")} if bem else {}
    options = {"events": "trigger", "event_id": TRIGGERS, "band": band, "progress": False}
    return mn.load(files["source"].with_name("test_raw.fif"), **options, **anatomy)


def real(seed: int, run: int) -> Cases:
    files, ds = mn.datasets.auditory_visual_files(), cache(partial(raw_recording, *SETTINGS[run]))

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


def _clean_an_hour(folder: Path) -> Row:
    onsets = hour.RATE * np.arange(1, 60 * hour.MINUTES - 1, 2)
    events = np.column_stack([onsets, 0 * onsets, 0 * onsets + 1])
    ds = mn.load(folder / "hour_raw.fif", events=events, progress=False)
    loading, data, times = peak_memory(), ds["data"].values, ds["time"].values
    # In place, so that there is something to clean: a noisy sensor, jumps, and a field in front.
    data[10] *= 20
    data[20, len(times) // 2 :, ::200] += 200 * data[20].std()
    front = magnet_fields(Coils.of_dataset(ds), np.array([[0, 0.1, 0]]), np.eye(3)[:1])[0]
    front *= 3e-12 / np.abs(front[ds["sensor_type"] == "mag"]).max()
    data[:, :, ::3] += np.outer(front, np.exp(-(((times - 0.3) / 0.07) ** 2)))[:, :, None]
    start = time.perf_counter()
    mn.clean(ds)
    row = {"seconds": time.perf_counter() - start, "trials": len(onsets), "held": data.nbytes}
    return row | {"loading": loading, "cleaning": peak_memory()}


def memory(seed: int, run: int) -> Cases:
    def measure() -> Row:
        """Writes 5 GB. Each step has a process of its own, so that the peak is its alone."""
        with TemporaryDirectory() as name:
            in_own_process(hour.write, Path(name))
            return in_own_process(_clean_an_hour, Path(name))

    yield "hour", measure


PARTS = {
    "ours": Part(ours, 20),
    "clean": Part(unharmed, 8),
    "silent": Part(silent, 26),
    "real": Part(real, len(SETTINGS), fixed=True),
    "peer": Part(peer, 4),
    "memory": Part(memory, 1, fixed=True),
}
SUITE = Suite("artefacts", PARTS, FIRST_SEED)
