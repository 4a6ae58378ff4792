"""Noise models: how the sensors are whitened, and the noise level that remains."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meg_nb.covariance.learned import (
    FEWEST_TRIALS,
    TrialNoise,
    expected_noise,
    has_patterns,
    pattern_excess,
    trials_show_noise,
)
from meg_nb.covariance.noise_cov import least_excess, without_empty_room
from meg_nb.covariance.rank import ROUNDING
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection, type_scale
from meg_nb.covariance.whitener import Whitener, full_whitener, given_whitener, scaling_whitener
from meg_nb.support.checks import Array, check_choice, listing
from meg_nb.support.tasks import one_blas_thread
from meg_nb.support.wording import worded

NOISE_MODELS = {
    "auto": "Automatic",
    "white": "White",
    "diagonal": "Diagonal",
    "full": "Full",
    "learned": "Learned",
}
# Independent baseline samples that "auto" asks for: per dimension for full, in all for diagonal.
_SAMPLES_FOR_FULL = 10
_SAMPLES_FOR_DIAGONAL = 10
_SAMPLES_TO_INVERT = 2


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """What the papers take from the whitened baseline covariance C0."""

    whitener: Whitener
    covariance: Array
    edge: float = 1.0

    @cached_property
    def variance(self) -> float:
        """sigma0²: the least diagonal entry (Zhang and Liu 2015, section 2.3)."""
        return float(np.diag(self.covariance).min())

    @cached_property
    def loadings(self) -> dict[str, float]:
        """The largest eigenvalue, and the least that is above rounding error."""
        values = np.linalg.eigvalsh(self.whitener.restrict(self.covariance))
        least = values[values > ROUNDING * values[-1]][0]
        return {"noise": float(self.edge * values[-1]), "noise_min": float(least)}


def noise_level(whitener: Whitener, selection: Selection, baseline: Segment | None) -> NoiseLevel:
    """C0 is the baseline's covariance; else noise_cov; else the quietest sensor's variance.

    A stand-in lacks the sampling error that widens a baseline's spectrum, and that the loading
    is there to outweigh. So its largest eigenvalue is raised to the Marchenko-Pastur edge.
    """
    if baseline is not None:
        return NoiseLevel(whitener, whitener.apply_twice(baseline.covariance))
    if whitener.model == "learned":
        stand_in = whitener.projector
    elif selection.noise_cov is not None:
        stand_in = whitener.apply_twice(selection.noise_cov)
    else:
        quietest = np.diag(whitener.apply_twice(selection.segment.covariance)).min()
        stand_in = quietest * np.eye(len(selection.names))
    independent = selection.segment.independent_count(whitener.matrix)
    return NoiseLevel(whitener, stand_in, (1 + np.sqrt(whitener.rank / independent)) ** 2)


def make_whitener(
    selection: Selection, model: str, baseline: Segment | None, shared: Callable[[], Array | None]
) -> Whitener:
    """`shared` gives the covariance of random dipoles' fields, if there is a head model."""
    check_choice("noise", model, NOISE_MODELS)
    if model not in ("auto", "learned"):
        return papers_whitener(selection, model, baseline)
    if len(selection.segment.trials) == 1 and trials_show_noise(selection):
        if baseline is not None:
            check_baseline(selection, baseline)
        if (single := trial_whitener(selection, model, baseline)) is None:
            return papers_whitener(selection, "auto", baseline)
        return replace(single, matrix=single.matrix * len(selection.single_trials.trials) ** 0.5)
    if selection.noise_cov is not None and baseline is not None:
        check_baseline(selection, baseline)
        # A baseline that it whitens well spares the look at the brain's fields.
        excess, error = pattern_excess(baseline, given_whitener(selection))
        if excess + 2 * error > least_excess(selection.rank) / 2:
            selection = without_empty_room(selection, baseline, shared())
    simpler = papers_whitener(selection, "auto", baseline)
    if baseline is None and model == "learned":
        raise ValueError(
            worded(
                "noise='learned' needs a baseline", page="The Learned noise model needs a baseline"
            )
            + f", or the average of {FEWEST_TRIALS} or more trials. "
            + worded(
                "Give baseline=(start, stop), or use noise='auto'.",
                page="Set Baseline (ms) in the Data tab, or Noise model to Automatic.",
            )
        )
    if baseline is None or (model == "auto" and simpler.model == "full"):
        return simpler
    if model == "auto" and not has_patterns(baseline, simpler):
        return simpler
    with one_blas_thread():
        prior = expected_noise(selection, selection.segment, baseline, shared())
        independent = baseline.independent_count(prior.whitener.matrix)
        learned = full_whitener(selection, prior.updated(baseline.covariance, independent))
    return replace(learned, model="learned")


