"""Student's t under sign flips or shuffled people, where some people lack some voxels."""

from typing import Any

import numpy as np

from meg_nb.permutations.arrangements import is_symmetric, orderings, regroupings, sign_flips
from meg_nb.support.checks import Array


class OneSample:
    """`values` is (person, cell), NaN where not covered. A labelling has a sign for each person."""

    def __init__(self, values: Array) -> None:
        self.counts = np.isfinite(values).sum(axis=0)
        self.values = np.nan_to_num(values)
        self.observed = np.ones(len(values))
        self.freedom = self.counts - 1
        self.effect = self.values.sum(axis=0) / self.counts
        self._squares = (self.values**2).sum(axis=0)

    def t(self, labellings: Array) -> Array:
        sums = labellings @ self.values
        return _ratio(sums, (self.counts * self._squares - sums**2) / self.freedom, self._squares)

    def arrangements(self, most: int, seed: int, two_sided: bool) -> Array:
        return sign_flips(len(self.observed), most, seed, two_sided)


class TwoSamples:
    """Welch's t. A labelling is 1 for the people of the first group, and 0 for the others."""

    def __init__(self, first: Array, second: Array) -> None:
        self.effect = np.nanmean(first, axis=0) - np.nanmean(second, axis=0)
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
        return regroupings([self.observed > 0], most, seed, one_stream=True, two_sided=two_sided)


class Regression:
    """The t of the first of `columns`, rearranged as by Freedman and Lane (1983).

    What the other columns leave unexplained is shuffled, or flipped in sign if the mean is tested.
    A labelling is an order of the rows of `columns`, or a sign for each. Every group has its own
    variance, so that without covariates this is Welch's t.
    """

    def __init__(self, groups: list[Array], columns: Array) -> None:
        values, sizes = np.concatenate(groups), [len(group) for group in groups]
        known, lengths = np.isfinite(values), np.linalg.norm(columns, axis=0)
        self._known = known
        self._columns, self._flips = columns / lengths, not np.ptp(columns[:, 0])
        self._members = np.repeat(np.eye(len(groups)), sizes, axis=1)
        # Cells that the same people cover share their normal equations.
        covers, cover_of = np.unique(known, axis=1, return_inverse=True)
        self._covers, self._cover_of = covers.T.astype(float), cover_of.ravel()
        self.observed = np.ones(len(values)) if self._flips else np.arange(len(values))
        self.freedom = np.maximum(known.sum(axis=0) - columns.shape[1], 1)
        values, others = np.nan_to_num(values), self._columns[:, 1:]
        inverse = _inverse(self._grams(others, np.ones(len(values))))[self._cover_of]
        fitted = others @ np.einsum("cij,jc->ic", inverse, others.T @ values)
        self._residuals, self._squares = (values - fitted) * known, (values**2).sum(axis=0)
        self.effect = self._fit(self.observed)[0] / lengths[0]

    def _grams(self, columns: Array, members: Array) -> Array:
        products = members[:, None, None] * columns[:, :, None] * columns[:, None]
        return np.tensordot(self._covers, products, 1)

    def _fit(self, labelling: Array) -> tuple[Array, Array]:
        """The first coefficient, and its variance."""
        if self._flips:
            columns, members = self._columns * labelling[:, None], self._members
        else:
            columns, members = self._columns[labelling], self._members[:, labelling]
        grams = np.array([self._grams(columns, own) for own in members])
        inverse, cells = _inverse(grams.sum(axis=0)), self._cover_of
        coefficients = np.einsum("cij,cj->ic", inverse[cells], self._residuals.T @ columns)
        errors = (self._residuals - columns @ coefficients) ** 2 * self._known
        freedom = members @ self._covers.T - np.einsum("kij,gkij->gk", inverse, grams)
        weights = np.einsum("ki,gkij,kj->gk", inverse[:, 0], grams, inverse[:, 0])
        shares = weights / np.maximum(freedom, 1e-3)
        variance = (shares[:, cells] * (members @ errors)).sum(axis=0)
        return coefficients[0] * (freedom > 1e-3).all(axis=0)[cells], variance

    def t(self, labellings: Array) -> Array:
        fits = map(self._fit, np.atleast_2d(labellings))
        return np.reshape(
            [_ratio(*fit, self._squares) for fit in fits], (*labellings.shape[:-1], -1)
        )

    def arrangements(self, most: int, seed: int, two_sided: bool) -> Array:
        if self._flips:
            return sign_flips(len(self.observed), most, seed, two_sided)
        # People with the same row are one kind, and exchanging them makes no new order.
        rows = np.column_stack([self._columns, self._members.T])
        _, first, kinds = np.unique(rows, return_index=True, return_inverse=True, axis=0)
        mirrored = two_sided and is_symmetric(self._columns[:, 0])
        orders = orderings(kinds.ravel(), most, seed, one_stream=True, two_sided=mirrored)
        return np.asarray(first[orders])


Design = OneSample | TwoSamples | Regression


def _inverse(grams: Array) -> Array:
    """A covariate may be constant among the few who cover a cell."""
    return np.linalg.inv(grams + 1e-10 * np.eye(grams.shape[-1]))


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
