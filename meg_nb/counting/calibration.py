"""Test components one at a time against draws of what noise alone would give."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from meg_nb.support.checks import Array

# A statistic this many standard deviations above the first few draws needs no more of them.
_FIRST_DRAWS, _DECISIVE = 12, 12.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """The strongest component that is left."""

    eigenvalues: Array  # of all that is left, descending; the first is the statistic
    filter: Array  # on the sensors
    margin: float = 0.0  # above 1, it has passed a bound that needs no draws


class Null(Protocol):
    looks: int  # ways of looking for a component; the first is the whole active window

    def candidate(self, look: int) -> Candidate: ...

    def draw(self, number: int, look: int) -> float:
        """The candidate's statistic under noise alone."""

    def accept(self) -> None:
        """Count the latest candidate as a source, and take it out."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """For each source, and for the first component that was not one."""

    statistics: Array
    thresholds: Array
    p_values: Array
    filters: Array
    rest: Array  # the eigenvalues that remain beside the sources
    count: int


def n_draws(false_alarm: float) -> int:
    return max(int(np.ceil(2 / false_alarm)) - 1, 99)


def _test(null: Null, look: int, false_alarm: float, quick: bool) -> tuple[Candidate, float, float]:
    """A candidate, its threshold and its p value. The looks share the false alarms equally.

    `quick` stops drawing once the candidate is sure to fail (Besag and Clifford 1991). The
    verdict is the same, but the threshold is then rough.
    """
    candidate, total = null.candidate(look), n_draws(false_alarm)
    statistic, allowed = (
        candidate.eigenvalues[0],
        int(false_alarm / null.looks * (total + 1) + 1e-9),
    )
    if candidate.margin > 1:
        return candidate, statistic / candidate.margin, null.looks / (total + 1)
    draws = np.array([null.draw(number, look) for number in range(_FIRST_DRAWS)])
    logs = np.log(draws)
    if np.log(statistic) > logs.mean() + _DECISIVE * logs.std(ddof=1):
        return candidate, float(draws.max()), null.looks / (total + 1)
    while len(draws) < total and not (quick and (draws >= statistic).sum() >= allowed):
        draws = np.append(draws, null.draw(len(draws), look))
    p_value = null.looks * (1 + (draws >= statistic).sum()) / (len(draws) + 1)
    return candidate, float(np.sort(draws)[-allowed]), min(p_value, 1.0)


def test_components(null: Null, false_alarm: float, most: int, quick: bool) -> Evidence:
    tested: list[tuple[float, float, float]] = []
    filters = []
    while True:
        whole, threshold, p_value = _test(null, 0, false_alarm, quick)
        statistic, row = float(whole.eigenvalues[0]), whole.filter
        for look in range(1, null.looks):
            if statistic > threshold:
                break
            other, its_threshold, its_p = _test(null, look, false_alarm, quick=True)
            p_value = min(p_value, its_p)
            if other.eigenvalues[0] > its_threshold:  # reported on the whole window's scale
                statistic, row = other.eigenvalues[0] * threshold / its_threshold, other.filter
        tested.append((statistic, threshold, p_value))
        filters.append(row)
        if statistic <= threshold or len(tested) > most:
            break
        null.accept()
    statistics, thresholds, p_values = np.transpose(tested)
    return Evidence(
        statistics, thresholds, p_values, np.array(filters), whole.eigenvalues, len(tested) - 1
    )


def weakest_power(evidence: Evidence, n_samples: float) -> float:
    """The whitened power at which one more source would reach the last threshold.

    A source of power p in a random direction puts an eigenvalue at t where p D(t) = 1, D being
    the D-transform of the noise spectrum (Benaych-Georges and Nadakuditi 2012).
    """
    level, noise = max(evidence.thresholds[-1], evidence.rest[0]), evidence.rest[1:]
    inverse = 1 / np.maximum(level - noise, 1e-9 * level)
    return float(1 / (inverse.mean() * (1 + (noise * inverse).sum() / n_samples)))
