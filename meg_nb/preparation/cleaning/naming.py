"""What to call a pattern, and when it occurs."""

import numpy as np

from meg_nb import schema
from meg_nb.preparation.cleaning.locked import Locked
from meg_nb.preparation.cleaning.pieces import FEWEST_PIECES, Pieces
from meg_nb.preparation.cleaning.recurring import Recurring
from meg_nb.support.checks import Array, counted

KINDS = {
    "eyes": "blinks or eye movements",
    "heart": "heartbeats",
    "muscle": "muscle",
    "outside": "a field from outside the head",
    "sensors": "interference",
}
_EARLIEST = -0.02  # seconds: a filter spreads a pulse backwards too
_BEATS_A_SECOND, _LONGEST_BEAT = 0.4, 0.12  # the fewest that are seen, and their seconds
_GATHERED = 0.15  # of the trial's length, within which the middle events then lie


def at_latency(seconds: float) -> str:
    return f"at {round(1000 * seconds)} ms"


def _beats(course: Array, rate: float) -> bool:
    """Whether its events are as brief and as common as heartbeats."""
    count = (np.diff(course != 0, axis=1, prepend=False) & (course != 0)).sum()
    is_brief = np.count_nonzero(course) < _LONGEST_BEAT * rate * count
    pieces = course.any(axis=1).mean()
    return bool(is_brief and pieces > min(_BEATS_A_SECOND * course.shape[1] / rate, 0.7))


def _when(course: Array, pieces: Pieces) -> str:
    """The latency of events that gather after the stimulus; else how common they are."""
    if not pieces.are_trials:
        return ""
    course = np.abs(course[~pieces.is_gap[pieces.learned_from]])
    times = schema.values(pieces.ds, "time")[:: pieces.stride]
    peaks = times[course.argmax(axis=1)[course.any(axis=1)]]
    if len(peaks) >= FEWEST_PIECES:
        first, middle, last = np.quantile(peaks, [0.3, 0.5, 0.7])
        if last - first < _GATHERED * np.ptp(times) and 0 < middle < times[-1]:
            return at_latency(middle)
    if len(pieces.learned_from) < len(pieces):
        return f"in {len(peaks) / len(course):.0%} of the trials"
    return f"in {counted(len(peaks), 'trial')}" if len(peaks) else "between the trials"


def of_recurring(found: Recurring, pieces: Pieces, earlier: list[str]) -> tuple[str, str]:
    """Anything below the head has the heart's field, so that name also needs its rhythm."""
    origin = found.origin
    if origin in ("heart", "outside") and not found.is_marked:
        is_known = origin == "heart" and KINDS["heart"] in earlier
        origin = "heart" if is_known or _beats(found.course, pieces.rate) else "outside"
    return KINDS[origin], _when(found.course, pieces)


def of_field(origin: str, latency: float) -> tuple[str, str]:
    """For a field in the average."""
    if origin in ("eyes", "muscle"):
        return KINDS[origin], at_latency(latency)
    return "a stimulus artefact" if latency > _EARLIEST else KINDS["outside"], at_latency(latency)


def of_locked(found: Locked, times: Array) -> tuple[str, str]:
    if found.frequency is not None:
        return "mains", f"at {found.frequency:g} Hz"
    return of_field(found.origin, times[np.abs(found.shape).argmax()])
