"""The defaults on lifelike data, whose head model and noise the analysis is not given."""

from collections.abc import Callable
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import meg_nb as mn
from benchmarks import peers
from benchmarks.pages import measurement
from meg_nb.schema import positions
from meg_nb.support.tasks import one_blas_thread

NEAR = 0.015
PAPERS = {"trials": "covariance_first", "noise": "diagonal"}
RUNS, NOISE_RUNS, PEER_RUNS, SESAME_RUNS, CONTRAST_RUNS, VARIANT_RUNS = 100, 100, 8, 4, 20, 8
FIRST_SEED = 1_000_000  # the methods were developed on seeds below 10,000
mne.set_log_level("error")


def ordinary(run: int, **parts: Any) -> xr.Dataset:
    """One to four sources in turn. Every method sees the same datasets."""
    return mn.simulate("lifelike", seed=FIRST_SEED + run, **{"sources": 1 + run % 4} | parts)


def averaged(ds: xr.Dataset) -> xr.Dataset:
    first = ds.isel(trial=[0]).assign_coords(n_averaged=("trial", [ds.sizes["trial"]]))
    return first.assign(data=(ds["data"].dims, ds["data"].values.mean(axis=2, keepdims=True)))


def with_baseline_covariance(ds: xr.Dataset) -> xr.Dataset:
    """As `mne.compute_covariance(epochs, tmax=0)` gives it."""
    noise = mne.compute_covariance(peers.as_epochs(ds), tmax=0)
    noise_cov = (("sensor", "other_sensor"), noise.data, {"n_samples": noise["nfree"]})
    return ds.assign(noise_cov=noise_cov).assign_coords(other_sensor=ds["sensor"].values)


def with_sphere_moved(ds: xr.Dataset) -> xr.Dataset:
    step = np.random.default_rng(ds.attrs["seed"]).normal(size=3)
    origin = ds.attrs["sphere_origin"] + 0.01 * step / np.linalg.norm(step)
    return mn.regrid(ds.assign_attrs(sphere_origin=origin), 0.01)


def scored(ds: xr.Dataset, places: np.ndarray, radii: np.ndarray | None = None) -> dict[str, Any]:
    """Each true source is paired with at most one estimate; `errors` is inf if it has none."""
    distances = cdist(positions(ds, "true_"), places)
    true, found = linear_sum_assignment(np.minimum(distances, 2 * NEAR))
    errors = np.full(len(distances), np.inf)
    errors[true] = distances[true, found]
    score = {"errors": errors, "count": len(places), "right": len(places) == len(errors)}
    score["spurious"] = len(places) - int((errors <= NEAR).sum())
    return score if radii is None else score | {"radii": radii[found], "misses": errors[true]}


def finding(ds: xr.Dataset) -> dict[str, Any]:
    found = mn.find_sources(ds)
    return scored(ds, positions(found), found["uncertainty"].values)


def peak_error(result: xr.Dataset) -> float:
    peak = positions(result)[np.nanargmax(result["activity"].values)]
    return float(np.linalg.norm(positions(result, "true_") - peak, axis=1).min())


def _each(runs: int, measure: Callable[[int], dict[str, Any]]) -> pd.DataFrame:
    with one_blas_thread():
        return pd.DataFrame([measure(run) for run in range(runs)])


@measurement
def lifelike_sources() -> pd.DataFrame:
    def measure(run: int) -> dict[str, Any]:
        ds = ordinary(run)
        return finding(ds) | {"map": peak_error(mn.scan(ds))}

    return _each(RUNS, measure)


@measurement
def lifelike_contrasts() -> pd.DataFrame:
    def measure(run: int) -> dict[str, Any]:
        ds = ordinary(1000 + run, trials={"response": 60, "none": 60}, gains={"none": 0})
        return {"map": peak_error(mn.contrast(ds, "response", "none"))}

    return _each(CONTRAST_RUNS, measure)


FORMS: dict[str, Callable[[xr.Dataset], xr.Dataset]] = {
    "Epochs": lambda ds: ds,
    "Epochs, with their baselines' covariance": with_baseline_covariance,
    "Their average": averaged,
    "Their average, with that covariance": lambda ds: averaged(with_baseline_covariance(ds)),
}


@measurement
def lifelike_counts() -> pd.DataFrame:
    def measure(run: int) -> dict[str, Any]:
        ds = ordinary(2000 + run, sources=1)
        return {name: int(mn.count_sources(form(ds))["n_sources"]) for name, form in FORMS.items()}

    return _each(RUNS // 2, measure)


@measurement
def lifelike_noise() -> pd.DataFrame:
    def measure(run: int) -> dict[str, Any]:
        ds, row = ordinary(3000 + run, sources=0), {}
        for name, form in FORMS.items():
            found = mn.find_sources(form(ds))  # which also counts, as count_sources does
            row |= {
                f"count {name}": found.attrs["n_components"],
                f"fit {name}": found.sizes["source"],
            }
        return row

    return _each(NOISE_RUNS, measure)


# The simulator's parts, and what is then done to the dataset.
VARIANTS: dict[str, tuple[dict[str, Any], Callable[[xr.Dataset], xr.Dataset] | None]] = {
    "One source, the sphere 10 mm out of place": ({"sources": 1}, with_sphere_moved),
    "One source, ten times stronger": ({"sources": 1, "amplitude": (2e-7, 5e-7)}, None),
    "Six sources": ({"sources": 6}, None),
    "Ten sources": ({"sources": 10}, None),
    "10 to 25 nAm": ({"amplitude": (10e-9, 25e-9)}, None),
    "5 to 12 nAm": ({"amplitude": (5e-9, 12.5e-9)}, None),
    "20 trials": ({"trials": 20}, None),
    "The average alone": ({}, averaged),
    "CTF, 275 sensors": ({"array": "ctf275"}, None),
    "Rhythms of 10 to 25 nAm that double": (
        {"response": "rhythm", "amplitude": (10e-9, 25e-9)},
        None,
    ),
}


@measurement
def lifelike_variants() -> dict[str, pd.DataFrame]:
    def measure(number: int, name: str, run: int) -> dict[str, Any]:
        parts, change = VARIANTS[name]
        ds = ordinary(10_000 + 100 * number + run, **parts)
        ds = ds if change is None else change(ds)
        return finding(ds) | {"map": peak_error(mn.scan(ds))}

    return {
        name: _each(VARIANT_RUNS, lambda run, number=number, name=name: measure(number, name, run))
        for number, name in enumerate(VARIANTS)
    }


def _beside(name: str, runs: int) -> pd.DataFrame:
    def measure(run: int) -> dict[str, Any]:
        ds = ordinary(run)
        estimate = peers.PEERS[name](peers.as_epochs(ds), peers.forward_of(ds), 1 + run % 4)
        return scored(ds, estimate.places)

    return _each(runs, measure)


@measurement
def lifelike_papers_maps() -> pd.DataFrame:
    return _each(PEER_RUNS, lambda run: {"error": peak_error(mn.scan(ordinary(run), **PAPERS))})


@measurement
def lifelike_peers() -> dict[str, pd.DataFrame]:
    return {name: _beside(name, PEER_RUNS) for name in peers.PEERS if name != "SESAME"}


@measurement
def lifelike_sesame() -> dict[str, pd.DataFrame]:
    return {name: _beside(name, SESAME_RUNS) for name in peers.PEERS if name == "SESAME"}
