"""Which null a recording allows."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from meg_nb import schema
from meg_nb.covariance.learned import trials_show_noise
from meg_nb.covariance.noise import check_baseline
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.detection.baseline_null import BaselineNull
from meg_nb.detection.components import components
from meg_nb.detection.null import LONGEST_SERIES, Null
from meg_nb.detection.sensor_null import SensorNull
from meg_nb.detection.trial_null import TrialNull
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo

CALIBRATIONS = ("auto", "baseline", "noise_cov", "surrogates")
FEWEST_SAMPLES = 8
_EDGE = 0.025  # seconds: one cycle at the usual low-pass of 40 Hz


def shared_samples(active: Segment, baseline: Segment) -> int:
    first, second = active.window, baseline.window
    return int(min(first.stop, second.stop) - max(first.start, second.start))


def may_be_flat(selection: Selection, segment: Segment) -> bool:
    """What varies in the first trial is not flat, which mostly spares a pass over the rest."""
    first = segment if len(segment.trials) == 1 else segment.of_trials(slice(1))
    limits = 1e-20 * len(segment.trials) * selection.variances
    return bool((np.diag(first.covariance) <= limits).any())


def baseline_apart(selection: Selection, active: Segment, baseline: Segment) -> Segment:
    """The baseline without a sample that it shares with the active window."""
    if may_be_flat(selection, baseline):
        check_baseline(selection, baseline)
    ours, theirs = baseline.window, active.window
    shared = shared_samples(active, baseline)
    if shared > 1:
        raise ValueError(
            "The baseline and the active window overlap, so they cannot be compared. "
            "Give windows that lie apart."
        )
    if shared == 1:
        before = ours.start < theirs.start
        return baseline.within(slice(ours.start + (not before), ours.stop - before))
    return baseline


def _before_the_edge(active: Segment) -> Segment:
    """A filter leaves a record's last samples noisier, which only draws from trials also are."""
    window = active.window
    last = len(active.times) - round(_EDGE * schema.sampling_rate(active.times))
    stop = max(last, window.stop - active.length // 8, window.start + FEWEST_SAMPLES)
    is_cut = stop < window.stop and active.length <= LONGEST_SERIES
    return active.within(slice(window.start, stop)) if is_cut else active


def make_null(
    selection: Selection,
    active: schema.Window | None,
    baseline: schema.Window | None,
    calibration: str = "auto",
    shared: Callable[[], Array | None] = lambda: None,
    seed: int = 0,
    made: Memo[Null] | None = None,
) -> Null:
    """`shared` gives the covariance of random dipoles' fields, where there is a head model.

    `made` holds the nulls that earlier calls have made of this recording.
    """
    after, before = selection.active(active), selection.baseline(baseline)
    inner = _before_the_edge(after)
    nulls = Memo[Null](1) if made is None else made

    def once(make: Callable[[], Null], *kind: Hashable) -> Null:
        return nulls.get((selection, after.key, before and before.key, seed, *kind), make)

    def of_sensors(of: Selection) -> Null:
        kind = "sensors", of.noise_cov is None, shared() is None
        return once(lambda: SensorNull(of, inner, shared(), seed), *kind)

    if calibration == "surrogates":
        return of_sensors(replace(selection, noise_cov=None))
    if calibration == "noise_cov":
        return of_sensors(selection)
    if before is not None:
        before = baseline_apart(selection, after, before)
    if trials_show_noise(selection):
        window = None if before is None else before.window
        null = once(lambda: TrialNull(selection, after, window, seed), "trials")
        # With no baseline to change from, only a phase-locked response shows that there are events.
        tested = components(null.given, len(null.reducer), 0.01)
        if before is not None or next(tested).finding.stands_out:
            return null
    if before is not None and (before.count >= FEWEST_SAMPLES or calibration == "baseline"):
        make = partial(BaselineNull, selection, inner, before, shared(), seed)
        return once(make, "baseline", shared() is None)
    return of_sensors(selection)
