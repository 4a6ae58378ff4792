"""`difference` on lifelike and real data."""

import time
import warnings
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import mne
import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

import meg_nb as mn
from benchmarks import artefacts, difference_peers, groups, peers
from benchmarks.lifelike import NEAR
from benchmarks.parts import Cases, Part, Row, Suite, in_own_process, peak_memory
from meg_nb.schema import positions
from meg_nb.simulation.artefacts import with_artefacts
from meg_nb.support.tasks import one_blas_thread

FIRST_SEED, LEVEL, PERMUTATIONS, MOMENT = 260_000, 0.05, 99, 25e-9
ARRAY, SPACING = "neuromag102", 0.01
SMALL = {"array": ARRAY, "spacing": SPACING, "rate": 125}
PEER_DECIMATION = 3
NULLS = {"equal": (50, 50), "unequal": (20, 80), "artefacts": (40, 60)}
RARE, COMMON = (20, 40), (60, 100)  # the ranges of a person's numbers of trials
TIMED_PERMUTATIONS, PEER_TIMED = 1000, (5, 65)


@dataclass(frozen=True)
class Change:
    """Of the first source, with the numbers of changed and of plain trials."""

    gain: float = 1.0
    delay: float = 0.0
    trials: tuple[int, int] = (60, 60)


CHANGES = {
    "larger": Change(gain=1.5),
    "twice": Change(gain=2, trials=(30, 150)),
    "later": Change(delay=0.02),
    "reversed": Change(gain=-1),
}


def recording(seed: int, changes: dict[str, Change], plain: int, **parts: Any) -> xr.Dataset:
    """Plain trials, and those of each change. The two other sources have 20 to 50 nAm."""
    others = np.random.default_rng([seed, 1]).uniform(20e-9, 50e-9, 2) / MOMENT
    changes = changes | {"plain": Change(trials=(plain, 0))}
    return mn.simulate(
        "lifelike",
        seed=seed,
        amplitude=MOMENT,
        trials={name: change.trials[0] for name, change in changes.items()},
        gains={name: [change.gain, *others] for name, change in changes.items()},
        delays={name: [change.delay, 0, 0] for name, change in changes.items()},
        **{"sources": 3} | parts,
    )


def _all_changes(seed: int) -> xr.Dataset:
    plain = max(change.trials[1] for change in CHANGES.values())
    return recording(seed, CHANGES, plain, array=ARRAY, spacing=SPACING)


def _pair(ds: xr.Dataset, case: str) -> xr.Dataset:
    """Only the trials that are compared, so that no others help to learn the noise."""
    changed, plain = (np.flatnonzero(ds["condition"] == name) for name in (case, "plain"))
    rng = np.random.default_rng([ds.attrs["seed"], list(CHANGES).index(case), 2])
    chosen = rng.choice(plain, CHANGES[case].trials[1], replace=False)
    return ds.isel(trial=np.r_[changed, np.sort(chosen)])


def _intervals(ds: xr.Dataset, result: xr.Dataset) -> list[Row]:
    """For each true source that has a fitted one near it, the truth and what was said."""
    conditions, rows = result["condition"].values, []
    means = ds["true_moment"].groupby("condition").mean().sel(condition=conditions)
    times = np.arange(0, float(ds["time"][-1]), 1e-4)
    for number, distances in enumerate(cdist(positions(ds, "true_"), positions(result, "source_"))):
        if distances.min(initial=np.inf) > NEAR:
            continue
        fitted = result.isel(source=distances.argmin())
        truth = means.isel(true_source=number).transpose("condition", "time").values
        # A dipole's direction has no sign of its own.
        truth = truth * np.sign((truth * fitted["moment"].values).sum())
        curves = CubicSpline(ds["time"].values, truth, axis=1)(times)
        tops = np.abs(curves).argmax(axis=1)
        for name, values in (("amplitude", curves[[0, 1], tops]), ("latency", times[tops])):
            low, high = fitted[f"{name}_difference_interval"].values
            said = {"estimate": float(fitted[f"{name}_difference"]), "low": low, "high": high}
            rows.append({"source": number, "of": name, "truth": values[0] - values[1]} | said)
    return rows


def ours(seed: int, run: int) -> Cases:
    whole = cache(partial(_all_changes, seed + run))

    def measure(case: str) -> Row:
        ds = _pair(whole(), case)
        result = mn.difference(ds, case, "plain", PERMUTATIONS, run, progress=False)
        truth, p = positions(ds, "true_")[:1], result["peak_p_fwe"].values
        errors = cdist(truth, positions(result, "peak_"))[0]
        return {
            "p": p[0],
            "error": errors[0],
            "elsewhere": bool(((p <= LEVEL) & (errors > NEAR))[1:].any()),
            "fitted": cdist(truth, positions(result, "source_")).min(initial=np.inf),
            "intervals": _intervals(ds, result),
            "answer": result.attrs["answer"],
        }

    return ((case, partial(measure, case)) for case in CHANGES)


def peer(seed: int, run: int) -> Cases:
    whole = cache(partial(_all_changes, seed + run))

    def measure(case: str) -> Row:
        ds = _pair(whole(), case)
        epochs, first = peers.as_epochs(ds, ARRAY), ds["condition"].values == case
        noise, forward = mne.compute_covariance(epochs, tmax=0), peers.forward_of(ds, ARRAY)
        epochs.crop(*peers.WINDOW).decimate(PEER_DECIMATION)
        # MNE counts the observed labels among its permutations.
        p, voxel = difference_peers.dspm(epochs, noise, forward).test(first, PERMUTATIONS + 1)
        place = np.inf if voxel is None else forward["source_rr"][voxel]
        return {
            "sensor_p": difference_peers.magnetometers(epochs).test(first, PERMUTATIONS + 1)[0],
            "p": p,
            "error": np.linalg.norm(place - positions(ds, "true_")[0]),
        }

    return ((case, partial(measure, case)) for case in CHANGES)


