"""Draws from an average, or a few trials, with a baseline."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.fft import dct, idct
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

from meg_nb import schema
from meg_nb.covariance.learned import (
    PLAIN_EXCESS,
    bulk_level,
    expected_noise,
    pattern_excess,
    shrinkage,
)
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.detection.null import LONGEST_SERIES, NullComparison, WhitenedData, whitened
from meg_nb.detection.waveforms import Waveforms
from meg_nb.support.checks import Array
from meg_nb.support.memory import check_memory

_DRAWS_FOR_SPECTRUM = 4
_SLOWEST, _FEWEST_NEIGHBOURS = 3, 4
_SINGLE_RANGE = 3000  # a covariance's trace over its floor, up to which single precision inverts it
_LINE_WIDTH = 21  # frequencies; a narrower peak is a rhythm, not the noise's colour


class _Windows(NamedTuple):
    active: Array  # the whitened average's cosines
    baseline: Array
    power: Array | None
    transform: Array


def _covariance(trials: Array) -> Array:
    """Of (dimension, trial, time), about each trial's mean."""
    flat = (trials - trials.mean(axis=2, keepdims=True)).reshape(len(trials), -1)
    return np.asarray(flat @ flat.T / flat.shape[1])


def _inverse_root(noise: Array, own: float, prior: float) -> Array:
    """The inverse Cholesky factor of own × noise + prior × identity."""
    total = own * float(np.trace(noise))
    prior = max(prior, 1e-6 * total / len(noise))
    shrunk = (
        noise * np.float32(own) if total < _SINGLE_RANGE * prior else own * noise.astype(float)
    ).T
    shrunk[np.diag_indices(len(noise))] += prior
    root = linalg.cholesky(shrunk, lower=True, overwrite_a=True, check_finite=False)
    invert = linalg.get_lapack_funcs("trtri", [root])
    return np.asarray(invert(root, lower=1, overwrite_c=1)[0], np.float32)


def _joined(active: Segment, baseline: Segment) -> tuple[Array, slice, slice]:
    """The stretch of time that holds both windows, and where they lie in it."""
    first, second = sorted((active.window, baseline.window), key=lambda window: window.start)
    length = active.length + baseline.length
    if second.start - first.stop > length:  # too far apart to have a level in common
        parts = [
            part - part.mean(axis=1, keepdims=True) for part in (baseline.read(), active.read())
        ]
        return np.concatenate(parts, axis=1), slice(baseline.length, None), slice(baseline.length)
    # The more that a draw spreads a response over, the less it raises its own threshold.
    start, stop = max(first.start - length, 0), min(second.stop + length, len(active.times))
    after, before = (
        slice(p.window.start - start, p.window.stop - start) for p in (active, baseline)
    )
    return active.read(slice(start, stop)), after, before


def _without_response(colour: Array, baseline: Array) -> Array:
    """A strong response colours the whole record, so no frequency may far exceed the baseline's."""
    power = (dct(baseline, norm="ortho")[..., 1:] ** 2).mean(axis=(0, 1))
    steps = np.arange(len(colour)) * baseline.shape[2] / len(colour)
    limit = np.interp(steps, np.arange(1, len(power) + 1), maximum_filter1d(power, 3), left=np.inf)
    return np.asarray(np.minimum(colour, limit))


