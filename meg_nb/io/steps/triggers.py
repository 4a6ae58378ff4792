"""Events on a trigger line, read as bits that several devices may share."""

from collections.abc import Collection

import numpy as np

from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.wording import worded

_SETTLING_TIME = 0.001  # seconds


def _as_bits(line: Array) -> Array:
    if not np.isfinite(line).all():
        raise ValueError("The trigger line holds NaNs. Use another channel, or an events file.")
    if np.mean(np.abs(line - line.round()) > 1e-3) > 0.001:
        return _analog_levels(line)
    values = line.round().astype(np.int64)
    if values.min() >= 0:
        return values
    # A signed word is negative while its top bit is set.
    return values & (0xFFFF if values.min() >= -(2**15) else 0xFFFFFFFF)


def _analog_levels(line: Array) -> Array:
    """A voltage, or a resampled line: each pulse gets its own height, rounded, as its code."""
    heights = np.abs(line - np.median(line))
    threshold = max(min(0.5, heights.max() / 2), 10 * float(np.median(heights)))
    edges = np.flatnonzero(np.diff(heights > threshold, prepend=False, append=False))
    levels = np.zeros(len(line), dtype=np.int64)
    for start, stop in edges.reshape(-1, 2):
        pulse = heights[start:stop]
        top = np.flatnonzero(pulse > pulse.max() / 2)
        levels[start + top[0] : stop] = max(round(float(np.median(pulse[top]))), 1)
        if pulse.max() < heights.max() / 5 and len(pulse) < 3:  # ringing beside a pulse
            levels[start:stop] = 0
    return levels


def _runs(values: Array) -> tuple[Array, Array]:
    """Where each stretch of one value starts, and its length."""
    starts = np.r_[0, 1 + np.flatnonzero(np.diff(values))]
    return starts, np.diff(starts, append=len(values))


def _settled(values: Array, brief: int) -> Array:
    """Bits do not switch together, so a value that is only passed through gives way to the next."""
    starts, lengths = _runs(values)
    levels = values[starts]
    for at in np.flatnonzero(lengths[1:-1] <= brief)[::-1] + 1:
        before, level, after = levels[at - 1 : at + 2]
        arriving = level and after & ~before and (lengths[at + 1] > brief or not level & ~after)
        leaving = before and lengths[at - 1] > brief and not level & ~before
        if before != after and (arriving or leaving):
            levels[at], lengths[at] = after, lengths[at + 1]
    return np.repeat(levels, np.diff(starts, append=len(values)))


def _background(values: Array, named: Collection[int]) -> int:
    """Bits that are switched on once and stay so, as by head-position coils."""
    starts, lengths = _runs(values)
    levels, steady = values[starts], 0
    for bit in (1 << place for place in range(int(levels.max()).bit_length())):
        on = (levels & bit) > 0
        if on[0] + (on[1:] & ~on[:-1]).sum() == 1 and lengths[on].sum() > len(values) / 2:
            steady |= bit
    for code in named:  # an event that the user names is one, however long it lasts
        steady &= ~code if code & steady == code else -1
    rest = levels & ~steady
    if not rest.any():
        return 0
    if lengths[rest == 0].sum() < 0.6 * len(values):
        # The line holds each code until the next, so a low bit may be common to all codes.
        steady &= -1 << int(rest.max()).bit_length()
    return steady


def _holds_codes(levels: Array, lengths: Array) -> bool:
    """Whether the line keeps each code until the next, with no level to rest at between."""
    shares = np.bincount(np.unique(levels, return_inverse=True)[1], lengths) / lengths.sum()
    return bool(lengths[levels == 0].sum() < 0.2 * lengths.sum() and shares.max() < 0.7)


def _end(levels: Array, at: int, bits: int) -> int:
    """The first run after `at` in which not all of `bits` are on."""
    while at < len(levels) and levels[at] & bits == bits:
        at += 1
    return at


def _code(levels: Array, at: int, named: Collection[int], holds: bool) -> int:
    """The event that begins with a run, or 0."""
    before, level = int(levels[at - 1]), int(levels[at])
    risen = level & ~before
    if holds or (risen and level in named):
        return level
    if not risen:
        return 0
    # Bits that were on already are another device's, unless they go off with the new ones.
    under = level & before
    code = risen if under and _end(levels, at, under) != _end(levels, at, risen) else level
    low = code & _low_bytes(named)
    if low in named and _end(levels, at, low) != _end(levels, at, code & ~low):
        return low if low & risen else code
    return code


def _low_bytes(named: Collection[int]) -> int:
    """The mask of as many bytes as the named codes need."""
    return (1 << 8 * -(-max(named, default=0).bit_length() // 8)) - 1


def trigger_events(
    line: Array, rate: float, named: Collection[int], mask: int | None
) -> list[tuple[int, int]]:
    """Each event's sample and code. `named` are the codes that the user asks for."""
    values = _as_bits(line)
    values = values if mask is None else values & mask
    steady = _background(values, named)
    # Codes may be named with the steady bits, as MNE lists them, or without.
    spelled = {code & ~steady: code for code in named}
    values = _settled(values & ~steady, max(round(_SETTLING_TIME * rate), 1))
    starts, lengths = _runs(values)
    levels = values[starts]
    holds = len(levels) > 3 and _holds_codes(levels[1:-1], lengths[1:-1])
    events = [(int(starts[at]), _code(levels, at, spelled, holds)) for at in range(1, len(levels))]
    low = _low_bytes(spelled)
    if hidden := [code for _, code in events if code not in spelled and code & low in spelled]:
        warn(
            f"{len(hidden)} triggers "
            + worded("have a code of event_id together", page="have a ticked code together")
            + f" with higher bits, as {listing(sorted(set(hidden)), 4)}, and are left out. If "
            "those bits are buttons or the like, "
            + worded(
                f"pass trigger_mask={low}.",
                page="tick those codes too, and give them the same name.",
            )
        )
    return [(onset, spelled.get(code, code)) for onset, code in events if code]
