"""The calls whose numbers later releases keep: every choice in them is explicit."""

from itertools import product

import meg_nb as mn
from tests.release.at_4368e09.program import LEFT, RIGHT, SCAN_SETTINGS, places

INDICES = ("lcmv", "sam", "tab", "lcmv4", "mne")
ESTIMATORS = ("sample", "hard", "soft", "generalized", "adaptive", "shrinkage")
NOISE_MODELS = ("white", "diagonal", "full")
SCHEMES = ("covariance_first", "average_first")
RULES = ("spe", "pca", "aic", "mdl", "malinowski")
WHITENINGS = ("fourier", "residual", "threshold", "baseline", "noise_cov", "none")
EXPLICIT = {"noise": "diagonal", "trials": "covariance_first"}


def _few_voxels(ds):
    return ds.isel(voxel=slice(0, None, 12))


def _every_option():
    for values in product(INDICES, ESTIMATORS, NOISE_MODELS, SCHEMES):
        options = dict(zip(("index", "covariance", "noise", "trials"), values, strict=True))
        yield " ".join(values), options | {"c0": 1, "lags": 3}


def scans(ds):
    ds = _few_voxels(ds).drop_vars("noise_cov")
    for label, options in _every_option():
        yield label, mn.scan(ds, **options).activity


def other_scans(ds):
    ds = _few_voxels(ds)
    for noise, trials in product(NOISE_MODELS, SCHEMES):
        for name, part in (("noise_cov", ds), ("no baseline", ds.sel(time=slice(0, None)))):
            yield f"{name} {noise} {trials}", mn.scan(part, noise=noise, trials=trials).activity
    for index in INDICES:
        result = mn.scan(ds, **SCAN_SETTINGS | {"index": index, "loading": "noise_min"})
        yield f"{index} power", result.power
        yield f"{index} direction", result.direction
        yield f"{index} moment", mn.time_courses(ds, result).moment[:, ::10]
    for rule in ("max", "min"):
        result = mn.scan(ds, "sam", "hard", rule, loading=0.05, **EXPLICIT)
        yield f"c0 {rule}", result.activity
        yield f"c0 {rule} curve", result.c0_curve


def contrasts(ds):
    ds = _few_voxels(ds).drop_vars("noise_cov")
    for label, options in _every_option():
        yield label, mn.contrast(ds, "b", "a", progress=False, **options).activity


def other_contrasts(ds):
    ds, quiet = _few_voxels(ds), {"progress": False, "lags": 3}
    for index, trials in product(INDICES, SCHEMES):
        options = quiet | {"index": index, "noise": "full", "trials": trials}
        result = mn.contrast(ds, "b", "a", common_filter=True, **options)
        yield f"common {index} {trials}", result.activity
    for side in ("greater", "less", "two-sided"):
        result = mn.contrast(ds, "b", "a", 9, 1, alternative=side, **quiet, **EXPLICIT)
        for name in ("adjusted", "p", "p_fwe"):
            yield f"{side} {name}", result[name]
    yield "sessions", mn.contrast(ds, "b", "a", by_session=True, **quiet, **EXPLICIT).activity


def textbook_counts(ds):
    for rule, noise, trials in product(RULES, WHITENINGS, SCHEMES):
        count = mn.count_sources(ds, rule, noise=noise, trials=trials)
        yield f"{rule} {noise} {trials}", count.n_sources
        if rule == "aic":
            yield f"spectrum {noise} {trials}", count.eigenvalue[:4]


def others(ds):
    yield "coherence", mn.coherence(ds, LEFT, RIGHT)
    yield "separation", mn.separation(ds, LEFT, RIGHT)
    # Courses keep their recordings, and compute the answers anew.
    answer = mn.course.mystery_answer("ada", "word")
    yield "mystery places", places(answer)
    yield "mystery frequencies", answer.frequency


GROUPS = (scans, other_scans, contrasts, other_contrasts, textbook_counts, others)