def _stirred(cosines: Array, levels: Array, size: int, rng: np.random.Generator) -> Array:
    """Random signs, and then random turns among neighbours, but for the steep lowest frequencies.

    A steady rhythm has so few cosines that signs alone would often leave it as it was.
    """
    stirred = cosines * (rng.choice([-1, 1], cosines.shape[1:]) / levels).astype(np.float32)
    first = _SLOWEST + int(rng.integers(size))
    count = max((cosines.shape[2] - first) // size, 0)
    blocks = stirred[..., first : first + count * size]
    turns = np.linalg.qr(rng.standard_normal((count, size, size)))[0].astype(np.float32)
    rows = blocks.reshape(len(cosines) * cosines.shape[1], count, size).swapaxes(0, 1)
    blocks[:] = (rows @ turns).swapaxes(0, 1).reshape(blocks.shape)
    stirred *= levels.astype(np.float32)
    return np.asarray(stirred)


class BaselineNull:
    """A sign for each frequency, alike on all sensors, spreads any response over the whole trial.

    The noise keeps its spectrum and its patterns. Each draw is whitened by its own baseline.

    A steady source then passes for an ongoing rhythm, and raises its own threshold. So as far as
    the baseline shows the sensors to be independent, each gets signs of its own.
    """

    name, power_of_noise = "baseline", 1.0

    def __init__(
        self,
        selection: Selection,
        active: Segment,
        baseline: Segment,
        shared: Array | None,
        seed: int,
    ) -> None:
        self._seed, self._rate = seed, schema.sampling_rate(active.times)
        check_memory(
            100.0 * len(selection.names) * (active.count + baseline.count),
            "Drawing the noise",
            "Use shorter windows.",
        )
        self._shares = active.shares.astype(np.float32)
        joined, self._active, self._baseline = _joined(active, baseline)
        prior = expected_noise(selection, Segment.of_array(joined, self._rate), baseline, shared)
        self.reducer = prior.whitener.reducer
        joined = np.tensordot(self.reducer, joined - joined.mean(axis=1, keepdims=True), 1)
        self._joined = np.ascontiguousarray(joined.transpose(0, 2, 1), np.float32)
        self._cosines = dct(self._joined, norm="ortho")
        # The upper limit, so that a short baseline vouches for nothing.
        excess, error = pattern_excess(baseline, prior.whitener)
        self._doubt = min((max(excess, 0) + 2 * error) / PLAIN_EXCESS, 1.0)
        variances = np.diag(prior.whitener.apply_twice(baseline.covariance))
        power = (self._cosines[..., 1:] ** 2).mean(axis=(0, 1))
        colour = np.pad(median_filter(power, _LINE_WIDTH, mode="nearest"), (1, 0), "edge")
        self._levels = np.sqrt(np.maximum(colour, 1e-12 * colour.max()))
        colour = _without_response(colour, self._joined[..., self._baseline])
        self._plain = np.sqrt(variances[:, None, None] * colour / colour.mean(), dtype="f4")
        # Enough that their beats are briefer than the baseline, which cannot then miss them.
        self._neighbours = max(_FEWEST_NEIGHBOURS, int(1.25 * joined.shape[1] / baseline.length))
        self._basis = prior.whitener.basis
        self._independent = baseline.independent_count(self.reducer)
        self._bulk = bulk_level(_covariance(self._joined[..., self._baseline]), self._independent)
        self.power_samples = self._independent * active.length / baseline.length
        self._whiten = cache(self._whitened_by_baseline)

    def _independent_noise(self, number: int) -> Array:
        shape = (len(self._plain), *self._cosines.shape[1:])
        noise = np.random.default_rng([self._seed, number, 1]).standard_normal(shape, "f4")
        noise *= self._plain
        return noise if self._basis is None else np.tensordot(self._basis.T.astype("f4"), noise, 1)

    def _whitened_by_baseline(self, number: int | None) -> _Windows:
        """Of a draw; or for None, of the recording."""
        joined = self._joined
        if number is not None:
            cosines = _stirred(
                self._cosines,
                self._levels,
                self._neighbours,
                np.random.default_rng([self._seed, number]),
            )
            cosines *= self._doubt**0.5
            if self._doubt < 1:
                cosines += self._independent_noise(number) * (1 - self._doubt) ** 0.5
            joined = idct(cosines, norm="ortho")
        baseline, active = joined[..., self._baseline], joined[..., self._active]
        noise = _covariance(baseline)
        own, prior = shrinkage(noise, self._independent, self._bulk, self._doubt)
        transform = _inverse_root(noise, own, prior)
        average = self._shares @ (active - baseline.mean(axis=2, keepdims=True))
        power = None
        if active.shape[1] > 1 or active.shape[2] > LONGEST_SERIES:
            power = transform @ _covariance(active) @ transform.T
        after, before = (
            dct(transform @ part, norm="ortho") for part in (average, self._shares @ baseline)
        )
        return _Windows(after, before, power, transform)

    def given(self, patterns: Array) -> NullComparison:
        draws = [self._whiten(1000 + number) for number in range(_DRAWS_FOR_SPECTRUM)]  # not tested
        spectrum = np.zeros(draws[0].active.shape[1])
        for draw in draws:
            basis = np.linalg.qr(draw.transform @ patterns)[0]
            spectrum += ((draw.active - basis @ (basis.T @ draw.active)) ** 2).mean(axis=0)
        spectrum[1:] = uniform_filter1d(spectrum[1:], 3, mode="nearest")
        waveforms = Waveforms(np.maximum(spectrum, 0), self._rate, draws[0].baseline.shape[1])

        def view(number: int | None) -> WhitenedData:
            active, baseline, power, transform = self._whiten(number)
            if len(spectrum) > LONGEST_SERIES:
                whole = whitened(None, power, waveforms, transform)
            else:
                whole = whitened(waveforms.whiten(active), power, waveforms, transform)
                whole = replace(whole, baseline=waveforms.of_baseline(baseline))
            return whole.without(patterns).at_unit_noise()

        return NullComparison(view(None), view)
