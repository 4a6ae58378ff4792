"""Whether trials are what the tests assume: each a recording of its own, from end to end.

These faults touch all sensors alike, so a few sensors show them, at next to no cost.
"""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from meg_nb.covariance.segment import Segment
from meg_nb.schema import sampling_rate
from meg_nb.support.checks import Array, first_few
from meg_nb.support.wording import seconds, worded

ONE_MOMENT = 0.05  # seconds. Trials that begin closer together share their noise at each latency.
_SENSORS, _FEWEST_STEPS = 6, 16
_NOISELESS = 1e-3  # the least eigenvalue of their correlations; a few sources alone leave none
_SAME = 0.03  # of a step's size; a filter on the single trials changes copies a little
_SHARE_REPEATED = 0.1  # a few events coincide by chance, and do no harm
_STILL, _STILL_FOR = 1e-4, 0.04  # of the usual power, and seconds: more than a blanked pulse
_VOID = 0.1  # of the noise that an average of independent trials would hold


class TrialFaults:
    """Judged by the steps between samples, which a trial's offset does not change."""

    def __init__(self, segment: Segment, conditions: Array | None) -> None:
        """`conditions` has one for each trial of the dataset."""
        rows = np.unique(np.linspace(0, len(segment.sensors) - 1, _SENSORS).astype(int))
        self._segment = replace(segment, sensors=segment.sensors[rows])
        self._conditions, self._rate = conditions, sampling_rate(segment.times)

    def _steps(self) -> Array | None:
        """As (sensor, time, trial), of about unit size; None if there is no noise to judge by."""
        steps = np.diff(self._segment.read(), axis=1)
        if steps.shape[1] < _FEWEST_STEPS:
            return None
        flat = steps.reshape(len(steps), -1)
        products = flat @ flat.T
        sizes = np.sqrt(np.diag(products))
        if not sizes.all() or np.linalg.eigvalsh(products / np.outer(sizes, sizes))[0] < _NOISELESS:
            return None
        return np.asarray(steps * (flat.shape[1] ** 0.5 / sizes)[:, None, None], np.float32)

    @cached_property
    def _found(self) -> tuple[tuple[str, ...], bool]:
        if (steps := self._steps()) is None:
            return (), False
        power = np.einsum("stn,stn->tn", steps, steps)
        notes = (self._repeated(steps, power), self._padded(power))
        return tuple(filter(None, notes)), _average_is_void(steps)

    @property
    def notes(self) -> tuple[str, ...]:
        return self._found[0]

    @property
    def lack_their_average(self) -> bool:
        """Which is in order for the analysis of rhythms, and so is not among the notes."""
        return self._found[1]

    def _repeated(self, steps: Array, power: Array) -> str:
        count = steps.shape[2]
        pairs = _copies(steps, power, min(ONE_MOMENT * self._rate, len(power) / 4))
        if 2 * len(pairs) < _SHARE_REPEATED * count:
            return ""
        lag = 1000 * np.median([lag for _, lag in pairs.values()]) / self._rate
        found = f"{len(pairs)} of {count} trials repeat another's samples"
        found += (
            f" {lag:.0f} ms later, as when one stimulus is logged twice"
            if lag
            else ", as when a file is read twice or one stimulus has two codes"
        )
        remedy = worded("Leave the copies out, with ds.isel or event_id.", page="Load each once.")
        if self._conditions is not None:
            names = self._conditions[self._segment.trials].tolist()
            both = Counter((names[copy], names[first]) for copy, (first, _) in pairs.items())
            if mixed := [f"{a!r} repeats {b!r}" for a, b in both if a != b]:
                found += f" ({first_few(mixed, 3)})"
                remedy = "Analyse one of these conditions at a time."
        return (
            f"{found}. The tests take trials to be independent, so they will find sources in "
            f"noise. {remedy}"
        )

    def _padded(self, power: Array) -> str:
        length = max(round(_STILL_FOR * self._rate), 4)
        some = power[:: 1 + len(power) // 200, :: 1 + power.shape[1] // 50]
        still = power <= _STILL * np.quantile(some, 0.75)
        if still.sum() < length:
            return ""
        sums = np.cumsum(np.pad(still, ((1, 0), (0, 0))), axis=0)
        starts = sums[length:] - sums[:-length] == length
        if not starts.any():
            return ""
        times, at = self._segment.times[self._segment.window], np.flatnonzero(starts.any(axis=1))
        count, total = starts.any(axis=0).sum(), power.shape[1]
        which = f"{count} of {total} trials are" if total > 1 else "The record is"
        remedy = worded(
            "Crop that time away, with ds.sel(time=slice(...)), or leave out those trials.",
            page="Keep the windows outside that time.",
        )
        return (
            f"{which} constant for some or all of {seconds(times[at[0]], times[at[-1] + length])}, "
            f"as when padded with zeros. That passes for a change of power. {remedy}"
        )


def _copies(steps: Array, power: Array, reach: float) -> dict[int, tuple[int, int]]:
    """For each copy, the trial that it repeats, and how many samples later it begins.

    Copies mostly share their largest step, so that finds them in any order and at any lag.
    """
    count, edge = steps.shape[2], len(power) // 8
    if count < 2:
        return {}
    from scipy.spatial import KDTree

    at = edge + power[edge:-edge].argmax(axis=0)
    keys = steps[:, at, np.arange(count)].T
    gaps, nearest = KDTree(keys).query(keys, min(count, 4))
    pairs: dict[int, tuple[int, int]] = {}
    for one, column in np.argwhere(gaps < _SAME * np.linalg.norm(keys, axis=1, keepdims=True)):
        first, copy = sorted((int(one), int(nearest[one, column])), key=lambda n: (-at[n], n))
        lag = int(at[first] - at[copy])
        if first == copy or lag > reach or copy in pairs:
            continue
        ours, theirs = steps[:, lag:, first], steps[:, : len(power) - lag, copy]
        if np.median(np.abs(ours - theirs)) < _SAME * np.median(np.abs(ours)):
            pairs[copy] = first, lag
    return pairs


def _average_is_void(steps: Array) -> bool:
    """At most frequencies, since hum of alternating phase cancels too."""
    count = steps.shape[2]
    if count < 2:
        return False
    average, single = (
        np.square(np.abs(np.fft.rfft(part, axis=1))).mean(axis=(0, 2))
        for part in (steps.mean(axis=2, keepdims=True), steps[:, :, :: 1 + count // 8])
    )
    return bool(np.mean(count * average < _VOID * single) > 0.75)
