"""The beamforming papers' simulations, and our defaults beside MNE-Python."""

import mne
import numpy as np
import xarray as xr

import meg_nb as mn
from benchmarks.cases import errors_mm, random_sources, sample
from benchmarks.pages import measurement
from meg_nb.schema import positions
from meg_nb.support.tasks import one_blas_thread

INDICES = ("tab", "sam", "lcmv", "lcmv4", "mne")
SCHEMES = {
    "none": {},
    "c0 = 1": {"covariance": "hard", "c0": 1},
    "ma": {"covariance": "hard", "c0": "max"},
    "mi": {"covariance": "hard", "c0": "min"},
    "gma": {"covariance": "generalized", "c0": "max"},
    "gmi": {"covariance": "generalized", "c0": "min"},
    "adp": {"covariance": "adaptive"},
    "sh": {"covariance": "shrinkage"},
}
LIU_SNRS = {1: (0.04, 1.5625), 2: (0.04, 1.5625), 3: (4, 8.16), 4: (1.64, 2.04), 5: (4, 8.16)}
SU = {"noise": "white", "loading": "noise_min"}
C0S = (0, 0.5, 1, 1.5, 2)
REGS = (0.01, 0.05, 0.2, 1.0, 5.0)


@measurement
def zhang_liu() -> xr.Dataset:
    cases = {
        f"{number}, SNR {snr:g}, J {length}": {
            "scenario": f"zhang_liu_{number}",
            "snr": snr,
            "rate": length,
        }
        for number, snrs in LIU_SNRS.items()
        for snr in snrs
        for length in (500, 2000)
    }
    return mn.study(cases, {k: v | {"noise": "white"} for k, v in SCHEMES.items()}, 30)


@measurement
def zhang_su() -> xr.Dataset:
    cases = {
        f"{label}, SNR 1/{level}": {"scenario": scenario, "snr": 1 / level}
        for label, scenario, levels in [
            ("1(1)", "zhang_su_1", (400, 900)),
            ("1(2)", "zhang_su_1b", (400, 900)),
            ("2", "zhang_su_2", (25,)),
            ("4", "zhang_su_4", (400,)),
        ]
        for level in levels
    }
    settings = {
        f"{index} {scheme}": {"index": index} | SCHEMES[scheme] | SU
        for scheme in ("none", "ma", "sh")
        for index in INDICES
    }
    settings |= {f"{index} default": {"index": index} for index in INDICES}
    return mn.study(cases, settings, 30)


@measurement
def lags() -> xr.Dataset:
    settings = {str(n): {"index": "tab", "lags": n} | SU for n in (1, 5, 10, 20, 40, 80)}
    return mn.study(["zhang_su_1", "zhang_su_1b"], settings, 30)


@measurement
def trial_schemes() -> xr.Dataset:
    cases = {
        f"SNR 1/{level}, J {length}": {"scenario": "zhang_su_3", "snr": 1 / level, "rate": length}
        for level in (100, 225)
        for length in (500, 1000)
    }
    schemes = ("covariance_first", "average_first")
    return mn.study(cases, {name: {"index": "tab", "trials": name} | SU for name in schemes}, 30)


@measurement
def screening() -> xr.Dataset:
    cases = {
        f"{snr:g} {length} {number}": {
            "scenario": f"zhang_{number}",
            "snr": snr,
            "rate": length / 2,
        }
        for snr in (0.01, 1)
        for number in (1, 2, 3)
        for length in (480, 1000, 2000, 3000)
    }
    settings = {str(c0): {"index": "sam", "covariance": "hard", "c0": c0} | SU for c0 in C0S}
    return mn.study(cases, settings, 50)


def _one_comparison(ds: xr.Dataset) -> dict[str, float]:
    """The distance from each method's first estimate to the nearest source."""
    shared = sample(0.01)
    voxels, count = positions(ds), ds.sizes["true_source"]
    evoked, noise = shared.evoked(ds), shared.covariance(ds["noise_cov"].values)
    data = shared.covariance(np.cov(evoked.data), len(evoked.times))
    found = {
        f"meg_nb {index}": voxels[np.nanargmax(mn.scan(ds, index)["activity"].values)]
        for index in ("lcmv", "sam", "tab")
    }
    for reg in REGS:
        filters = mne.beamformer.make_lcmv(
            evoked.info, shared.forward, data, reg, noise, pick_ori="max-power", reduce_rank=True
        )
        found[f"MNE LCMV {reg:g}"] = voxels[
            mne.beamformer.apply_lcmv_cov(data, filters).data.argmax()
        ]
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, shared.forward, noise, depth=None)
    loreta = mne.minimum_norm.apply_inverse(evoked, inverse, method="sLORETA")
    found["MNE sLORETA"] = voxels[(loreta.data**2).mean(axis=1).argmax()]
    found["MNE RAP-MUSIC"] = mne.beamformer.rap_music(evoked, shared.forward, noise, count)[0].pos[
        0
    ]
    return {name: float(errors_mm(ds, place[None]).min()) for name, place in found.items()}


@measurement
def against_mne() -> dict[str, list[dict[str, float]]]:
    shared, runs = sample(0.01), {}
    for case, (count, snr, correlation) in enumerate(
        [(1, 0.1, 0), (2, 0.1, 0), (2, 0.01, 0), (2, 0.1, 0.95)]
    ):
        label = f"{count} source{'s' * (count > 1)}, SNR {snr:g}"
        rows = runs.setdefault(label + (f", correlated {correlation}" if correlation else ""), [])
        for run in range(30):
            sources = random_sources(count, np.random.default_rng([case, run]), shared.ds)
            parts = {"snr": snr, "correlation": correlation, "baseline": 0.5}
            ds = shared.simulate(sources, 1000 * case + run, **parts)
            with one_blas_thread():
                rows.append(_one_comparison(ds))
    return runs


@measurement
def false_alarms() -> dict[str, list[float]]:
    """The least family-wise p between equal conditions, with c0 chosen in every permutation."""
    least = {}
    for label, (first, second), options in [
        ("30 against 30, LCMV", (30, 30), {}),
        ("96 against 50, LCMV", (96, 50), {}),
        ("96 against 50, SAM, hard threshold", (96, 50), {"index": "sam", "covariance": "hard"}),
        ("96 against 50, common filter", (96, 50), {"common_filter": True}),
    ]:
        for run in range(200):
            ds = mn.simulate(
                sources=[mn.Source((0.04, 0.0, 0.06), phase_locked=False)],
                array="radial32",
                head="sphere",
                spacing=0.025,
                noise="brain",
                trials={"a": first, "b": second},
                rate=200,
                baseline=0.2,
                duration=0.3,
                seed=1000 * len(least) + run,
            )
            settings = options | {"trials": "covariance_first", "progress": False}
            result = mn.contrast(ds, "a", "b", 39, run, **settings)
            least.setdefault(label, []).append(float(result["p_fwe"].min()))
    return least
