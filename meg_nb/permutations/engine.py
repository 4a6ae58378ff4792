"""A permutation test of many cells at once. A method supplies only its statistic."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from meg_nb.permutations.clusters import Clustering
from meg_nb.support.checks import Array, check_choice
from meg_nb.support.memory import check_memory
from meg_nb.support.tasks import active_client, progress_bar, run_tasks

Statistic = Callable[[Array], Array]  # from arrangements, as rows, to (arrangement, cell)
ALTERNATIVES = {"two-sided": np.abs, "greater": np.positive, "less": np.negative}
LEVEL = 0.05  # a corrected p of at most this is shown and named as significant
_TIE = 1e-9  # the observed arrangement, met again, differs by rounding alone
_VALUES_AT_ONCE = 200_000
_TASKS_ON_A_CLUSTER = 32


def _bar(observed: Array) -> Array:
    return np.asarray(observed - _TIE * (1 + np.abs(observed)))


def family_wise_p(maxima: Array, observed: Array) -> Array:
    """The share of arrangements, the observed among them, whose maximum reaches each value."""
    reaching = len(maxima) - np.searchsorted(np.sort(maxima), _bar(observed))
    return np.where(np.isfinite(observed), reaching / len(maxima), np.nan)


class Tally:
    """What the arrangements so far say of the observed one, which counts among them."""

    def __init__(self, observed: Array, alternative: str, clustering: Clustering | None) -> None:
        self._turn, self._clustering = ALTERNATIVES[alternative], clustering
        self.observed = observed
        self.statistic = self._turned(observed)  # large where the alternative holds
        self._reached = np.zeros(len(observed))
        self._maxima: list[float] = []
        self._masses: list[float] = []
        self.add(observed[None])

    def _turned(self, values: Array) -> Array:
        return np.where(np.isfinite(values), self._turn(values), -np.inf)

    def add(self, values: Array) -> None:
        statistics = self._turned(values)
        self._reached += (statistics >= _bar(self.statistic)).sum(axis=0)
        if self._clustering is not None:
            for statistic, signs in zip(statistics, np.sign(values), strict=True):
                self._masses.append(self._clustering.of(statistic, signs)[1].max(initial=0))
        self._maxima.extend(statistics.max(axis=1))

    @property
    def permutations(self) -> int:
        return len(self._maxima) - 1

    @property
    def maxima(self) -> Array:
        """Each arrangement's largest statistic, the observed first."""
        return np.array(self._maxima)

    @property
    def p(self) -> Array:
        return np.where(np.isfinite(self.observed), self._reached / len(self._maxima), np.nan)

    @property
    def p_fwe(self) -> Array:
        return family_wise_p(self.maxima, self.statistic)

    def clusters(self) -> tuple[Array, Array]:
        """Each cell's cluster, numbered from the heaviest or else 0, and that cluster's p."""
        assert self._clustering is not None
        labels, masses = self._clustering.of(self.statistic, np.sign(self.observed))
        numbers = np.r_[1 + np.argsort(np.argsort(-masses)), 0]
        return numbers[labels], np.r_[family_wise_p(np.array(self._masses), masses), 1][labels]


@dataclass(eq=False)
class PermutationTest:
    """It can be stopped between steps, and then goes on from there."""

    statistic: Statistic
    arrangements: Array
    alternative: str = "two-sided"
    clustering: Clustering | None = None
    observed: Array | None = None  # if it is known already
    # Takes off each cell's mean over all arrangements, which keeps the test exact.
    centred: bool = False
    # For a costly statistic: the arrangements in a step. Steps go to Dask's cluster, if any.
    at_once: int | None = None

    def __post_init__(self) -> None:
        check_choice("alternative", self.alternative, ALTERNATIVES)
        first = self.statistic(self.arrangements[:1])[0] if self.observed is None else self.observed
        if self.centred:
            size = 32 * len(self.arrangements) * len(first)
            check_memory(size, "The permutations", "Use fewer, or fewer voxels.")
        self._tally = Tally(first, self.alternative, self.clustering)
        self._kept = [first[None]]

    @property
    def total(self) -> int:
        return len(self.arrangements) - 1

    @property
    def done(self) -> int:
        return self._tally.permutations

    def _batches(self) -> Iterator[Array]:
        size = self.at_once or max(_VALUES_AT_ONCE // len(self._tally.observed), 1)
        starts = range(1 + self.done, len(self.arrangements), size)
        batches = [self.arrangements[at : at + size] for at in starts]
        if self.at_once is None:
            yield from map(self.statistic, batches)
            return
        share = 1 if active_client() is None else max(-(-len(batches) // _TASKS_ON_A_CLUSTER), 1)
        tasks = [batches[at : at + share] for at in range(0, len(batches), share)]
        yield from run_tasks(partial(_of_each, self.statistic), tasks)

    def steps(self) -> Iterator[None]:
        """Yield once for each permutation that was still to do."""
        for values in self._batches():
            self._tally.add(values)
            self._kept += [values] * self.centred
            yield from [None] * len(values)

    def run(self, progress: bool = False) -> Tally:
        for _ in progress_bar(self.steps(), self.total - self.done, "Permutations", progress):
            pass
        return self.tally()

    def tally(self) -> Tally:
        """Of the permutations made so far."""
        if not self.centred:
            return self._tally
        values = np.concatenate(self._kept)
        known = np.isfinite(values)
        values -= np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        tally = Tally(values[0].copy(), self.alternative, self.clustering)
        tally.add(values[1:])
        return tally


def _of_each(statistic: Statistic, batches: list[Array]) -> Array:
    return np.concatenate([statistic(batch) for batch in batches])
