"""From a few draws of noise to a p value.

Each kind of response has one statistic, a maximum over places and shapes. A maximum follows
Gumbel's law, so a few dozen draws give its tail.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq

from meg_nb.support.checks import Array
from meg_nb.support.tasks import run_threads

Statistics = Mapping[str, float]  # by kind of response
_DRAWS = (10, 20, 40)  # each is made only if the one before leaves the verdict in doubt
DECISIVE, _HOPELESS = 0.2, 6.0  # p as a multiple of the false-alarm rate


@cache
def _gumbel_samples(size: int) -> tuple[Array, Array]:
    samples = np.random.default_rng(0).gumbel(size=(4000, size))
    return samples.mean(axis=1), samples.std(axis=1, ddof=1)


def _chance(deviations: float, n_draws: int, n_kinds: int) -> float:
    """That any kind lies so far above its draws, allowing for their few number."""
    means, spreads = _gumbel_samples(n_draws)
    single = -np.expm1(-np.exp(-np.clip(means + deviations * spreads, -5, 30))).mean()
    return float(1 - (1 - single) ** n_kinds)


@cache
def _critical(false_alarm: float, n_draws: int, n_kinds: int) -> float:
    return float(brentq(lambda z: _chance(z, n_draws, n_kinds) - false_alarm, -5, 200))


@dataclass(frozen=True)
class Finding:
    """The kind of response that stands out most."""

    kind: str
    p_value: float
    margin: float  # its statistic over its threshold
    thresholds: Statistics

    @property
    def stands_out(self) -> bool:
        return self.margin > 1


class Draws:
    """The statistics of noise alone, drawn as they are needed, and on several threads."""

    def __init__(self, draw: Callable[[int], Statistics]) -> None:
        self._draw = draw
        self._made: list[Statistics] = []

    def judge(self, observed: Statistics, false_alarm: float) -> Finding:
        kinds, count = list(observed), len(self._made)
        table = np.array([[made[kind] for kind in kinds] for made in self._made])
        means, spreads = table.mean(axis=0), np.maximum(table.std(axis=0, ddof=1), 1e-12)
        deviations = (np.array(list(observed.values())) - means) / spreads
        thresholds = means + spreads * _critical(false_alarm, count, len(kinds))
        best = int(deviations.argmax())
        return Finding(
            kinds[best],
            _chance(deviations[best], count, len(kinds)),
            float(observed[kinds[best]] / max(thresholds[best], 1e-12)),
            dict(zip(kinds, thresholds.tolist(), strict=True)),
        )

    def thresholds(self, false_alarm: float, exact: bool) -> Statistics:
        """Those of a case in doubt, which gets all the draws. Unless `exact`, fewer stand in."""
        self._make(_DRAWS[-1 if exact else 0])
        table = np.array([list(made.values()) for made in self._made])
        critical = _critical(false_alarm, _DRAWS[-1], table.shape[1])
        limits = table.mean(axis=0) + critical * table.std(axis=0, ddof=1)
        return dict(zip(self._made[0], limits.tolist(), strict=True))

    def _make(self, count: int) -> None:
        if numbers := range(len(self._made), count):
            # The first computes what they share.
            self._made += [self._draw(numbers[0]), *run_threads(self._draw, numbers[1:])]

    def test(self, observed: Statistics, false_alarm: float) -> Finding:
        for count in _DRAWS:
            self._make(count)
            finding = self.judge(observed, false_alarm)
            # Ten draws cannot give a very small p, so a strict rate must not make a case hopeless.
            if not DECISIVE * false_alarm < finding.p_value < max(_HOPELESS * false_alarm, 0.15):
                break
        return finding

    def test_each(self, observed: Sequence[Statistics], false_alarm: float) -> list[Finding]:
        """All against the same draws. None is denied only because these are few."""
        for one in observed:
            if not self.judge(one, false_alarm).stands_out:
                self.test(one, false_alarm)
        return [self.judge(one, false_alarm) for one in observed]
