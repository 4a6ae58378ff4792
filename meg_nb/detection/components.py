"""Field patterns that stand out from the noise, whatever their shape over the sensors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from meg_nb.detection.evidence import DECISIVE, Draws, Finding
from meg_nb.detection.lanczos import top_eigenvalue
from meg_nb.detection.null import NullComparison, WhitenedData
from meg_nb.support.checks import Array


@dataclass(frozen=True, eq=False)
class Component:
    finding: Finding
    pattern: Array  # in the null's coordinates, like the filter
    filter: Array
    rest: WhitenedData  # what was left before it was taken out


def statistics(view: WhitenedData) -> dict[str, float]:
    """For each kind of response, the most energy in any one pattern."""
    found = {}
    if (series := view.series) is not None:
        energies = view.waveforms.pattern_energies(series, view.baseline)
        found = {kind: float(energy.max()) for kind, energy in energies.items()}
        wide = series.shape[1] > len(series)
        found["sustained"] = top_eigenvalue(series @ series.T if wide else series.T @ series)
    if view.power is not None:
        found["power"] = top_eigenvalue(view.power)
    return found


def _leading(matrix: Array) -> Array:
    return np.asarray(linalg.eigh(matrix, subset_by_index=[len(matrix) - 1] * 2)[1][:, 0])


def _pattern(view: WhitenedData, kind: str) -> Array:
    if kind == "power":
        assert view.power is not None
        return _leading(view.power)
    series = view.series
    assert series is not None
    energies = view.waveforms.pattern_energies(series, view.baseline)
    shape = int(energies[kind].argmax()) if kind in energies else 0
    seen = series @ view.waveforms.columns(kind, shape)
    first = np.linalg.svd(seen, full_matrices=False)[0][:, 0]
    # One shape holds only part of a time course, and the rest must not come back as a new source.
    pattern = series @ view.waveforms.denoised(first @ series)
    return np.asarray(pattern / np.linalg.norm(pattern))


def _draws(comparison: NullComparison) -> Draws:
    return Draws(lambda number: statistics(comparison.draw(number)))


def components(
    given: Callable[[Array], NullComparison], size: int, false_alarm: float
) -> Iterator[Component]:
    """Strongest first, each with the earlier ones taken out. The last does not stand out."""
    patterns, draws = np.empty((size, 0)), None
    while True:
        comparison = given(patterns)
        view = comparison.observed
        # A pattern chosen from the series takes one of its columns' noise along. What is left
        # would seem louder for it, once it is scaled to unit noise.
        left = 1 if view.series is None else max(1 - patterns.shape[1] / view.series.shape[1], 0)
        observed = {k: v * (1 if k == "power" else left) for k, v in statistics(view).items()}
        # The draws of an earlier step settle only a clear case, or noise would get two chances.
        finding = None if draws is None else draws.judge(observed, false_alarm)
        if finding is None or finding.p_value > DECISIVE * false_alarm:
            draws = _draws(comparison)
            finding = draws.test(observed, false_alarm)
        row = pattern = _pattern(view, finding.kind).astype(float)
        if view.transform is not None:
            row, pattern = row @ view.transform, np.linalg.solve(view.transform, pattern)
        yield Component(finding, pattern := pattern / np.linalg.norm(pattern), row, view)
        if not finding.stands_out:
            return
        patterns = np.column_stack([patterns, pattern])
