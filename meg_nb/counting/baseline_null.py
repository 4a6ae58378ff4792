"""The null of a recording with a baseline: nothing tells the active window from it.

Each draw rearranges the recording in time, alike on all sensors, so that its correlations in
space and time survive. It then repeats the whole analysis, the whitening included.

In an average, a brief response is diluted by a long window. So a component that the whole
window does not show is also looked for in its loudest stretch, in the data and in every draw.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.fft import dct, idct
from scipy.special import chdtri

from meg_nb import schema
from meg_nb.counting.calibration import Candidate
from meg_nb.counting.lanczos import top_eigenvalue
from meg_nb.counting.whitening import Windows
from meg_nb.covariance.noise import Whitener
from meg_nb.covariance.samples import Samples
from meg_nb.support.checks import Array
from meg_nb.support.memory import check_memory

_TRIALS_TO_EXCHANGE = 24
TRIALS_TO_POOL = 6
_GROUPS, _POOL = 32, 192
_STRETCH = 0.1  # seconds: about the length of one evoked component


def _scatter(trials: Array) -> Array:
    """Of (sensor, trial, time), about each trial's mean."""
    flat = (trials - trials.mean(axis=2, keepdims=True)).reshape(len(trials), -1)
    return np.asarray(flat @ flat.T)


def _apart(active: Samples, baseline: Samples) -> Samples:
    """The baseline without a sample that it shares with the active window."""
    ours, theirs = baseline.window, active.window
    shared = min(ours.stop, theirs.stop) - max(ours.start, theirs.start)
    if shared > 1:
        raise ValueError(
            "The baseline and the active window overlap, so one cannot calibrate the other. "
            "Give windows that lie apart."
        )
    if shared == 1:
        before = ours.start < theirs.start
        ours = slice(ours.start + (not before), ours.stop - before)
    return replace(baseline, window=ours)


