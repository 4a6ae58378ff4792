"""A survey of the trials: is there a phase-locked response, a change of power, or nothing?"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from meg_nb import schema
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.detection.choice import FEWEST_SAMPLES, shared_samples
from meg_nb.detection.components import components, statistics
from meg_nb.detection.evidence import Draws
from meg_nb.detection.null import Null, NullComparison, WhitenedData
from meg_nb.preparation.baseline import response_in_baseline
from meg_nb.preparation.dipole_scores import DipoleScorer
from meg_nb.support.checks import Array
from meg_nb.support.tasks import one_blas_thread
from meg_nb.support.wording import worded

_FALSE_ALARM = 0.05
# Single trials turn the map away from a response that is surely there, so they must be surer.
_FALSE_ALARM_BESIDE_A_RESPONSE = 0.002
_MOST_COMPONENTS = 12
_FEWEST_TO_CHOOSE = 4  # fewer trials gain too little by averaging to risk losing induced activity
_NAMES = {
    "response": "a phase-locked response",
    "rise": "a rise of power",
    "fall": "a fall of power",
}


@dataclass(frozen=True)
class Survey:
    calibration: str | None  # None if the windows allow no test
    response: bool = False  # whether the average holds anything
    rise: bool = False  # whether the single trials' power does
    fall: bool = False  # looked for only if there is nothing else
    has_average: bool = True  # unless it was subtracted from the trials

    @property
    def scheme(self) -> str:
        """Single trials hold both kinds of activity, but under far more noise than the average."""
        averages = self.response or (self.calibration == "trials" and not self.fall)
        return (
            "average_first"
            if averages and self.has_average and not self.rise
            else "covariance_first"
        )

    @property
    def has_both(self) -> bool:
        """Only many trials tell a response from what a few leave in their average by chance."""
        return self.calibration == "trials" and self.response and self.rise

    @property
    def found(self) -> str:
        return " and ".join(name for key, name in _NAMES.items() if getattr(self, key)) or "nothing"

    @property
    def warning(self) -> str | None:
        if self.fall:
            return "Power only falls in this window, which this map cannot show: " + worded(
                "map the fall with mn.power_change, in the rhythm's band.",
                page="choose the rhythm's band under Power change.",
            )
        if self.response or self.rise:
            return None
        if self.calibration is None:
            return (
                "Too little of the active window lies outside the baseline to test it against the "
                "noise, so the map's peak may be chance: choose a longer window, apart from it."
            )
        return (
            "Nothing in this window stands out from the noise, so the map's peak is probably "
            "chance: choose the window of the response, or use more trials."
        )


def has_choice(selection: Selection) -> bool:
    return len(selection.single_trials.trials) >= _FEWEST_TO_CHOOSE


def _average(view: WhitenedData) -> WhitenedData:
    return replace(view, power=None)


def _power(sign: int, view: WhitenedData) -> WhitenedData:
    assert view.power is not None
    return replace(view, series=None, power=sign * view.power)


def _outside(active: Segment, baseline: Segment) -> Segment:
    """The longer of the active window's parts before and after the baseline; it may be empty."""
    ours, theirs = active.window, baseline.window
    parts = [(ours.start, max(theirs.start, ours.start)), (min(theirs.stop, ours.stop), ours.stop)]
    return active.within(slice(*max(parts, key=lambda part: part[1] - part[0])))


def survey(
    selection: Selection,
    active: schema.Window | None,
    baseline: schema.Window | None,
    null_of: Callable[[schema.Window | None], Null],
    scorer_of: Callable[[Null], DipoleScorer] | None,
) -> Survey:
    """Tests the best dipole; or, with no head model, the best pattern of any shape."""
    after, before = selection.active(active), selection.baseline(baseline)
    if before is not None and shared_samples(after, before) > 1:
        after = _outside(after, before)
        active = tuple(after.times[after.window][[0, -1]]) if after.length > 1 else None
    if after.count < FEWEST_SAMPLES or after.length < 2:
        return Survey(None)
    with one_blas_thread():
        null = null_of(active)
        found = _survey(null, scorer_of(null) if scorer_of else None)
        # A response in the baseline varies between trials, which is no rhythm that falls.
        if found.fall and before and response_in_baseline(selection, after, before) is not None:
            found = replace(found, fall=False)
    return replace(found, has_average=not selection.faults.lack_their_average)


def _survey(null: Null, scorer: DipoleScorer | None) -> Survey:
    none = np.empty((len(null.reducer), 0))
    whole = null.given(none)

    def stands_out(
        comparison: NullComparison, false_alarm: float, any_pattern: bool = False
    ) -> bool:
        score = statistics if scorer is None or any_pattern else scorer.statistics
        draws = Draws(lambda number: score(comparison.draw(number)))
        return draws.test(score(comparison.observed), false_alarm).stands_out

    def averages(patterns: Array) -> NullComparison:
        return null.given(patterns).through(_average)

    has_series, has_power = whole.observed.series is not None, whole.observed.power is not None
    false_alarm = _FALSE_ALARM / (has_series + has_power)
    response, locked = False, none
    if has_series and null.name == "trials":
        # A response varies from trial to trial, which is no activity of its own.
        tested = list(islice(components(averages, len(none), false_alarm), _MOST_COMPONENTS))
        locked = np.column_stack([none, *(one.pattern for one in tested if one.finding.stands_out)])
    if has_series:
        response = bool(locked.shape[1]) or stands_out(averages(none), false_alarm)
    if not has_power:
        return Survey(null.name, response)
    rest = null.given(locked)
    if null.name != "trials":  # few trials lose little by not being averaged
        false_alarm = _FALSE_ALARM
    elif response:
        false_alarm = _FALSE_ALARM_BESIDE_A_RESPONSE
    rise = stands_out(rest.through(partial(_power, 1)), false_alarm)
    if response or rise or null.name != "trials":
        return Survey(null.name, response, rise)
    # Whitening distorts the field of a very loud rhythm, which is then no dipole's.
    fallen = rest.through(partial(_power, -1))
    fall = any(stands_out(fallen, _FALSE_ALARM_BESIDE_A_RESPONSE, on) for on in (True, False))
    return Survey(null.name, fall=fall)
