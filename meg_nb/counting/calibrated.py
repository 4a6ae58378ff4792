"""The default count: components that stand out from the recording's own noise."""

from dataclasses import dataclass

import numpy as np

from meg_nb.detection.components import Component, components
from meg_nb.detection.null import Null, WhitenedData
from meg_nb.support.checks import Array


@dataclass(frozen=True, eq=False)
class TestedComponents:
    """The counted components, strongest first, and then the first that was not counted."""

    components: list[Component]

    @property
    def count(self) -> int:
        return len(self.components) - 1

    @property
    def thresholds(self) -> Array:
        """For an eigenvalue of the whitened covariance."""
        return np.array([_eigenvalue_threshold(one) for one in self.components])

    @property
    def n_samples(self) -> int | None:
        """The cosines behind the eigenvalues; None if these are the single trials'."""
        series = self.components[-1].rest.series
        return None if series is None else series.shape[1]

    def eigenvalues(self, power_of_noise: float) -> Array:
        """A counted component stands as far above its threshold as in the test that found it."""
        margins = np.array([one.finding.margin for one in self.components[:-1]])
        rest = np.linalg.eigvalsh(_covariance(self.components[-1].rest, power_of_noise))[::-1]
        rest = np.maximum(rest[: len(rest) - self.count], 0)
        return np.concatenate([margins * self.thresholds[:-1], rest])


def _covariance(view: WhitenedData, power_of_noise: float) -> Array:
    if view.series is None:
        assert view.power is not None
        return np.asarray(view.power + (1 - power_of_noise) * np.eye(len(view.power)))
    series = view.series.astype(float)
    return np.asarray(series @ series.T / series.shape[1])


def _eigenvalue_threshold(component: Component) -> float:
    series, thresholds = component.rest.series, component.finding.thresholds
    return thresholds["power"] if series is None else thresholds["sustained"] / series.shape[1]


def test_components(null: Null, false_alarm: float, most: int) -> TestedComponents:
    tested = []
    for component in components(null.given, len(null.reducer), false_alarm):
        tested.append(component)
        if len(tested) > most:
            break
    counted = sorted(tested[:-1], key=lambda one: -one.finding.margin * _eigenvalue_threshold(one))
    return TestedComponents([*counted, tested[-1]])


def weakest_power(noise: Array, threshold: float, n_samples: float) -> float:
    """The whitened power at which one more source would put an eigenvalue at the threshold.

    A source of power p in a random direction puts it at t where p D(t) = 1, D being the
    D-transform of the noise's eigenvalues (Benaych-Georges and Nadakuditi 2012).
    """
    level, noise = max(threshold, noise[0]), noise[1:]
    inverse = 1 / np.maximum(level - noise, 1e-9 * level)
    return float(1 / (inverse.mean() * (1 + (noise * inverse).sum() / n_samples)))