class BaselineNull:
    def __init__(self, windows: Windows, whitener: Whitener, draws: int, seed: int) -> None:
        assert windows.baseline is not None
        self._active, self._baseline = windows.active, _apart(windows.active, windows.baseline)
        self._whitener, self._seed, self._rng = whitener, seed, np.random.default_rng(seed)
        size, n_trials = len(whitener.matrix), len(self._active.trials)
        self._rank = whitener.rank
        spread = np.sqrt(np.diag(whitener.apply_twice(self._baseline.covariance)))
        self._independent = self._baseline.independent_count(whitener.matrix / spread[:, None])
        check_memory(
            16 * size**2 * (draws + _POOL * (n_trials >= TRIALS_TO_POOL))
            + 32 * size * (self._active.count + self._baseline.count) / min(n_trials, _GROUPS),
            "Calibrating the count",
            "Raise false_alarm, or use fewer sensors or shorter windows.",
        )
        groups = np.array_split(self._active.trials, min(n_trials, _GROUPS))
        self._observed = np.zeros((2, size, size))
        self._pool: Array | None = None
        self._stretch = round(_STRETCH * schema.sampling_rate(self._active.times))
        self.looks = 1
        if n_trials < TRIALS_TO_POOL:
            joined = self._joined(self._active.trials)
            self._observed += self._split(joined)
            self._series, self._cosines = joined, dct(joined, norm="ortho")
            self.looks += 4 <= self._stretch <= self._active.length / 3
        else:
            # A few arrangements of each group of trials combine into any number of draws. The
            # recorded one is among them, or draws would be more alike than they are like it.
            self._pool = np.empty((len(groups), _POOL // len(groups), 2, size, size))
            for versions, trials in zip(self._pool, groups, strict=True):
                joined = self._joined(trials)
                versions[0] = self._split(joined)
                self._observed += versions[0]
                cosines = dct(joined, norm="ortho") if n_trials < _TRIALS_TO_EXCHANGE else None
                for version in versions[1:]:
                    version[:] = self._split(
                        _shifted(joined, self._rng)
                        if cosines is None
                        else _flipped(cosines, self._rng)
                    )
        self._draws: list[tuple[Array, int]] = []
        self._removed: list[tuple[Array, Array]] = []

    def _joined(self, trials: Array) -> Array:
        """Baseline, then active window, as (sensor, trial, time)."""
        before, after = (part.read(trials=trials) for part in (self._baseline, self._active))
        if self._active.window.stop == self._baseline.window.start:
            before, after = before[:, ::-1], after[:, ::-1]
        elif self._baseline.window.stop != self._active.window.start:  # no step where they meet
            before, after = (part - part.mean(axis=1, keepdims=True) for part in (before, after))
        joined = np.concatenate([before, after], axis=1).transpose(0, 2, 1)
        joined = joined - joined.mean(axis=2, keepdims=True)
        return np.ascontiguousarray(self._whitener.apply(joined))

    def _split(self, joined: Array) -> Array:
        """The active and baseline covariances, or a group's part of them."""
        length = self._baseline.length
        active, baseline = _scatter(joined[:, :, length:]), _scatter(joined[:, :, :length])
        return np.array([active / self._active.count, baseline / self._baseline.count])

    def _surrogate(self, number: int) -> Array:
        return _flipped(self._cosines, np.random.default_rng([self._seed, number]))

    def _loudest(self, joined: Array, noise: Array) -> Array:
        """The covariance of the active stretch with the most whitened power left in it."""
        active = joined[:, :, self._baseline.length :]
        flat = (active - active.mean(axis=2, keepdims=True)).reshape(len(active), -1)
        for pattern, row in self._removed:
            flat -= np.outer(pattern, row @ flat)
        root = linalg.cholesky(noise.T, True, check_finite=False)
        whitened = linalg.solve_triangular(root, flat, lower=True, check_finite=False)
        power = (whitened**2).sum(axis=0).reshape(active.shape[1:]).sum(axis=0)
        start = np.convolve(power, np.ones(self._stretch), "valid").argmax()
        loudest = flat.reshape(active.shape)[:, :, start : start + self._stretch]
        loudest = loudest.reshape(len(active), -1)
        return np.asarray(loudest @ loudest.T / loudest.shape[1])

    def _regularised(self, baseline: Array) -> Array:
        """Shrink variances and correlations by as much as sampling error explains of them."""
        variances = np.maximum(np.diag(baseline), 1e-12 * np.trace(baseline))
        correlation = baseline * variances**-0.5
        correlation *= variances[:, None] ** -0.5
        logs = np.log(variances)
        pooling = min(2 / self._independent / max(logs.var(), 1e-12), 1.0)
        spread = np.exp(((1 - pooling) * logs + pooling * logs.mean()) / 2)
        np.fill_diagonal(correlation, 0)
        squares = (correlation**2).ravel()
        error = len(spread) * (len(spread) - 1) - 2 * squares.sum() + squares @ squares
        share = np.clip(error / self._independent / max(squares.sum(), 1e-12), 1e-4, 1)
        correlation *= (1 - share) * spread
        correlation *= spread[:, None]
        np.fill_diagonal(correlation, spread**2)
        return np.asarray(correlation)

    def candidate(self, look: int) -> Candidate:
        noise = self._regularised(self._observed[1])
        active = self._loudest(self._series, noise) if look else self._observed[0]
        eigenvalues, vectors = linalg.eigh(active, noise)
        row = vectors[:, -1]
        self._next = (active @ row / eigenvalues[-1], row)
        for pattern, earlier in reversed(self._removed):
            row = row - (row @ pattern) * earlier
        left = eigenvalues[::-1][: self._rank - len(self._removed)]
        margin = 0.0 if look else self._steadiness(row)
        return Candidate(np.maximum(left, 0), row @ self._whitener.matrix, margin)

    def _steadiness(self, row: Array) -> float:
        """How far the quietest part of the active window lies above all that the baseline allows.

        A source that fills most of a trial fills the draws too, and so raises its own threshold.
        The bound is the baseline's variance at its upper 99.9% limit, times the Marchenko-Pastur
        edge for having chosen the loudest direction. Parts as long as the baseline drift no more
        than it does.
        """
        length = self._baseline.length
        if self._pool is not None or (parts := self._active.length // length) < 3:
            return 0.0
        baseline, active = np.split(np.tensordot(row, self._series, 1), [length], axis=1)
        quietest = min(part.var(axis=1).mean() for part in np.array_split(active, parts, axis=1))
        power = (np.abs(np.fft.fft(baseline)[:, 1:]) ** 2).sum(axis=0)
        freedom = len(baseline) * power.sum() ** 2 / (power**2).sum()
        upper = max(baseline.var(axis=1).mean(), 1) * freedom / chdtri(freedom, 0.999)
        edge = 1 + np.sqrt(self._rank * length / self._active.length / self._independent)
        return float(quietest / upper / edge**2)

    def accept(self) -> None:
        self._removed.append(self._next)
        self._observed = _without(self._observed, *self._next)

    def draw(self, number: int, look: int) -> float:
        while len(self._draws) <= number:
            if self._pool is None:
                pair = self._split(self._surrogate(len(self._draws)))
            else:
                chosen = (versions[self._rng.integers(len(versions))] for versions in self._pool)
                pair = sum(chosen, np.zeros_like(self._observed))
            self._draws.append((pair, 0))
        pair, done = self._draws[number]
        for removed in self._removed[done:]:
            pair = _without(pair, *removed)
        self._draws[number] = (pair, len(self._removed))
        noise = self._regularised(pair[1])
        active = self._loudest(self._surrogate(number), noise) if look else pair[0]
        return top_eigenvalue(active, noise)


def _shifted(joined: Array, rng: np.random.Generator) -> Array:
    """Each trial turned in time, so that another part of it plays the baseline."""
    shifts = rng.integers(joined.shape[2], size=joined.shape[1:2])
    return np.stack([np.roll(joined[:, i], shift, 1) for i, shift in enumerate(shifts)], axis=1)


def _flipped(cosines: Array, rng: np.random.Generator) -> Array:
    """A random sign for each frequency, which spreads any response over the whole trial.

    Such a series varies more at its two ends, so these are then moved to a random place.
    """
    return _shifted(idct(cosines * rng.choice([-1.0, 1.0], cosines.shape[1:]), norm="ortho"), rng)


def _without(pair: Array, pattern: Array, row: Array) -> Array:
    """P C P' for both covariances, where P = I - pattern row' takes a component out."""
    along = pair @ row
    along -= (along @ row)[:, None] * pattern / 2
    factors = np.stack([along, np.broadcast_to(pattern, along.shape)], axis=2)
    return np.asarray(pair - factors @ factors[:, :, ::-1].transpose(0, 2, 1).copy())
