"""Every source's place and time course, also where their time courses are identical."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from meg_nb import schema
from meg_nb.dipoles.description import Fit
from meg_nb.dipoles.detectable import ruled_out
from meg_nb.dipoles.fit_setup import FitOptions, FitSetup, reweighed
from meg_nb.dipoles.fitting import Dipole
from meg_nb.dipoles.outside import only_brain_sources
from meg_nb.dipoles.summary import with_artefacts
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.support.checks import Array, check_count, counted, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.tasks import one_blas_thread
from meg_nb.support.wording import worded

_MOST_SOURCES = 10


@documented(see=("fit_sources", "count_sources", "scan"))
def find_sources(
    ds: xr.Dataset,
    n_sources: int | None = None,
    *,
    max_sources: int = _MOST_SOURCES,
    false_alarm: float = FitOptions.false_alarm,
    refine: bool = FitOptions.refine,
    noise: str = FitOptions.noise,
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
    condition: str | None = None,
    trials: str = FitOptions.trials,
    rank: int | None = None,
    seed: int | None = FitOptions.seed,
    clean: bool = TrialOptions.clean,
) -> xr.Dataset:
    """Fit dipoles to all that stands out from the noise, however correlated their activity.

    A dipole is added while the fit, with all dipoles moved together, gains more by it than the
    recording's own noise and the head model's error could give.

    Parameters
    ----------
    n_sources
        How many to fit; by default as many as the data show, which may be none.
    max_sources
        The most to look for.
    false_alarm
        The chance of finding a source in noise alone.
    refine
        Leave the grid, if the head model is known between its voxels.
    noise
        ... It weighs the sensors in the last fit. The test learns its own.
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
        is `phase_locked`, it is the root mean square over trials. `fit_over_time` is the share
        of the average's whitened field that all explain together.

        `detectable(voxel)` is the least peak moment, in A m, that would have been found there
        four times in five. It is for a Gaussian bump with a standard deviation of 20 ms in the
        middle of the active window, in a random direction among those that the sensors see best.
        It is NaN for an average with less than 0.2 s of baseline.

        `attrs["note"]` says what finding nothing rules out, which dipoles may stand for more,
        or why the number differs from the count's.

    Examples
    --------
    >>> import meg_nb as mn
    >>> int(mn.find_sources(mn.simulate("auditory", array="neuromag102")).n_sources)
    2
    """
    options = FitOptions.among(locals())
    return locate(PreparedRecording(ds, options.clean), options, n_sources, max_sources)


def locate(
    prepared: PreparedRecording,
    options: FitOptions,
    n_sources: int | None = None,
    max_sources: int = _MOST_SOURCES,
) -> xr.Dataset:
    setup = FitSetup(prepared, options)
    most = min(check_count("max_sources", max_sources, 1), setup.limit)
    n_sources = None if n_sources is None else check_count("n_sources", n_sources, 0, setup.limit)
    with one_blas_thread():
        search = setup.search
        if n_sources is not None:
            search.find(n_sources)
        elif search.find_all(most):
            warn(
                f"The search stopped at {most} sources with more left, and kept "
                f"{len(search.dipoles)}. "
                + worded(
                    "Raise max_sources or see what mn.check says.",
                    page="Look for the cause in the Data tab.",
                )
            )
        fit = Fit(search.dipoles, search.findings(), search.fitter.reducer, search.patterns)
        fitter, noise = setup.last_fitter(setup.scheme(fit.is_induced))
        if fitter is not search.fitter:
            fit = reweighed(fit, fitter.reducer)
            fit = replace(fit, dipoles=fitter.refit(fit.dipoles, fit.patterns))
        result = setup.result(fit, fitter, noise)
    if options.clean and n_sources is None:
        result = only_brain_sources(setup.ds, setup.selection.sensors, fit, result)
    result = result.isel(source=np.argsort(-schema.values(result, "explained")))
    result.attrs["count_rule"] = "auto" if n_sources is None else "given"
    doubts = _doubts(result, search.rival if n_sources is None else [])
    result["uncertainty"].values += doubts
    note = _note(result, doubts > 0, setup.selection.types) if n_sources is None else None
    if note := " ".join(filter(None, [with_artefacts(result), note])):
        result.attrs["note"] = note
    return result.assign_coords(source=np.arange(result.sizes["source"]))


def _doubts(result: xr.Dataset, rival: list[Dipole]) -> Array:
    """How far a fit with one more dipole moves each, where that is beyond its radius."""
    radii = schema.values(result, "uncertainty")
    if not rival:
        return np.zeros_like(radii)
    moves = cdist(schema.positions(result), [dipole.position for dipole in rival]).min(axis=1)
    return np.where(moves > radii, moves, 0)


def _note(result: xr.Dataset, is_doubtful: Array, types: Array) -> str | None:
    n_dipoles, n_components = result.sizes["source"], result.attrs["n_components"]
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
    if not n_dipoles:
        from_trials = result.attrs["calibration"] == "trials"
        sentences.append(ruled_out(schema.values(result, "detectable"), from_trials))
        if (types == "eeg").any() and (types != "eeg").any():
            sentences.append(
                "Noisy EEG can hide a source that the MEG shows, so try the MEG alone."
            )
    for place in 1000 * schema.positions(result)[is_doubtful]:
        sentences.append(
            "The dipole at ({:.0f}, {:.0f}, {:.0f}) mm may stand for more than one source, or for "
            "a wide one, so its radius is widened.".format(*place)
        )
    if n_dipoles and result.attrs["calibration"] == "surrogates":
        sentences.append(
            worded(
                "With no baseline and no noise_cov,",
                page="With no baseline and no noise covariance,",
            )
            + " ongoing activity and interference count as sources."
        )
    return " ".join(filter(None, sentences)) or None
