"""Frequency bands, and what windows of time can tell about them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from meg_nb import schema
from meg_nb.support import wording
from meg_nb.support.checks import Array, check_choice, check_number, warn

Band = tuple[float | None, float | None]
BANDS = {
    "delta": (1.0, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 13.0),
    "beta": (15.0, 30.0),
    "gamma": (30.0, 80.0),
}
_SMEARED_SHARE = 0.25  # of the baseline
_ENOUGH_LEFT = 0.75  # of a band, by the recording's filters


def check_band(band: Band | str, rate: float) -> Band:
    """Edges in Hz, with None for an edge that filters nothing."""
    nyquist = rate / 2
    if isinstance(band, str):
        first, last = BANDS[check_choice("band", band, BANDS)]
        band = first, min(last, nyquist)
    try:
        low, high = band
    except (TypeError, ValueError):
        raise ValueError(f"band must be (low, high) in Hz, not {band!r}.") from None
    if low is not None:
        low = check_number("The band's low edge in Hz", low, 0, nyquist) or None
    if high is not None:
        high = check_number("The band's high edge in Hz", high, 0, nyquist * (1 + 1e-9))
        high = high if high < nyquist * (1 - 1e-9) else None
    if (low or 0) >= (nyquist if high is None else high):
        raise ValueError(f"The band {band} is empty. Give (low, high) with low below high.")
    return low, high


def pass_band(attrs: Mapping[Any, Any], rate: float) -> tuple[float, float]:
    """The frequencies that a recording's filters have left."""
    return float(attrs.get("highpass") or 0), float(min(attrs.get("lowpass") or np.inf, rate / 2))


def recorded_band(band: Band | str, attrs: Mapping[Any, Any], rate: float) -> tuple[float, float]:
    """A band with its open edges at the recording's own. Refuses one that was filtered away."""
    low, high = check_band(band, rate)
    lowest, highest = pass_band(attrs, rate)
    if (low or 0) >= highest or (high or np.inf) <= lowest:
        raise ValueError(
            f"The recording was filtered to {lowest:g}–{highest:g} Hz, so it holds nothing in "
            f"the band {band!r}. Choose a band within that, or load it with a wider one."
        )
    low, high = low or lowest, high or highest
    first, last = max(low, lowest), min(high, highest)
    if last - first < _ENOUGH_LEFT * (high - low):
        warn(
            f"The recording was filtered to {lowest:g}–{highest:g} Hz, so of {low:g}–{high:g} Hz "
            f"only {first:g}–{last:g} Hz counts. Choose that band, or load it with a wider one."
        )
    return low, high


def band_edges(band: Band | str, rate: float) -> Array:
    """For a result's attrs, with NaN for an open edge."""
    return np.array([edge or np.nan for edge in check_band(band, rate)])


def resolution_notes(band: tuple[float, float], seconds: float, window: str) -> list[str]:
    """Whether a window of this length can tell the band from its neighbours."""
    low, high = band
    if high > low and (high - low) * seconds < 0.999:
        return [
            f"The {window} of {wording.seconds(seconds, digits=3)} resolves {1 / seconds:.3g} "
            f"Hz, and the band is {high - low:.3g} Hz wide, so frequencies beside it count "
            "too: widen the band, or use windows of "
            f"{wording.seconds(1 / (high - low), digits=3)} or more."
        ]
    if (low + high) / 2 * seconds < 1.999 and low > high / 4:
        return [
            f"The {window} of {wording.seconds(seconds, digits=3)} holds under two cycles at "
            f"{(low + high) / 2:.3g} Hz, too few to measure a rhythm well: use windows of "
            f"{wording.seconds(4 / (low + high), digits=3)} or more."
        ]
    return []


def smearing_notes(
    attrs: Mapping[Any, Any], times: Array, active: slice, baseline: slice | None
) -> list[str]:
    """Whether the recording's filter spreads the active window into the baseline."""
    if baseline is None:
        return []
    rate = schema.sampling_rate(times)
    low, high = pass_band(attrs, rate)
    reach = 1 / max(high - low, 1e-9)
    gap = max(active.start - baseline.stop, baseline.start - active.stop, 0) / rate
    if reach - gap <= max(_SMEARED_SHARE * (baseline.stop - baseline.start), 2) / rate:
        return []
    return [
        f"The filter of {low:g}–{high:g} Hz spreads activity over about "
        f"{wording.seconds(reach, digits=2)}, from the active window into the baseline, "
        f"which makes a change look smaller: leave {wording.seconds(reach, digits=2)} "
        "between the two windows, or filter to a wider band."
    ]
