"""Whether the baseline is one: long enough, and free of the response."""

from collections.abc import Callable

import numpy as np

from meg_nb import schema
from meg_nb.covariance.learned import trials_show_noise
from meg_nb.covariance.noise import trial_noise
from meg_nb.covariance.noise_cov import lacks_ongoing_activity
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.detection.choice import FEWEST_SAMPLES, shared_samples
from meg_nb.detection.null import LONGEST_SERIES, Null
from meg_nb.support.checks import Array
from meg_nb.support.wording import seconds, worded

Shared = Callable[[], Array | None]  # the covariance of random dipoles' fields

_SHORTEST = 0.09  # seconds, in all trials together: one cycle of the alpha rhythm
_LONGEST_TRIAL = 4.0  # seconds; in a longer record, ongoing activity is what is looked for
_MOST_SAMPLES, _DRAWS = 100, 6
_STANDS_OUT = 1.5  # times the energy in the loudest draw of the noise
# Its peak power over the active window's. A high-pass filter spreads less of a response back.
_MATTERS, _MATTERS_UNTESTED = 0.5, 4.0


def no_baseline() -> str:
    return (
        "With no baseline and no noise covariance, a source cannot be told from ongoing "
        "activity or interference: "
    ) + worded(
        "choose a baseline, or load the recording with a noise_cov.",
        page="set Baseline (ms) in the Data tab, or choose a Noise covariance on the start screen.",
    )


def _energy(series: Array) -> float:
    """Of the strongest pattern in (dimension, time)."""
    series = series - series.mean(axis=1, keepdims=True)
    return float(np.linalg.eigvalsh(series.T @ series)[-1])


def _peak(series: Array) -> tuple[float, int]:
    """The strongest pattern's peak power about its usual level, and its sample."""
    series = series - np.median(series, axis=1, keepdims=True)
    powers, shapes = np.linalg.eigh(series.T @ series)
    at = int(np.abs(shapes[:, -1]).argmax())
    return float(powers[-1] * shapes[at, -1] ** 2), at


def _thinned(part: Segment) -> slice:
    return slice(part.window.start, part.window.stop, -(-part.length // _MOST_SAMPLES))


def response_in_baseline(selection: Selection, active: Segment, baseline: Segment) -> float | None:
    """Its latency, if the average has about as much there as in the active window, or more."""
    if shared_samples(active, baseline) > 1 or min(active.length, baseline.length) < FEWEST_SAMPLES:
        return None
    if len(selection.times) > LONGEST_SERIES:
        return None
    before, after = _thinned(baseline), _thinned(active)
    average = selection.averaged.segment.read()[:, :, 0]
    views = [(average * selection.scale[:, None], _MATTERS_UNTESTED)]
    if trials_show_noise(selection):
        noise = trial_noise(selection, baseline.window)
        reducer = noise.whitener.reducer
        draws = noise.held_out.read(before, noise.held_out.trials[:_DRAWS]).transpose(2, 0, 1)
        chance = max(_energy(reducer @ draw) for draw in np.ascontiguousarray(draws))
        excess = len(active.trials) * _energy(reducer @ average[:, before]) / chance
        if excess < 1:
            return None
        views += [(reducer @ average, _MATTERS)] if excess > _STANDS_OUT else []
    for view, least in views:
        (early, at), (late, _) = _peak(view[:, before]), _peak(view[:, after])
        if early > least * late:
            return float(selection.times[before][at])
    return None


def _too_little(
    selection: Selection, active: Segment, baseline: Segment | None, shared: Shared
) -> str:
    rate = schema.sampling_rate(selection.times)
    if baseline is not None and baseline.count >= FEWEST_SAMPLES:
        if baseline.count / rate >= _SHORTEST:
            return ""
        return (
            f"The baseline is only {seconds(baseline.length / rate)} long, too short to show the "
            "ongoing activity, so sources may be false or missed. Load the single trials, or a "
            "baseline of 200 ms or more."
        )
    if active.length / rate > _LONGEST_TRIAL:
        return ""
    if selection.noise_cov is None:
        few = "" if baseline is None else f"The baseline's {baseline.count} samples are too few. "
        return few + no_baseline()
    if not lacks_ongoing_activity(selection, active, shared(), is_baseline=False):
        return ""
    return (
        "There is no baseline, and the noise covariance holds no ongoing brain activity, as from "
        "an empty room, so such activity may pass for sources. Load the single trials, a "
        "baseline, or a noise covariance of this person."
    )


def baseline_doubts(
    selection: Selection,
    active: schema.Window | None,
    baseline: schema.Window | None,
    shared: Shared,
    null: Callable[[], Null],
) -> list[str]:
    """For the analyses of a response, on the selection's single trials."""
    if selection.faults.lack_their_average:
        return [
            "The average has been subtracted from these trials, so they hold no phase-locked "
            "response, and only a change of power can be found."
        ]
    after, before = selection.active(active), selection.baseline(baseline)
    # With no baseline, the trials tell sources from noise only if they hold a locked response.
    trials_suffice = trials_show_noise(selection) and (
        before is not None or after.length < FEWEST_SAMPLES or null().name == "trials"
    )
    doubts = [] if trials_suffice else [_too_little(selection, after, before, shared)]
    latency = None if before is None else response_in_baseline(selection, after, before)
    if latency is not None:
        remedy = worded(
            "Give active=(start, stop) around it, and baseline=(start, stop) in a quiet time.",
            page="In the Data tab, set the active window around it, and Baseline (ms) to a quiet "
            "time.",
        )
        doubts.append(
            f"The baseline holds a response of its own, near {seconds(round(latency, 3))}, as "
            "before a button press. It is taken for noise, so its source is missed and others "
            f"may be distorted. {remedy}"
        )
    return [doubt for doubt in doubts if doubt]
