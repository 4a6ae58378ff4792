"""Activity maps and the covariance estimates behind them."""

from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner, result_attrs
from meg_nb.preparation.options import TrialOptions
from meg_nb.support.checks import check_count, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded


@documented(see=("peaks", "time_courses", "plots.slices", "find_sources", "power_change"))
def scan(
    ds: xr.Dataset,
    index: str = Options.index,
    covariance: str = Options.covariance,
    c0: str | float = Options.c0,
    noise: str = Options.noise,
    loading: str | float = Options.loading,
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
    condition: str | None = None,
    trials: str = Options.trials,
    lags: int = Options.lags,
    *,
    exponent: float = Options.exponent,
    rank: int | None = None,
    precision: str = Options.precision,
    clean: bool = TrialOptions.clean,
) -> xr.Dataset:
    """Map an activity index over the brain.

    Parameters
    ----------
    index
        "lcmv", "sam", "tab", "lcmv4", "dspm", "sloreta", or "mne" (the papers' baseline, which
        is biased).
    covariance
        "sample", "hard", "soft", "generalized", "adaptive" or "shrinkage" (Ledoit-Wolf).
    c0
        Sets the threshold c0 σ0² √(log n / J) of hard, soft and generalized. "max" and "min"
        choose among 0, 0.5, 1, 1.5 and 2 by the map's peak.
    loading
        Added to the eigenvalues: the largest ("noise") or least ("noise_min") eigenvalue of
        the whitened baseline covariance; the sensors' own noise, which needs no baseline
        ("floor"); or a share of the mean eigenvalue like MNE's `reg`.
    trials
        "covariance_first" keeps induced activity; "average_first" keeps only what is
        phase-locked, with far less noise. "auto" looks for both kinds, and uses what is there.
    lags
        How many lags TAB sums, in samples.
    exponent
        Of the generalized and adaptive rules.
    precision
        "auto" makes the large products in single precision, at the voxels where that keeps the
        map within 1e-4 of the exact one. "double" makes none in it.

    Returns
    -------
    xarray.Dataset
        `activity(voxel)`, `power(voxel)` and `direction(voxel, orientation)`, NaN at silent
        voxels; `eigenvalue(component)` before loading; and `c0_curve(c0)` where c0 applies.
        The attrs hold the settings, with `c0`, `noise`, `trials`, `loading_value` and `rank`
        as chosen.

    References
    ----------
    Zhang and Liu (2015), JMLR 16; Zhang and Su (2015), JASA 110; Zhang (2015), JSPI 164.

    Examples
    --------
    >>> import meg_nb as mn
    >>> result = mn.scan(mn.simulate(), index="tab", covariance="hard")
    >>> result.activity.dims
    ('voxel',)
    """
    options = Options.among(locals())
    return Scanner(ds, options.clean).scan(options)


@documented(like=scan)
def estimate_covariance(
    ds: xr.Dataset, covariance: str = Options.covariance, *, max_lag: int = 0, **scan_options: Any
) -> xr.Dataset:
    """The covariance estimate that `scan` uses, in whitened sensors.

    With `noise="white"` and one sensor type, it is in the data's own unit.

    Parameters
    ----------
    ds
        A recording. It needs a lead field only if c0 is to be chosen by "max" or "min".
    covariance
        The estimator.
    max_lag
        Also estimate the autocovariances up to this lag.
    **scan_options
        The options of `scan`, listed below.

    Returns
    -------
    xarray.Dataset
        `sample` and `estimate` (lag, sensor, other_sensor), before and after the estimator's
        rule; `loaded` (sensor, other_sensor), the matrix that is inverted; `whitener`; and
        `sample_eigenvalue` and `eigenvalue` (component), before loading.
    """
    options = Options.from_keywords({"covariance": covariance, **scan_options})
    scanner = Scanner(ds, options.clean)
    if len(options.candidates) == 1:
        for note in scanner.notes(options):
            warn(note)
        return describe_estimate(scanner, options, options.candidates[0], max_lag)
    if "leadfield" not in ds:
        raise ValueError(
            worded(
                f"c0={options.c0!r} is chosen on the map, and there is no head model. "
                "Give a number, such as c0=1.",
                page="There is no map whose peak could choose the threshold. Set Threshold c0 "
                "to a number.",
            )
        )
    return describe_estimate(scanner, options, scanner.scan(options).attrs["c0"], max_lag)


def describe_estimate(
    scanner: Scanner, options: Options, c0: float, max_lag: int = 0
) -> xr.Dataset:
    estimate, names = scanner.estimate(options, c0), scanner.selection(options).names
    moments = estimate.moments
    check_count("max_lag", max_lag, 0, moments.segment.length - 1)
    check_memory(32 * (max_lag + 1) * len(names) ** 2, "The estimate", "Lower max_lag.")
    pair = ("sensor", "other_sensor")
    sampled = np.linalg.eigvalsh(moments.whitener.restrict(moments.covariance))[::-1]
    return xr.Dataset(
        {
            "sample": (("lag", *pair), moments.products(max_lag)),
            "estimate": (
                ("lag", *pair),
                estimate.estimator.apply(moments, max_lag, estimate.tuning),
            ),
            "loaded": (pair, (estimate.vectors * estimate.eigenvalues) @ estimate.vectors.T),
            "whitener": (pair, moments.whitener.matrix.copy()),
            "sample_eigenvalue": ("component", np.maximum(sampled, 0)),
            "eigenvalue": ("component", estimate.spectrum),
        },
        {"lag": np.arange(max_lag + 1), "sensor": names, "other_sensor": names},
        {
            "kind": "covariance",
            **result_attrs(scanner.ds, options, scanner.scheme(options), estimate),
        },
    )
