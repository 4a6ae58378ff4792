"""What is locked to the stimulus and comes from outside the brain."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from meg_nb import schema
from meg_nb.covariance.learned import split_variance
from meg_nb.covariance.selection import typical
from meg_nb.covariance.whitener import inverse_root
from meg_nb.detection.null import LONGEST_SERIES
from meg_nb.detection.waveforms import atoms
from meg_nb.preparation.cleaning.origins import Origins, beside
from meg_nb.preparation.cleaning.pieces import FEWEST_PIECES, FEWEST_SAMPLES, Pieces
from meg_nb.support.checks import Array

# In units of the noise's variance. The best of all places and shapes reaches about 35 by chance.
_STANDS_OUT = 50.0
_DRAWS = 12
_MAINS = (50, 60, 100, 120, 150, 180)
_BRIEF, _EARLY = 0.025, 0.015  # seconds, after a filter has spread a pulse
_LOUDER = 1.5  # than its draws, an average of noise may be in all its dimensions together
_MOST_PATTERNS, _JUDGED, _MOST_PULSES = 6, 60, 1000


@dataclass(frozen=True, eq=False)
class Locked:
    origin: str
    shape: Array  # in time, of unit length
    frequency: float | None  # of the mains, if it is that


@dataclass(frozen=True, eq=False)
class Average:
    """Of the trials, with draws (draw, sensor, time) of the noise that it holds."""

    values: Array
    draws: Array
    times: Array
    # Draws from a baseline cannot tell locked mains from any other, and lack the slowest noise.
    from_trials: bool

    @classmethod
    def of(cls, pieces: Pieces, trials: Array) -> "Average | None":
        """None if there is no telling what is locked."""
        count, times = len(trials), schema.values(pieces.ds, "time")
        if not pieces.are_trials or len(times) > LONGEST_SERIES:
            return None
        if count >= FEWEST_PIECES and pieces.are_comparable:
            random = np.random.default_rng(0).standard_normal((count, min(_DRAWS, count - 1)))
            weights = np.linalg.qr(np.column_stack([np.ones(count), random]))[0]
            sums = pieces.combined(trials, weights)
            sums = sums - sums.mean(axis=1, keepdims=True)
            return cls(sums[:, :, 0], sums[:, :, 1:].transpose(2, 0, 1), times, True)
        before = schema.baseline_slice(times, None)
        if before is None or before.stop < FEWEST_SAMPLES:
            return None
        average = pieces.combined(trials, np.full((count, 1), count**-0.5))[:, :, 0]
        average = average - average[:, before].mean(axis=1, keepdims=True)
        if not (average[:, before].std(axis=1) > 1e-6 * average.std(axis=1)).all():
            return None
        back_and_forth = np.r_[np.arange(before.stop), np.arange(before.stop)[::-1]]
        shifts = np.linspace(0, len(back_and_forth), _DRAWS, endpoint=False).astype(int)
        samples = back_and_forth.take(shifts[:, None] + np.arange(len(times)), mode="wrap")
        return cls(average, average[:, samples].swapaxes(0, 1), times, False)

    def expected_whitener(self, brain: Array, types: Array, reducer: Array) -> Array:
        """With no trials to learn from: the sensors' own noise, and random dipoles in the brain."""
        rows, noise = brain.reshape(-1, len(types)).astype(float), self.draws[0]
        own, shared = split_variance(noise @ noise.T / noise.shape[1], rows.T @ rows)
        own = np.maximum(own, typical(own, types))
        return np.asarray(inverse_root(reducer @ (np.diag(own) + shared) @ reducer.T) @ reducer)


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


def _levels(noise: Array, shapes: Array) -> Array:
    """The mean square of the draws (draw, dimension, time) along each shape."""
    rows = noise.reshape(-1, noise.shape[2])
    if len(rows) < 2 * len(shapes):
        total = np.square(rows @ shapes).sum(axis=0)
    else:  # in double precision, or a shape that a filter has left quiet would be lost in rounding
        rows = rows.astype(float)
        total = (rows.T @ rows @ shapes * shapes).sum(axis=0)
    return np.asarray(np.maximum(total / len(rows), np.finfo(np.float32).tiny), np.float32)


def _untimely(average: Array, shapes: Array, is_mains: Array, levels: Array, times: Array) -> Array:
    """The shapes whose pattern has a time course that no cortex gives.

    At electrodes, a wire's pattern is as smooth as a source's. But the mains are there before the
    stimulus too, and a stimulator's pulse is too brief and too early.
    """
    widths = 1 / np.square(np.square(shapes)).sum(axis=0) / schema.sampling_rate(times)
    is_pulse = (widths < _BRIEF) & (np.abs(times[np.abs(shapes).argmax(axis=0)]) < _EARLY)
    before, found = times < 0, np.zeros(len(levels), dtype=bool)
    for at in np.flatnonzero(is_pulse | is_mains):
        shape = shapes[:, at]
        course = (average @ shape) @ average
        if is_mains[at]:
            usual = (course @ shape) * np.square(shape[before]).sum()
            found[at] = 2 * course[before] @ shape[before] > usual > 0
        else:
            found[at] = is_pulse[(np.square(course @ shapes) / levels).argmax()]
    return found


def locked_patterns(
    average: Average, fields: dict[str, Array], whitener: Array
) -> Iterator[Locked]:
    """Each is taken out before the next is looked for."""
    shapes, frequencies = _shapes(average.times, average.from_trials)
    fields = {name: one for name, one in fields.items() if name != "muscle"}  # never in phase
    patterns = (whitener @ average.values).astype(np.float32) @ shapes
    noise = (whitener @ average.draws).astype(np.float32)  # over time, since few shapes are judged
    for _ in range(_MOST_PATTERNS):
        levels = _levels(noise, shapes)
        energies = np.square(patterns).sum(axis=0) / levels
        judged = np.flatnonzero(energies > len(patterns) + _STANDS_OUT / 2)
        if not len(judged):
            return
        origins = Origins(fields, whitener)
        claims = origins.claims(patterns[:, judged] / np.sqrt(levels[judged]))
        if not average.from_trials:
            del claims.by_origin["sensors"]
        untimely = np.zeros(len(judged), dtype=bool)
        if origins.are_electrodes and average.from_trials:
            course = whitener @ average.values
            untimely = _untimely(course, shapes, frequencies > 0, levels, average.times)[judged]
        elsewhere = np.where(untimely, energies[judged] - _LOUDER * len(patterns), claims.elsewhere)
        for best in np.argsort(claims.brain * ~untimely - elsewhere)[:_JUDGED]:
            shape = judged[best]
            direction = patterns[:, shape] / np.linalg.norm(patterns[:, shape])
            # The noise of a slow or quick shape is not alike in all directions.
            along = np.square(noise @ shapes[:, shape] @ direction).mean() / levels[shape]
            # And the whitener has not seen the average, which is louder all over for that.
            spread = (energies[shape] - elsewhere[best]) / len(patterns)
            bar = (
                _STANDS_OUT * max(along, 1) * np.clip(spread, 1, 3 if average.from_trials else None)
            )
            if elsewhere[best] > bar and (
                origin := "outside" if untimely[best] else origins.outside(claims, best, True)
            ):
                break
        else:
            return
        yield Locked(origin, shapes[:, shape], frequencies[shape] or None)
        rest = beside(direction[:, None])
        patterns, noise, whitener = rest @ patterns, rest @ noise, rest @ whitener
