"""Blinks, heartbeats and other patterns that come again and again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meg_nb.preparation.cleaning.origins import Origins
from meg_nb.preparation.cleaning.quiet import deviations
from meg_nb.support.checks import Array

LOUD = 2.0  # a moment's whitened power over the usual
_FAR_OUT = 5.0  # robust deviations, of an EOG or ECG
_FEWEST_PIECES = 4  # what comes less often costs less as trials than as a pattern
_MOST_TRIES = 16
_ALIKE = 0.25  # the share of a moment's power along a pattern, for it to be one of its kind
_CLOSE = 0.75
REFERENCE_ORIGINS = {"eog": "eyes", "ecg": "heart"}


@dataclass(frozen=True, eq=False)
class Recurring:
    origin: str
    course: Array  # (piece, time), zero apart from its events
    direction: Array  # whitened


def far_out(channel: Array) -> Array:
    """The moments (piece, time) of an EOG's or ECG's events."""
    centred = channel - np.median(channel, axis=1, keepdims=True)
    return np.asarray(np.abs(centred) > _FAR_OUT * deviations(centred[centred != 0]))


def _commonest(vectors: Array) -> Array:
    """The direction that most of these unit columns share."""
    some = vectors[:, :: 1 + vectors.shape[1] // 300]
    direction = some[:, np.square(np.square(some.T @ some)).sum(axis=0).argmax()]
    for _ in range(5):
        cosines = direction @ vectors
        direction = vectors @ (cosines * cosines * cosines)
        direction /= np.linalg.norm(direction)
    return np.asarray(direction)


def recurring_patterns(
    whitened: Array,
    loudness: Array,
    marked: dict[str, Array],
    origins: Origins | None,
    sensors: Array,
) -> Iterator[Recurring]:
    """From samples (dimension, piece, time), and the moments that each origin's channel marks.

    `sensors` are whitened columns for a signal on one sensor alone.
    """
    chosen = np.any([loudness > LOUD, *marked.values()], axis=0)
    left, (pieces, _) = whitened[:, chosen], np.nonzero(chosen)
    power = np.square(left).sum(axis=0)
    usual = power / loudness[chosen]  # what each of these moments would hold without its event
    is_marked = {origin: moments[chosen] for origin, moments in marked.items()}
    waiting, found = np.ones(len(power), dtype=bool), np.empty((len(left), 0), np.float32)
    tries: list[str | None] = [*marked, *[None] * _MOST_TRIES]
    for by_channel in tries:
        power = np.square(left).sum(axis=0)
        loud = waiting & (power > LOUD * usual) if by_channel is None else is_marked[by_channel]
        if not loud.any():
            continue
        direction = _commonest(left[:, loud] / np.sqrt(power[loud]))
        along = direction @ left
        alike = loud & (along**2 > _ALIKE * power)
        waiting &= ~alike
        waiting[np.where(loud, along**2 / power, -1).argmax()] = False
        seen_by = [
            name for name, marks in is_marked.items() if 2 * (marks & alike).sum() > alike.sum()
        ]
        if len(np.unique(pieces[alike])) < (1 if seen_by else _FEWEST_PIECES):
            continue
        waiting |= alike  # they may hold another pattern
        left = left - np.outer(direction, along)
        origin = _origin(
            direction
            * np.linalg.norm(along[alike])
            / np.sqrt(alike.sum() / len(np.unique(pieces[alike]))),
            found,
            origins,
            sensors,
            seen_by,
        )
        found = np.column_stack([found, direction])
        if origin is not None:
            course = np.zeros(loudness.shape, np.float32)
            course[chosen] = along * alike
            yield Recurring(origin, course, direction)


def _origin(
    pattern: Array, removed: Array, origins: Origins | None, sensors: Array, seen_by: list[str]
) -> str | None:
    """None for the brain, or if there is no telling."""
    sensors = sensors - removed @ (removed.T @ sensors)
    if (
        np.square(pattern @ sensors) > 0.7 * (pattern @ pattern) * np.square(sensors).sum(axis=0)
    ).any():
        return None  # one sensor's fault, which the trials' judgement names
    if origins is None:
        return seen_by[0] if seen_by else None
    claims = origins.claims(pattern[:, None])
    # An EOG also sees the front of the brain, so it settles only a close contest.
    if seen_by and claims.elsewhere[0] > _CLOSE * claims.brain[0]:
        return seen_by[0]
    return origins.outside(claims)
