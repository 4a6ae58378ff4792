"""Every source's place and time course, also where their time courses are identical."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.counting.count import CountOptions, SourceCounter, calibrated_components
from meg_nb.detection.choice import make_null
from meg_nb.dipoles import uncertainty
from meg_nb.dipoles.description import Fit, describe, nulled_gains
from meg_nb.dipoles.fitting import DipoleFitter, misfit_of
from meg_nb.dipoles.grid import SearchGrid
from meg_nb.dipoles.scores import DipoleScorer
from meg_nb.dipoles.search import DipoleSearch
from meg_nb.head.geometry import voxel_spacing
from meg_nb.head.off_grid import OffGridFields
from meg_nb.support.checks import Array, check_count, counted, warn
from meg_nb.support.tasks import one_blas_thread

_NOISE_MODELS = {
    "trials": "learned",
    "baseline": "learned",
    "noise_cov": "full",
    "surrogates": "diagonal",
}


def find_sources(
    ds: xr.Dataset,
    n_sources: int | None = None,
    *,
    max_sources: int = 10,
    false_alarm: float = 0.05,
    refine: bool = True,
    noise: str = "auto",
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
    condition: str | None = None,
    trials: str = "auto",
    rank: int | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """Fit dipoles to all that stands out from the noise, however correlated their activity.

    A dipole is added while the best one explains more than it would of the recording's own
    noise. After each, all are moved together.

    Parameters
    ----------
    ds
        A recording with a lead field.
    n_sources
        How many to fit; by default as many as the data show, which may be none.
    max_sources
        The most to look for.
    false_alarm
        The chance of finding a source in noise alone.
    refine
        Leave the grid, if the head model is known between its voxels.
    noise
        As for `scan`, to weigh the sensors in the last fit. The test learns its own.
    active, baseline, condition, rank
        As for `scan`.
    trials
        "average_first" looks only for what is phase-locked; otherwise a rise of power counts too.
    seed
        For the draws of the noise.

    Returns
    -------
    xarray.Dataset
        Along `source`, strongest first: `x`, `y`, `z` in metres; `mni` in millimetres;
        `direction`; `moment(source, time)` in A m, averaged over trials; `power`; and
        `explained`, its share of the whitened variance in the active window, with what
        two sources share split between them. `maps(source, voxel)` is the share that each voxel
        explains with the other sources nulled, at `voxel_x`, `voxel_y` and `voxel_z`.
        `n_sources` is their number.

        How sure each is: `p_value`, allowing for the search over places and times;
        `uncertainty`, the radius in metres that holds the true place 95% of the time; and
        `goodness_of_fit`, the share that it explains of the whitened field at its
        `peak_latency`, once the others are subtracted. `peak_moment` is in A m; unless the source
        is `phase_locked`, it is the root mean square over trials.

        `attrs["note"]` says so if nothing was found, or why the number differs from the count's.

    Examples
    --------
    >>> import meg_nb as mn
    >>> int(mn.find_sources(mn.simulate("auditory", array="neuromag102")).n_sources)
    2
    """
    shared: dict[str, Any] = {
        "active": active,
        "baseline": baseline,
        "condition": condition,
        "trials": trials,
        "rank": rank,
    }
    options = Options(noise=noise, **shared)
    counting = CountOptions(false_alarm=false_alarm, seed=seed, **shared)
    return locate(Scanner(ds), options, counting, n_sources, max_sources, refine)


def locate(
    scanner: Scanner,
    options: Options,
    counting: CountOptions,
    n_sources: int | None = None,
    max_sources: int = 10,
    refine: bool = True,
) -> xr.Dataset:
    ds, lead_field = scanner.ds, scanner.lead_field(options)
    selection = scanner.selection_to_test(options)
    windows = SourceCounter(ds, counting, selection).windows(counting)
    for note in selection.notes:
        warn(note)
    limit = max(selection.rank // 4, 1)
    most = min(check_count("max_sources", max_sources, 1), limit)
    n_sources = None if n_sources is None else check_count("n_sources", n_sources, 0, limit)
    off_grid = OffGridFields(ds) if refine else None
    off_grid = off_grid if off_grid and off_grid.available else None
    coarse, seed = scanner.grid(selection), counting.seed or 0
    grid = coarse if off_grid else SearchGrid(ds, selection.sensors, coarse=False)
    with one_blas_thread():
        null = make_null(
            selection, options.active, options.baseline, "auto", coarse.field_covariance, seed
        )
        search = DipoleSearch(
            null,
            DipoleScorer(coarse, null.reducer),
            partial(DipoleFitter, ds, grid, off_grid, selection.sensors),
            counting.false_alarm,
        )
        if n_sources is not None:
            search.find(n_sources)
        elif search.find_all(most):
            warn(f"The search stopped at {most} sources with more left. Raise max_sources.")
        fitter = search.fitter
        fit = Fit(search.dipoles, search.findings(), fitter.reducer, search.patterns)
        scheme = options.trials
        if scheme == "auto":
            locked = len(selection.segment.trials) > 1 and null.name in ("trials", "baseline")
            scheme = "average_first" if locked and not fit.is_induced.any() else "covariance_first"
        noise = _NOISE_MODELS[null.name]
        if options.noise != "auto":
            whitener = scanner.noise(replace(options, trials=scheme)).whitener
            fitter = DipoleFitter(ds, grid, off_grid, selection.sensors, whitener.reducer)
            fit, noise = _refitted(fit, fitter), whitener.model
        gains = nulled_gains(fit, lead_field, ds.sizes["voxel"])
        # The count's null knows no head model, which only the trials make no use of.
        if null.name != "trials":
            null = make_null(selection, options.active, options.baseline, seed=seed)
        n_components = calibrated_components(windows, counting, null).count
    active = (selection.averaged if scheme == "average_first" else selection).active(options.active)
    baseline = None if windows.baseline is None else windows.baseline.window
    result = describe(ds, lead_field, fit, selection.single_trials, active, baseline)
    shares = gains * result["explained"].values.sum() / max(float((fit.patterns**2).sum()), 1e-300)
    result = result.assign(
        maps=(("source", "voxel"), shares, {"long_name": "Share explained"}),
        uncertainty=("source", _uncertainty(ds, fit, fitter, gains), {"units": "m"}),
    )
    result = result.isel(source=np.argsort(-schema.values(result, "explained")))
    attrs = {
        "kind": "sources",
        "noise": noise,
        "calibration": null.name,
        "rank": len(fit.reducer),
        "trials": scheme,
        "trials_rule": options.trials,
        "active": selection.times[active.window][[0, -1]],
        "n_components": n_components,
        "count_rule": "auto" if n_sources is None else "given",
        "false_alarm": counting.false_alarm,
        "positions": "off the grid" if fitter.refines else "on the grid",
        "seed": counting.seed,
        "condition": options.condition,
        "note": _note(len(fit.dipoles), n_components, null.name) if n_sources is None else None,
    }
    attrs = {name: value for name, value in attrs.items() if value is not None}
    result = result.assign_coords(source=np.arange(len(fit.dipoles)))
    return result.assign_attrs(attrs | schema.head_attrs(ds))


def _refitted(fit: Fit, fitter: DipoleFitter) -> Fit:
    """The same patterns under another whitener, with their noise as large as before."""
    lengths = np.linalg.norm(fit.reducer, axis=0)  # sensor types differ by orders of magnitude
    change = fitter.reducer / lengths @ np.linalg.pinv(fit.reducer / lengths)
    patterns = change @ fit.patterns / np.sqrt((change**2).sum() / len(change))
    dipoles = [replace(d, field=change @ d.field, region=d.region @ change.T) for d in fit.dipoles]
    return Fit(fitter.refit(dipoles, patterns), fit.findings, fitter.reducer, patterns)


def _uncertainty(ds: xr.Dataset, fit: Fit, fitter: DipoleFitter, gains: Array) -> Array:
    if not fit.dipoles:
        return np.empty(0)
    misfit = misfit_of(fit.dipoles, fit.patterns)
    excess = uncertainty.excess_misfit(misfit, fit.patterns, len(fit.dipoles))
    if fitter.refines:
        return uncertainty.radii(excess * fitter.position_covariances(fit.dipoles, fit.patterns))
    voxels, spacing = schema.positions(ds), voxel_spacing(ds)
    return uncertainty.radii(
        uncertainty.grid_covariances(gains / excess, voxels, fit.places, spacing)
    )


def _note(n_dipoles: int, n_components: int, calibration: str) -> str | None:
    numbers = f"The count gives {counted(n_components, 'component')}, and the fit "
    numbers += counted(n_dipoles, "dipole")
    sentences = []
    if n_dipoles > n_components:
        sentences.append(
            f"{numbers}: sources with like time courses count once, and the fit sees weaker ones "
            "because it knows their fields."
        )
    elif n_dipoles < n_components:
        sentences.append(
            f"{numbers}: the rest is no further dipole. It may be a source that turns or spreads, "
            "an artefact, or too weak beside the others to be told from the head model's error."
        )
    elif not n_dipoles:
        sentences.append(
            "No source stands out from the noise. Try the window of the response, or more trials."
        )
    if n_dipoles and calibration == "surrogates":
        sentences.append(
            "With no baseline and no noise_cov, ongoing activity and interference count as sources."
        )
    return " ".join(sentences) or None
