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
    trials_show_noise,
)
from meg_nb.covariance.rank import ROUNDING
from meg_nb.covariance.record import Record, type_scale
from meg_nb.covariance.samples import Samples
from meg_nb.covariance.whitener import Whitener, full_whitener, scaling_whitener
from meg_nb.support.checks import Array, check_choice, listing
from meg_nb.support.tasks import one_blas_thread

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
        """sigma0²: the least diagonal entry."""
        return float(np.diag(self.covariance).min())

    @cached_property
    def loadings(self) -> dict[str, float]:
        """The largest eigenvalue, and the least that is above rounding error."""
        values = np.linalg.eigvalsh(self.whitener.restrict(self.covariance))
        least = values[values > ROUNDING * values[-1]][0]
        return {"noise": float(self.edge * values[-1]), "noise_min": float(least)}


def noise_level(whitener: Whitener, record: Record, baseline: Samples | None) -> NoiseLevel:
    """C0 is the baseline's covariance; else noise_cov; else the quietest sensor's variance.

    A stand-in lacks the sampling error that widens a baseline's spectrum, and that the loading
    is there to outweigh. So its largest eigenvalue is raised to the Marchenko-Pastur edge.
    """
    if baseline is not None:
        return NoiseLevel(whitener, whitener.apply_twice(baseline.covariance))
    if whitener.model == "learned":
        stand_in = (
            np.eye(len(record.names))
            if whitener.basis is None
            else whitener.basis @ whitener.basis.T
        )
    elif record.noise_cov is not None:
        stand_in = whitener.apply_twice(record.noise_cov)
    else:
        quietest = np.diag(whitener.apply_twice(record.samples.covariance)).min()
        stand_in = quietest * np.eye(len(record.names))
    independent = record.samples.independent_count(whitener.matrix)
    return NoiseLevel(whitener, stand_in, (1 + np.sqrt(whitener.rank / independent)) ** 2)


def make_whitener(
    record: Record, model: str, baseline: Samples | None, shared: Callable[[], Array | None]
) -> Whitener:
    """`shared` gives the covariance of random dipoles' fields, if there is a head model."""
    check_choice("noise", model, NOISE_MODELS)
    if model not in ("auto", "learned"):
        return papers_whitener(record, model, baseline)
    simpler, count = papers_whitener(record, "auto", baseline), len(record.single_trials.trials)
    if len(record.samples.trials) == 1 and trials_show_noise(record):
        noise = trial_noise(record, None if baseline is None else baseline.window)
        if model == "auto" and noise.is_as_expected:
            return simpler
        whitener = noise.whitener
        return replace(whitener, model="learned", matrix=whitener.matrix * count**0.5)
    if baseline is None and model == "learned":
        raise ValueError(
            f"noise='learned' needs a baseline, or the average of {FEWEST_TRIALS} or more trials. "
            "Give baseline=(start, stop), or use noise='auto'."
        )
    if baseline is None or (model == "auto" and simpler.model == "full"):
        return simpler
    if model == "auto" and not has_patterns(baseline, simpler):
        return simpler
    with one_blas_thread():
        prior = expected_noise(record, record.samples, baseline, shared())
        independent = baseline.independent_count(prior.whitener.matrix)
        learned = full_whitener(record, prior.updated(baseline.covariance, independent))
    return replace(learned, model="learned")


def papers_whitener(record: Record, model: str, baseline: Samples | None) -> Whitener:
    """From the noise_cov or the baseline's covariance as they are; "auto" if they allow it."""
    if baseline is not None:
        check_baseline(record, baseline)
    noise = record.noise_cov
    if noise is None and baseline is not None:
        noise = baseline.covariance
    if noise is None:
        if model in ("diagonal", "full"):
            raise ValueError(
                f"noise={model!r} needs a baseline or a noise_cov, and there is neither. Give "
                "baseline=(start, stop), load with noise_cov, or use noise='white'."
            )
        return scaling_whitener("white", record, record.scale)
    variances = np.diag(noise)
    if model == "white":
        return scaling_whitener(model, record, type_scale(variances, record.types))
    if model == "diagonal":
        return scaling_whitener(model, record, variances**-0.5)
    if record.noise_cov is not None or baseline is None:
        return full_whitener(record, noise)
    return _from_baseline(record, baseline, automatic=model == "auto")


def trial_noise(record: Record, baseline: slice | None) -> TrialNoise:
    key = None if baseline is None else (baseline.start, baseline.stop)
    noise: TrialNoise = record.learned.get(key, lambda: TrialNoise(record, baseline))
    return noise


def check_baseline(record: Record, baseline: Samples) -> None:
    silent = np.diag(baseline.covariance) <= 1e-20 * record.variances
    if silent.any():
        raise ValueError(
            f"The baseline is flat on {listing(record.names[silent], 3)}, so it gives no noise "
            "level. Choose another baseline, or crop it away: ds.sel(time=slice(0, None))."
        )


def _from_baseline(record: Record, baseline: Samples, automatic: bool) -> Whitener:
    noise, wanted = baseline.covariance, _SAMPLES_FOR_FULL * record.rank
    variances = np.diag(noise)
    if not automatic or baseline.count >= wanted:
        full = full_whitener(record, noise)
        independent = baseline.independent_count(full.matrix)
        if independent >= (wanted if automatic else _SAMPLES_TO_INVERT * record.rank):
            return full
        if not automatic:
            share = min(record.rank / (record.rank + independent), 1.0)
            note = (
                f"The baseline has about {independent:.0f} independent samples for rank "
                f"{record.rank}, too few for noise='full', so its covariance was shrunk. Give a "
                "noise_cov, or use noise='diagonal'."
            )
            shrunk = full_whitener(record, (1 - share) * noise + share * np.diag(variances))
            return replace(shrunk, notes=(note,))
    if baseline.independent_count(np.diag(variances**-0.5)) >= _SAMPLES_FOR_DIAGONAL:
        return scaling_whitener("diagonal", record, variances**-0.5)
    return scaling_whitener("white", record, type_scale(variances, record.types))
