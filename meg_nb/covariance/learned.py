"""Full noise covariances learned from the recording: from its trials, or from its baseline."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.fft import dct

from meg_nb.covariance.noise_cov import without_empty_room
from meg_nb.covariance.noise_trials import NoiseTrials
from meg_nb.covariance.rank import floor_variance
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.covariance.whitener import Whitener, full_whitener, scaling_whitener
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo

FEWEST_TRIALS = 12
PLAIN_EXCESS = 0.15  # of `pattern_excess`; ongoing brain activity gives far more
_ENOUGH_HELD_OUT, _MOST_HELD_OUT = 14, 24  # draws from fewer are too alike, and so too quiet
_FITTING_STEPS = 6
_SUSPECTS = 12  # directions that are checked for the sources' own variability


def prior_share(whitened: Array, independent: float) -> float:
    """How much of its distance from the identity is sampling error (Chen et al. 2010, eq. 23)."""
    size, squares, total = len(whitened), float((whitened**2).sum()), np.trace(whitened) ** 2
    distance = (independent + 1 - 2 / size) * (squares - total / size)
    return float(min(((1 - 2 / size) * squares + total) / max(float(distance), 1e-300), 1.0))


def pattern_excess(baseline: Segment, whitener: Whitener) -> tuple[float, float]:
    """How much alike the whitened patterns of a baseline's frequencies are, and its sampling error.

    If the sensors are independent, two patterns' squared correlation is 1 / rank on average,
    whatever the spectrum. This is the relative excess over that, with loud ones weighing more.
    """
    cosines = dct(whitener.apply(next(baseline.demeaned_blocks())[0]), axis=1, norm="ortho")
    columns = cosines.reshape(len(cosines), -1)
    columns = columns / np.linalg.norm(columns, axis=1, keepdims=True)
    energies = (columns**2).sum(axis=0)
    own, pairs = energies @ energies, energies.sum() ** 2
    alike = (((columns @ columns.T) ** 2).sum() - own) / max(pairs - own, 1e-9)
    return float(whitener.rank * alike - 1), float(2 * own / pairs)


def has_patterns(baseline: Segment, whitener: Whitener) -> bool:
    excess, error = pattern_excess(baseline, whitener)
    return excess > PLAIN_EXCESS + 4 * error


def bulk_level(whitened: Array, independent: float) -> float:
    """The variance in a typical direction, which a few loud ones do not sway."""
    return floor_variance(np.linalg.eigvalsh(whitened)[::-1], independent)


def shrinkage(
    whitened: Array, independent: float, bulk: float, doubt: float = 1.0
) -> tuple[float, float]:
    """Weights for a covariance and for the prior that it was whitened by.

    `prior_share` serves the large eigenvalues. An inverse depends on the small ones, which few
    samples leave too small, so the prior also counts as one sample for each dimension. The more
    `doubt` there is in the prior, the less it may outweigh a pattern that the samples show.
    """
    size, share = len(whitened), min(prior_share(whitened, independent), 1 - 0.85 * doubt)
    floor = bulk * size / (size + independent)
    return 1 - share, float(share * np.trace(whitened) / size + (1 - share) * floor)


@dataclass(frozen=True, eq=False)
class Prior:
    """What is expected of the noise before its samples are seen."""

    covariance: Array
    whitener: Whitener

    @classmethod
    def of_variances(cls, selection: Selection, variances: Array) -> "Prior":
        return cls(np.diag(variances), scaling_whitener("diagonal", selection, variances**-0.5))

    @classmethod
    def of_covariance(cls, selection: Selection, covariance: Array) -> "Prior":
        return cls(covariance, full_whitener(selection, covariance))

    def whiten(self, covariance: Array) -> Array:
        return self.whitener.restrict(self.whitener.apply_twice(covariance))

    def describes(self, covariance: Array, independent: float) -> bool:
        """Whether a sampled covariance differs from the prior mostly by chance."""
        return prior_share(self.whiten(covariance), independent) > 0.5

    def updated(self, covariance: Array, independent: float) -> Array:
        whitened = self.whiten(covariance)
        own, prior = shrinkage(whitened, independent, bulk_level(whitened, independent))
        return own * covariance + prior * self.covariance


def given_prior(selection: Selection) -> Prior:
    """The noise_cov, made safe to invert if it rests on few samples."""
    assert selection.noise_cov is not None
    covariance = selection.noise_cov
    if selection.noise_samples is not None:
        plain = Prior.of_variances(selection, np.diag(covariance))
        segment = selection.single_trials
        share = segment.independent_count(plain.whitener.matrix) / segment.count
        covariance = plain.updated(covariance, share * selection.noise_samples)
    return Prior.of_covariance(selection, covariance)


def split_variance(
    covariance: Array, shared: Array, own: Array | None = None
) -> tuple[Array, Array]:
    """Fit diag(own) + weight × shared to a covariance, by maximum likelihood.

    Returns the sensors' own variances, which are kept if given, and the weighted shared part.
    """
    variances = np.diag(covariance)
    scale = np.outer(variances, variances) ** 0.5
    sample, shape = covariance / scale, shared / scale
    diagonal = np.full(len(sample), 0.3) if own is None else own / variances
    weight = len(sample) / np.trace(shape)
    for _ in range(_FITTING_STEPS):
        inverse = linalg.inv(np.diag(diagonal) + weight * shape)
        seen = inverse @ sample @ inverse
        weight *= (seen * shape).sum() / (inverse * shape).sum()
        if own is None:
            diagonal = np.maximum(diagonal * np.diag(seen) / np.diag(inverse), 1e-4)
    return diagonal * variances, weight * shared


def expected_noise(
    selection: Selection, segment: Segment, baseline: Segment | None, shared: Array | None
) -> Prior:
    """A fitting noise_cov; else the sensors' own noise, and as much `shared` as the baseline holds.

    `shared` is the covariance of whatever may reach many sensors at once, such as the fields of
    random dipoles. It keeps the sources in `segment` from passing for the sensors' own noise.
    """
    selection = without_empty_room(selection, baseline, shared)
    if selection.noise_cov is not None:
        return given_prior(selection)
    if shared is None:
        return Prior.of_variances(selection, np.diag(segment.covariance))
    own = split_variance(segment.covariance, shared)[0]
    if baseline is None:
        return Prior.of_variances(selection, own)
    ongoing = split_variance(baseline.covariance, shared, own)[1]
    return Prior.of_covariance(selection, np.diag(own) + ongoing)


def trials_show_noise(selection: Selection) -> bool:
    """Whether there are enough trials, and these are no copies of one another."""
    if selection.noise_trials.count < FEWEST_TRIALS:
        return False
    if len(selection.single_trials.trials) == 1:
        return True
    average = selection.averaged.segment.read().var(axis=1)[:, 0]
    return bool((average < (1 - 1e-10) * selection.variances).all())


def _places(groups: list[Segment], scale: Array) -> Array:
    """A number for each trial, which stays with it in any order of trials or sensors.

    Random weights that are dealt out by these are no less random.
    """
    middle = len(groups[0].times) // 2
    pairs = np.concatenate([group.read(slice(middle - 1, middle + 1)) for group in groups], axis=2)
    steps = np.square(scale) @ np.square(pairs[:, 1] - pairs[:, 0])
    return np.asarray(steps.argsort(kind="stable").argsort())


class TrialNoise:
    """The noise in an average, learned from how its trials differ.

    Orthonormal contrasts between trials hold no phase-locked response, and just the
    noise that the average holds. Most give the covariance. Some are held out of it, so that they
    stand to the whitener as the average does.
    """

    def __init__(self, selection: Selection, pool: NoiseTrials, baseline: slice | None) -> None:
        self._selection, self._baseline = selection, baseline
        self._groups, count, rng = pool.groups, pool.count, np.random.default_rng(0)
        held_out = int(np.clip(count // 4, min(count // 2, _ENOUGH_HELD_OUT), _MOST_HELD_OUT))
        sizes = np.array([len(group.trials) for group in self._groups])
        drawn = rng.standard_normal((sizes.sum(), held_out))[_places(self._groups, selection.scale)]
        random = np.split(drawn, np.cumsum(sizes)[:-1])
        contrasts = np.linalg.qr(np.vstack([part - part.mean(axis=0) for part in random]))[0]
        # Each group's sum over its trials, and the contrasts, each with a single trial's noise.
        sums, total = [], None
        for group, rows in zip(
            self._groups, np.split(contrasts, np.cumsum(sizes)[:-1]), strict=True
        ):
            weights = np.column_stack([np.full(len(rows), len(rows) ** -0.5), rows])
            part = group.combined(weights).read()
            sums.append(part[:, :, 0].copy())
            total = part[:, :, 1:] if total is None else np.add(total, part[:, :, 1:], out=total)
        assert total is not None
        self.held_out = Segment.of_array(total, selection.times)
        self._sums = Segment.of_array(np.stack(sums, axis=2), selection.times)
        self._n_used = count - 1 - held_out
        self.drawn: Memo[Any] = Memo(2)  # what the null has made of the held-out contrasts

    def sum_of(self, trials: Segment) -> Array:
        """Over one group's trials in their window, (sensor, time), with a single trial's noise."""
        own = trials.within(self._groups[0].window).key
        number = [group.key for group in self._groups].index(own)
        return self._sums.read(trials.window, np.array([number]))[:, :, 0]

    def _covariance(self, window: slice | None) -> Array:
        def total(segments: list[Segment]) -> Array:
            parts = segments if window is None else [one.within(window) for one in segments]
            return np.asarray(sum(len(part.trials) * part.covariance for part in parts))

        taken = [self._sums, self.held_out]
        return np.asarray((total(self._groups) - total(taken)) / self._n_used)

    @cached_property
    def _sampled(self) -> tuple[Prior, Array, float]:
        """The prior, the sampled covariance, and how many independent samples a time point adds."""
        selection, covariance = self._selection, self._covariance(None)
        variances = np.diag(covariance)
        plain = Prior.of_variances(selection, variances)
        # The quiet directions decide an inverse, and their noise is whiter than the sensors'.
        quiet = np.linalg.inv(plain.whiten(covariance) + 0.1 * np.eye(selection.rank))
        quiet = quiet[np.diag(quiet).argsort()[:: 1 + selection.rank // 32]]  # in any sensor order
        share = (
            self.held_out.independent_count(quiet @ plain.whitener.reducer) / self.held_out.count
        )
        return plain, covariance, share * self._n_used

    @cached_property
    def is_as_expected(self) -> bool:
        """Whether the noise_cov, or else independent sensors, describe the trials well enough."""
        prior, covariance, rate = self._sampled
        if self._selection.noise_cov is not None:
            prior = Prior.of_covariance(self._selection, self._selection.noise_cov)
        return prior.describes(covariance, rate * self.held_out.length)

    @cached_property
    def covariance(self) -> Array:
        """Of a single trial's noise."""
        prior, sampled, rate = self._sampled
        covariance = prior.updated(sampled, rate * self.held_out.length)
        if self._baseline is None:
            return covariance
        length = self._baseline.stop - self._baseline.start
        before = prior.updated(self._covariance(self._baseline), rate * length)
        return self._without_sources(covariance, before, prior.whitener.reducer)

    def _without_sources(self, covariance: Array, before: Array, reducer: Array) -> Array:
        """Bring down to the baseline's level the directions in which the sources vary.

        Whitening would else suppress a strong source, and so magnify the head model's error.
        The held-out contrasts judge the directions that the others suggest.
        """
        assert self._baseline is not None
        size, length = len(reducer), self._baseline.stop - self._baseline.start
        pair = [reducer @ matrix @ reducer.T for matrix in (covariance, before)]
        suspects = [size - min(_SUSPECTS, size // 2), size - 1]
        filters = linalg.eigh(*pair, subset_by_index=suspects)[1].T @ reducer
        courses = self.held_out.filtered(filters, average=False)
        # Stretches as long as the baseline drift no more than it does.
        starts = range(0, courses.shape[1] - length + 1, max(length // 2, 1))
        usual = np.mean([courses[:, at : at + length].var(axis=1) for at in starts], axis=(0, 2))
        quiet = courses[:, self._baseline].var(axis=1).mean(axis=1)
        removed = np.where(usual > 2 * quiet, 1 - np.maximum(quiet / usual, 1e-5), 0)
        patterns = covariance @ filters.T
        return np.asarray(
            covariance - patterns * (removed / np.vecdot(filters, patterns.T)) @ patterns.T
        )

    @cached_property
    def whitener(self) -> Whitener:
        """For a single trial's noise."""
        return replace(full_whitener(self._selection, self.covariance), model="learned")
