"""Student's t under sign flips or shuffled groups, where some people lack some voxels."""

from typing import Any

import numpy as np

from meg_nb.permutations.arrangements import regroupings, sign_flips
from meg_nb.support.checks import Array


class OneSample:
    """`values` is (person, cell), NaN where not covered. A labelling has a sign for each person."""

    def __init__(self, values: Array) -> None:
        self.counts = np.isfinite(values).sum(axis=0)
        self.values = np.nan_to_num(values)
        self.observed = np.ones(len(values))
        self.freedom = self.counts - 1
        self._squares = (self.values**2).sum(axis=0)

    def t(self, labellings: Array) -> Array:
        sums = labellings @ self.values
        return _ratio(sums, (self.counts * self._squares - sums**2) / self.freedom, self._squares)

    def arrangements(self, most: int, seed: int, two_sided: bool) -> Array:
        return sign_flips(len(self.observed), most, seed, two_sided)


class TwoSamples:
    """Welch's t. A labelling is 1 for the people of the first group, and 0 for the others."""

    def __init__(self, first: Array, second: Array) -> None:
        self.values = np.concatenate([first, second])
        self.values -= np.nanmean(self.values, axis=0)
        self.observed = np.repeat([1.0, 0.0], [len(first), len(second)])
        self._powers = _powers(self.values)
        self._totals = self._powers.sum(axis=1)
        self.counts = self._totals[0].astype(int)
        self.freedom = self.counts - 2

    def t(self, labellings: Array) -> Array:
        sums = labellings @ self._powers  # the first group's count, sum and sum of squares
        rest = [total - part for total, part in zip(self._totals, sums, strict=True)]
        means, variances = [], []
        for count, total, squares in (sums, rest):
            means.append(total / np.maximum(count, 1))
            variances.append((squares - total * means[-1]) / np.maximum(count * (count - 1), 1))
        enough = (sums[0] > 1) & (rest[0] > 1)
        return _ratio((means[0] - means[1]) * enough, sum(variances), self._totals[2])

    def arrangements(self, most: int, seed: int, two_sided: bool) -> Array:
        return regroupings([self.observed > 0], most, seed, one_stream=True)


Design = OneSample | TwoSamples


def _powers(values: Array) -> Array:
    known = np.isfinite(values)
    filled = np.where(known, values, 0)
    return np.array([known, filled, filled**2])


def _ratio(effect: Array, variance: Any, squares: Array) -> Array:
    """Where everyone agrees exactly, t is large and finite, or 0 if they agree on nothing."""
    return np.asarray(effect / np.sqrt(np.maximum(variance, 1e-14 * squares + 1e-300)))


def equivalent_t(t: Array, freedom: Array) -> Array:
    """The t that would be as rare if everyone covered the cell, by Wallace's normal deviate.

    Otherwise the few people at the brain's edge, with their long tails, would set the maximum.
    """
    most = freedom.max()
    if not len(fewer := np.flatnonzero(freedom < most)):
        return t
    own, part = freedom[fewer], t[..., fewer]
    shrink = ((8 * own + 1) / (8 * own + 3) * (8 * most + 3) / (8 * most + 1)) ** 2
    logs = shrink * own / most * np.log1p(part**2 / own)
    t = t.copy()
    t[..., fewer] = np.sign(part) * np.sqrt(most * np.expm1(logs))
    return t