def papers_whitener(selection: Selection, model: str, baseline: Segment | None) -> Whitener:
    """From the noise_cov or the baseline's covariance as they are; "auto" if they allow it."""
    if baseline is not None:
        check_baseline(selection, baseline)
    noise = selection.noise_cov
    if noise is None and baseline is not None:
        noise = baseline.covariance
    if noise is None:
        if model in ("diagonal", "full"):
            raise ValueError(
                worded(
                    f"noise={model!r} needs a baseline or a noise_cov, and there is neither. "
                    "Give baseline=(start, stop), load with noise_cov, or use noise='white'.",
                    page="This noise model needs a baseline or a noise covariance, and there is "
                    "neither. Set Baseline (ms) in the Data tab, or Noise model to White.",
                )
            )
        return scaling_whitener("white", selection, selection.scale)
    variances = np.diag(noise)
    if model == "white":
        return scaling_whitener(model, selection, type_scale(variances, selection.types))
    if model == "diagonal":
        return scaling_whitener(model, selection, variances**-0.5)
    if selection.noise_cov is not None or baseline is None:
        return given_whitener(selection)
    return _from_baseline(selection, baseline, automatic=model == "auto")


def trial_noise(selection: Selection, baseline: slice | None) -> TrialNoise:
    """One for all the conditions that learn it from the same trials."""
    pool, space = selection.noise_trials, selection.for_noise()
    window = None if baseline is None else (baseline.start, baseline.stop)
    key = (*(group.key for group in pool.groups), space.single_trials.key, space.rank, window)
    noise: TrialNoise = selection.common.noise.get(key, lambda: TrialNoise(space, pool, baseline))
    return noise


def trial_whitener(selection: Selection, model: str, baseline: Segment | None) -> Whitener | None:
    """For a single trial's noise; None where "auto" finds that a simpler model describes it."""
    noise = trial_noise(selection, None if baseline is None else baseline.window)
    if model == "auto" and noise.is_as_expected:
        return None
    return noise.whitener


def check_baseline(selection: Selection, baseline: Segment) -> None:
    silent = np.diag(baseline.covariance) <= 1e-20 * selection.variances
    if silent.any() and selection.faults.lack_their_average:
        raise ValueError(
            "The average has been subtracted from these trials, so their average is flat. "
            + worded("Use trials='auto'.", page="Set Trials to Automatic.")
        )
    if silent.any():
        raise ValueError(
            f"The baseline is flat on {listing(selection.names[silent], 3)}, so it gives no "
            "noise level. "
            + worded(
                "Choose another baseline, or crop it away: ds.sel(time=slice(0, None)).",
                page="Choose another Baseline (ms) in the Data tab.",
            )
        )


def _from_baseline(selection: Selection, baseline: Segment, automatic: bool) -> Whitener:
    noise, wanted = baseline.covariance, _SAMPLES_FOR_FULL * selection.rank
    variances = np.diag(noise)
    if not automatic or baseline.count >= wanted:
        full = full_whitener(selection, noise)
        independent = baseline.independent_count(full.matrix)
        if independent >= (wanted if automatic else _SAMPLES_TO_INVERT * selection.rank):
            return full
        if not automatic:
            share = min(selection.rank / (selection.rank + independent), 1.0)
            note = (
                f"The baseline has about {independent:.0f} independent samples for rank "
                f"{selection.rank}, "
                + worded(
                    "too few for noise='full', so its covariance was shrunk. Give a "
                    "noise_cov, or use noise='diagonal'.",
                    page="too few for the Full noise model, so its covariance was shrunk. Set "
                    "Noise model to Diagonal, or choose a Noise covariance on the start "
                    "screen.",
                )
            )
            shrunk = full_whitener(selection, (1 - share) * noise + share * np.diag(variances))
            return replace(shrunk, notes=(note,))
    if baseline.independent_count(np.diag(variances**-0.5)) >= _SAMPLES_FOR_DIAGONAL:
        return scaling_whitener("diagonal", selection, variances**-0.5)
    return scaling_whitener("white", selection, type_scale(variances, selection.types))
