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


class Null(Protocol):
    def candidate(self) -> Candidate: ...

    def draw(self, number: int) -> float:
        """The candidate's statistic under noise alone."""

    def accept(self) -> None:
        """Count the candidate as a source, and take it out."""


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


def test_components(null: Null, false_alarm: float, most: int) -> Evidence:
    total = n_draws(false_alarm)
    tested: list[tuple[float, float, float]] = []
    filters = []
    while True:
        candidate = null.candidate()
        statistic = float(candidate.eigenvalues[0])
        draws = np.array([null.draw(number) for number in range(_FIRST_DRAWS)])
        logs = np.log(draws)
        if np.log(statistic) <= logs.mean() + _DECISIVE * logs.std(ddof=1):
            draws = np.r_[draws, [null.draw(number) for number in range(_FIRST_DRAWS, total)]]
        allowed = int(false_alarm * (len(draws) + 1) + 1e-9)
        threshold = float(np.sort(draws)[-max(allowed, 1)])
        p_value = (1 + (draws >= statistic).sum()) / (total + 1)
        tested.append((statistic, threshold, p_value))
        filters.append(candidate.filter)
        if statistic <= threshold or len(tested) > most:
            break
        null.accept()
    statistics, thresholds, p_values = np.transpose(tested)
    return Evidence(
        statistics, thresholds, p_values, np.array(filters), candidate.eigenvalues, len(tested) - 1
    )


def weakest_power(evidence: Evidence, n_samples: float) -> float:
    """The whitened power at which one more source would reach the last threshold.

    A source of power p in a random direction puts an eigenvalue at t where p D(t) = 1, D being
    the D-transform of the noise spectrum (Benaych-Georges and Nadakuditi 2012).
    """
    level, noise = max(evidence.thresholds[-1], evidence.rest[0]), evidence.rest[1:]
    inverse = 1 / np.maximum(level - noise, 1e-9 * level)
    return float(1 / (inverse.mean() * (1 + (noise * inverse).sum() / n_samples)))
