"""What is locked to the stimulus and comes from outside the brain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meg_nb import schema
from meg_nb.detection.waveforms import atoms
from meg_nb.preparation.cleaning.origins import Origins
from meg_nb.support.checks import Array

# In units of the noise's variance. The best of all places and shapes reaches about 35 by chance.
_STANDS_OUT = 50.0
_MAINS = (50, 60, 100, 120, 150, 180)
_MOST_PATTERNS, _JUDGED, _MOST_PULSES = 6, 60, 1000


@dataclass(frozen=True, eq=False)
class Locked:
    origin: str
    shape: Array  # in time, of unit length
    frequency: float | None  # of the mains, if it is that


def _shapes(times: Array, with_mains: bool) -> tuple[Array, Array]:
    """Unit columns: bumps and waves, single samples, and the mains; with the mains' frequencies."""
    rate = schema.sampling_rate(times)
    pulses = np.eye(len(times), min(len(times), _MOST_PULSES))
    mains = np.array([frequency for frequency in _MAINS if with_mains and frequency < 0.49 * rate])
    angles = 2 * np.pi * times[:, None] * mains
    shapes = np.hstack([atoms(len(times), rate)[0], pulses, np.cos(angles), np.sin(angles)])
    shapes -= shapes.mean(axis=0)
    shapes /= np.linalg.norm(shapes, axis=0) + 1e-30
    return shapes.astype(np.float32), np.r_[
        np.zeros(shapes.shape[1] - 2 * len(mains)), mains, mains
    ]


def locked_patterns(
    average: Array,
    draws: Array,
    times: Array,
    fields: dict[str, Array],
    whitener: Array,
    with_mains: bool,
) -> Iterator[Locked]:
    """For the average (sensor, time), and draws (draw, sensor, time) of the noise that it holds."""
    shapes, frequencies = _shapes(times, with_mains)
    fields = {name: one for name, one in fields.items() if name != "muscle"}  # never in phase
    average, draws = ((whitener @ one).astype(np.float32) for one in (average, draws))
    patterns, noise = average @ shapes, draws @ shapes
    for _ in range(_MOST_PATTERNS):
        levels = np.square(noise).mean(axis=(0, 1)) + np.finfo(np.float32).tiny
        energies = np.square(patterns).sum(axis=0) / levels
        judged = np.flatnonzero(energies > len(patterns) + _STANDS_OUT / 2)
        if not len(judged):
            return
        origins = Origins(fields, whitener)
        claims = origins.claims(patterns[:, judged] / np.sqrt(levels[judged]))
        for best in np.argsort(claims.brain - claims.elsewhere)[:_JUDGED]:
            shape = judged[best]
            direction = patterns[:, shape] / np.linalg.norm(patterns[:, shape])
            # The noise of a slow or quick shape is not alike in all directions.
            along = np.square(noise[:, :, shape] @ direction).mean() / levels[shape]
            # And the whitener has not seen the average, which is louder all over for that.
            spread = (energies[shape] - claims.elsewhere[best]) / len(patterns)
            bar = _STANDS_OUT * max(along, 1) * np.clip(spread, 1, 3)
            if claims.elsewhere[best] > bar and (origin := origins.outside(claims, best)):
                break
        else:
            return
        yield Locked(origin, shapes[:, shape], frequencies[shape] or None)
        rest = np.linalg.qr(direction[:, None], mode="complete")[0][:, 1:].T
        patterns, noise, whitener = rest @ patterns, rest @ noise, rest @ whitener
