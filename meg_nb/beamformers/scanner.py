"""The stages of a scan, each remembered so that a change repeats only what depends on it."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.index_maps import CachedOperator, index_maps, make_tiles
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.options import Options
from meg_nb.covariance.estimate import Estimate
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.covariance.learned import FEWEST_TRIALS
from meg_nb.covariance.moments import Moments
from meg_nb.covariance.noise import NoiseLevel
from meg_nb.covariance.selection import Selection
from meg_nb.covariance.whitener import Whitener
from meg_nb.head.fields.lead_field import sign_convention
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.sensor_types import few_electrodes
from meg_nb.support.checks import Array, warn
from meg_nb.support.memo import Memo
from meg_nb.support.tasks import meanwhile, one_blas_thread, run_threads
from meg_nb.support.wording import worded

_BOTH = (
    "There is both a phase-locked response and a rise of power, so the map uses "
    "single trials. "
    + worded("trials='average_first' shows", page="Average first, under More > Trials, shows")
    + " the response alone, with far less noise."
)


def make_estimate(moments: Moments, noise: NoiseLevel, options: Options, c0: float) -> Estimate:
    estimator = ESTIMATORS[options.covariance]
    return Estimate(moments, noise, estimator, c0, options.exponent, options.loading)


def check_lags(options: Options, length: int) -> None:
    if INDICES[options.index].uses_lags and options.lags >= length:
        raise ValueError(
            worded(
                f"lags={options.lags} goes beyond the active window of {length} samples. "
                "Use fewer lags or a longer window.",
                page=f"{options.lags} lags go beyond the active window of {length} samples. "
                "Under More, lower Lags or lengthen the window.",
            )
        )


def singular_error(options: Options) -> ValueError:
    return ValueError(
        "The covariance cannot be inverted"
        + worded(
            f" with loading={options.loading!r}: there are too few samples, or "
            "thresholding made it singular. Use loading='noise' or a larger share.",
            page=": there are too few samples, or thresholding made it singular. Under "
            "More, choose a larger Loading.",
        )
    )


def choose(peaks: Array, rule: str | float) -> int:
    """The candidate with the highest or lowest peak; of equal ones, the least c0.

    The peaks are Zhang and Liu (2015), equation 2.3, and Zhang and Su (2015), equation 2.4.
    """
    best = np.nanmin(peaks) if rule == "min" else np.nanmax(peaks)
    return int(np.flatnonzero(np.isclose(peaks, best, rtol=1e-10, atol=0))[0])


def few_samples_notes(
    count: int, selection: Selection, whitener: Whitener, options: Options
) -> list[str]:
    rank, is_sound = whitener.rank, whitener.model == "learned" or options.trials == "auto"
    # The average of many trials is short by nature, and its noise is well known.
    is_sound &= selection.noise_trials.count >= FEWEST_TRIALS
    if count > rank or is_sound or not INDICES[options.index].loaded:
        return []
    return [
        f"The active window has {count} samples for {len(selection.names)} sensors (rank {rank}), "
        "too few for a full covariance, so the map leans on the loading. Use a longer window, "
        "more trials or fewer sensors."
    ]


def result_attrs(
    ds: xr.Dataset, options: Options, scheme: str, estimate: Estimate
) -> dict[str, Any]:
    """The settings, with what was chosen automatically in place of the rule that chose it."""
    whitener, segment = estimate.moments.whitener, estimate.moments.segment
    times = segment.times
    baseline = schema.baseline_slice(times, options.baseline)
    attrs = {
        **vars(options),
        "c0": estimate.c0,
        "c0_rule": options.c0 if isinstance(options.c0, str) else "fixed",
        "noise": whitener.model,
        "noise_rule": options.noise,
        "trials": scheme,
        "trials_rule": options.trials,
        "active": times[segment.window][[0, -1]].astype(float),
        "baseline": None if baseline is None else times[baseline][[0, -1]].astype(float),
        "rank": whitener.rank,
        "rank_limit": options.rank,
        "loading_value": estimate.loading,
        "tau": estimate.tuning.threshold,
        "noise_variance": estimate.noise.variance,
        "n_samples": segment.length,
        **schema.head_attrs(ds),
    }
    return {name: value for name, value in attrs.items() if value is not None}


class Scanner(PreparedRecording):
    """Also remembers the covariances and their inverses, and turns them into maps."""

    def __init__(self, ds: xr.Dataset, clean: bool = True, keep: bool = False) -> None:
        super().__init__(ds, clean, keep)
        self._moments: Memo[Moments] = Memo(2)
        self._estimates: Memo[Estimate] = Memo(6)
        self._operators: Memo[CachedOperator] = Memo(6)

    def moments(self, options: Options) -> Moments:
        selection, noise = self.selection(options), self.noise(options, options.noise)
        return self._moments.get(
            (noise, options.active),
            lambda: Moments(selection.active(options.active), noise.whitener),
        )

    def estimate(self, options: Options, c0: float) -> Estimate:
        moments = self.moments(options)
        key = (moments, options.covariance, c0, options.exponent, options.loading)
        return self._estimates.get(
            key, lambda: make_estimate(moments, self.noise(options, options.noise), options, c0)
        )

    def operator(self, options: Options, estimate: Estimate) -> CachedOperator:
        lead_field, build = self.lead_field(options), INDICES[options.index].operator
        return self._operators.get(
            (estimate, lead_field, build),
            lambda: CachedOperator(build(estimate, lead_field), {} if lead_field.keep else None),
        )

    def notes(self, options: Options) -> list[str]:
        selection, moments = self.selection(options), self.moments(options)
        whitener = moments.whitener
        few = few_samples_notes(moments.segment.count, selection, whitener, options)
        both = self.chooses_scheme(options) and self.survey_of_all(options).has_both
        few = [*few, *few_electrodes(selection.types)]
        # Who chooses the papers' noise models or single trials gets just what they describe.
        is_ours = options.noise in ("auto", "learned") and options.trials != "covariance_first"
        doubts = self.baseline_doubts(options) if is_ours else []
        return [*selection.notes, *doubts, *whitener.notes, *few, *[_BOTH] * both]

    def _candidates(self, options: Options) -> list[Estimate]:
        """The first also computes what they share, so that the threads do not each do it."""
        first, *rest = options.candidates
        estimate = partial(self.estimate, options)
        return [estimate(first), *run_threads(estimate, rest)]

    @one_blas_thread()  # BLAS's threads go on spinning after a product, and would slow ours
    def scan(self, options: Options) -> xr.Dataset:
        lead_field = self.lead_field(options)
        with meanwhile(partial(make_tiles, lead_field, options)):
            check_lags(options, self.moments(options).segment.length)
            for note in self.notes(options):
                warn(note)
            estimates = list(filter(INDICES[options.index].accepts, self._candidates(options)))
        if not estimates:
            raise singular_error(options)
        operators = [self.operator(options, estimate) for estimate in estimates]
        sizes = self.ds.sizes
        maps = np.full((len(estimates), sizes["voxel"], 2 + sizes["orientation"]), np.nan)
        for voxels, part in index_maps(lead_field, operators, options):
            maps[:, voxels] = part
        if np.isnan(maps[0, :, 0]).all():
            raise ValueError("The lead field is zero at every voxel. Check the head model.")
        peaks = np.nanmax(maps[:, :, 0], axis=1)
        best = choose(peaks, options.c0)
        activity, power, direction = maps[best, :, 0], maps[best, :, 1], maps[best, :, 2:]
        variables: dict[str, Any] = {
            "activity": ("voxel", activity.copy(), {"long_name": INDICES[options.index].quantity}),
            "power": ("voxel", power.copy(), {"units": "(A m)^2"}),
            "direction": (
                ("voxel", "orientation"),
                direction * sign_convention(direction)[:, None],
            ),
            "eigenvalue": ("component", estimates[best].spectrum.copy()),
        }
        if ESTIMATORS[options.covariance].uses_c0:
            variables["c0_curve"] = ("c0", peaks)
            variables["c0"] = ("c0", [estimate.c0 for estimate in estimates])
        attrs = {
            "kind": "scan",
            "n_trials": len(self.selection(options).single_trials.trials),
            **result_attrs(self.ds, options, self.scheme(options), estimates[best]),
        }
        if self.chooses_scheme(options):
            attrs["trials_found"] = self.survey(options).found
            if warning := self.survey(options).warning:
                warn(warning)
        result = xr.Dataset(variables, schema.head_coords(self.ds), attrs)
        return operators[best].operator.filters.kept_in(result, self.ds, lead_field)