def null(seed: int, run: int) -> Cases:
    """Each case has trials of its own, which are labelled at random."""
    seed, ends = seed + 1000 + run, np.cumsum([sum(counts) for counts in NULLS.values()])
    whole = cache(partial(recording, seed, {}, int(ends[-1]), **SMALL))

    def measure(case: str, end: int) -> Row:
        labels = np.random.default_rng([seed, end]).permutation(np.repeat(["a", "b"], NULLS[case]))
        ds = whole().isel(trial=slice(end - len(labels), end))
        ds = with_artefacts(ds, "all" if case == "artefacts" else None, False, [seed])
        ds = ds.assign_coords(condition=("trial", labels))
        result = mn.difference(ds, "a", "b", PERMUTATIONS, run, progress=False)
        return {"p": float(result["peak_p_fwe"][0])}

    return ((case, partial(measure, case, end)) for case, end in zip(NULLS, ends, strict=True))


STUDIES = {"shared 1": 2.0, "shared 2": 2.0, "none 1": 1.0, "none 2": 1.0}  # the rare trials' gain


def _person(number: int, place: tuple[float, ...]) -> tuple[dict[str, xr.Dataset], np.ndarray]:
    """Their map for each study, from trials of its own; and their source's MNI place."""
    rng = np.random.default_rng([number, 3])
    rare, common = (int(rng.integers(*limits, endpoint=True)) for limits in (RARE, COMMON))
    changes = {study: Change(gain, trials=(rare, common)) for study, gain in STUDIES.items()}
    parts = {"person": number, "sources": [place, None, None], "scatter": groups.SCATTER}
    ds, maps = recording(number, changes, common * len(STUDIES), **parts, **SMALL), {}
    shares = np.flatnonzero(ds["condition"] == "plain").reshape(len(STUDIES), -1)
    for study, plain in zip(STUDIES, shares, strict=True):
        own = ds.isel(trial=np.r_[np.flatnonzero(ds["condition"] == study), plain])
        maps[study] = mn.to_template(mn.difference(own, study, "plain", 0, progress=False))
    return maps, ds["true_mni"].values[0]


def studies(seed: int, run: int) -> Cases:
    place = list(groups.PLACES.values())[run % len(groups.PLACES)]
    numbers = seed + 2000 + groups.PEOPLE * run + np.arange(groups.PEOPLE)
    people = cache(lambda: [_person(int(number), place) for number in numbers])

    def measure(study: str) -> Row:
        maps, truths = zip(*people(), strict=True)
        return groups.score([own[study] for own in maps], np.array(truths))

    return ((study, partial(measure, study)) for study in STUDIES)


def real(seed: int, run: int) -> Cases:
    def measure() -> Row:
        ds = artefacts.raw_recording(*artefacts.SETTINGS[run])
        result = mn.difference(ds, "flash/left", "flash/right", progress=False)
        known = artefacts.KNOWN["flash/left"] + artefacts.KNOWN["flash/right"]
        return {
            "p": float(result["peak_p_fwe"][0]),
            "region": result["peak_region"].values[0],
            "latency": float(result["peak_latency"][0]),
            "error": cdist(positions(result, "peak_")[:1], known).min(),
            "trials": result["n_trials"].values,
            "answer": result.attrs["answer"],
        }

    yield "fields", measure


def _timed(method: str, ds: xr.Dataset) -> Row:
    """From the trials and a forward model to the p values."""
    warnings.simplefilter("ignore")
    with one_blas_thread():
        seconds = _our_seconds(ds) if method == "ours" else _peer_seconds(ds)
    return {"seconds": seconds, "memory": peak_memory(), "voxels": ds.sizes["voxel"]}


def _our_seconds(ds: xr.Dataset) -> float:
    start = time.perf_counter()
    mn.difference(ds, "larger", "plain", TIMED_PERMUTATIONS, progress=False)
    return time.perf_counter() - start


def _peer_seconds(ds: xr.Dataset) -> float:
    """The line through two short tests, since a whole one takes many minutes."""
    epochs, forward, seconds = peers.as_epochs(ds), peers.forward_of(ds), []
    start = time.perf_counter()
    noise = mne.compute_covariance(epochs, tmax=0)
    signals = difference_peers.dspm(epochs.crop(0), noise, forward)
    preparing = time.perf_counter() - start
    for permutations in (PEER_TIMED[0], *PEER_TIMED):  # the first also loads and compiles code
        start = time.perf_counter()
        signals.test(ds["condition"].values == "larger", permutations)
        seconds.append(time.perf_counter() - start)
    return preparing + float(np.polyval(np.polyfit(PEER_TIMED, seconds[1:], 1), TIMED_PERMUTATIONS))


def speed(seed: int, run: int) -> Cases:
    ds = cache(partial(recording, seed + 3000, {"larger": CHANGES["larger"]}, 60))
    for method in ("ours", "peer"):
        yield method, lambda method=method: in_own_process(_timed, method, ds())


PARTS = {
    "ours": Part(ours, 30),
    "null": Part(null, 100),
    "groups": Part(studies, len(groups.PLACES)),
    "real": Part(real, len(artefacts.SETTINGS), fixed=True),
    "peer": Part(peer, 8),
    "speed": Part(speed, 1, fixed=True),
}
SUITE = Suite("difference", PARTS, FIRST_SEED)
