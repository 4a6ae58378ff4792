"""Blinks, heartbeats and other patterns that come again and again."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meg_nb.covariance.rank import descending_eigh
from meg_nb.preparation.cleaning.origins import Origins
from meg_nb.preparation.cleaning.pieces import Pieces
from meg_nb.preparation.cleaning.quiet import LOUD, QuietNoise, deviations, widened
from meg_nb.support.checks import Array

_REFERENCE_ORIGINS = {"eog": "eyes", "ecg": "heart"}
_FAR_OUT = 5.0  # robust deviations
_LEADING = 24  # components, among which events are looked for
# Of the pieces: what comes less often costs less as trials than as a pattern.
_FEWEST_PIECES, _LEAST_SHARE = 4, 0.1
_MOST_TRIES = 14
_CLOSE, _A_DRAW, _MOST = 0.75, 0.95, 0.8


@dataclass(frozen=True, eq=False)
class Recurring:
    origin: str
    course: Array  # (piece, time), zero apart from its events
    is_marked: bool  # by an EOG or ECG


def marked_moments(pieces: Pieces) -> dict[str, Array]:
    """By origin, the moments (piece, time) at which its EOG or ECG channels are far out."""
    marked: dict[str, Array] = {}
    for kind, channel in pieces.references():
        centred = channel - np.median(channel, axis=1, keepdims=True)
        if centred.any() and (origin := _REFERENCE_ORIGINS.get(kind)):
            far = np.abs(centred) > _FAR_OUT * deviations(centred[centred != 0])
            marked[origin] = marked.get(origin, False) | widened(far, pieces.rate)
    return marked


def _leading_courses(whitened: Array, loudness: Array) -> Array:
    """Of the components that exceed the quiet noise most, in robust deviations."""
    flat = whitened.reshape(len(whitened), -1)
    capped = flat / np.sqrt(np.maximum(loudness.ravel() / LOUD, 1), dtype=np.float32)
    axes = descending_eigh(capped @ capped.T)[1][:, : min(_LEADING, len(flat) // 2)]
    courses = np.tensordot(axes.T, whitened, 1)
    courses -= np.median(courses, axis=2, keepdims=True)
    courses = courses.reshape(len(courses), -1)
    return np.asarray(courses / deviations(courses[:, :: 1 + courses.shape[1] // 3000]))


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
    noise: QuietNoise, reducer: Array, marked: dict[str, Array], origins: Origins | None
) -> Iterator[Recurring]:
    """Among the noise's samples, which the `reducer` made from the sensors'.

    A channel vouches for one pattern, and is then taken out of `marked`.
    """
    whitened, loudness = np.tensordot(noise.whitener, noise.samples, 1), noise.loudness
    sensors = noise.whitener @ reducer
    left, flat = _leading_courses(whitened, loudness), whitened.reshape(len(whitened), -1)
    pieces = np.repeat(np.arange(len(loudness)), loudness.shape[1])
    fewest = max(_FEWEST_PIECES, _LEAST_SHARE * len(loudness))
    waiting = np.ones(left.shape[1], dtype=bool)
    for _ in range(min(_MOST_TRIES, len(left) // 2)):
        power = np.square(left).sum(axis=0)
        loud = waiting & (power > len(left) + 2 * _FAR_OUT**2)
        if not loud.any():
            return
        direction = _commonest(left[:, loud] / np.sqrt(power[loud]))
        along = direction @ left
        events = (along**2 > _FAR_OUT**2) & (2 * along**2 > power - len(left))
        course, seed = along * events, np.where(loud, along**2 / power, -1).argmax()
        seen_by = [
            name
            for name, moments in marked.items()
            if 2 * np.square(course[moments.ravel()]).sum() > course @ course
        ]
        count = len(np.unique(pieces[events]))
        # Scaled so that its noise has about unit variance, with one sample's worth in each piece.
        pattern = flat[:, events] @ course[events] / (np.linalg.norm(course) or 1)
        pattern *= np.sqrt(count / max(events.sum(), 1))
        # With so many blinks, the electrode above the eyes would otherwise be left out for them.
        is_blink = count >= (1 if seen_by else _FEWEST_PIECES) and _is_ocular(
            pattern, origins, sensors
        )
        if count < (1 if seen_by else fewest) and not is_blink:
            waiting[events] = waiting[seed] = False
            continue
        left = left - np.outer(direction, along)
        if origin := "eyes" if is_blink else _origin(pattern, origins, sensors, seen_by):
            marked.pop(origin, None)
            yield Recurring(origin, course.reshape(loudness.shape), origin in seen_by)


def _on_one_sensor(pattern: Array, sensors: Array) -> float:
    """The most of its energy that one of the whitened sensors explains."""
    lengths = np.square(sensors).sum(axis=0)
    return float((np.square(pattern @ sensors) / np.where(lengths > 0, lengths, 1)).max())


def _is_ocular(pattern: Array, origins: Origins | None, sensors: Array) -> bool:
    """At electrodes alone, which barely tell the eyes from the frontal pole or the forehead.

    So a draw goes to the eyes, since the brain is hardly ever so loud there in single trials. The
    pattern is judged unwhitened, or its fine detail would decide, which no model of an eye has.
    """
    if origins is None or not origins.are_electrodes:
        return False
    axes, sizes, rows = np.linalg.svd(sensors, full_matrices=False)
    plain = pattern @ axes / sizes
    plain /= np.linalg.norm(plain)
    shares = origins.under(rows).claims(plain[:, None]).by_origin
    rivals = (_A_DRAW * shares["brain"][0], _MOST, _on_one_sensor(plain, rows))
    return bool(shares["eyes"][0] > max(rivals))


def _origin(
    pattern: Array, origins: Origins | None, sensors: Array, seen_by: list[str]
) -> str | None:
    """None for the brain, or if there is no telling. `sensors` are whitened, each alone."""
    if _on_one_sensor(pattern, sensors) > 0.7 * (pattern @ pattern):
        return None  # one sensor's fault, which the trials' judgement names
    if origins is None:
        return seen_by[0] if seen_by else None
    claims = origins.claims(pattern[:, None])
    # An EOG also sees the front of the brain, so it settles only a close contest.
    if seen_by and claims.by_origin.get(seen_by[0], claims.brain)[0] > _CLOSE * claims.brain[0]:
        return seen_by[0]
    origin = origins.outside(claims)
    # A faint pattern is measured poorly, and the learned noise holds it. Only the eyes' events
    # follow the stimulus, and so must go even then.
    return origin if origin == "eyes" or claims.elsewhere[0] > len(pattern) else None
