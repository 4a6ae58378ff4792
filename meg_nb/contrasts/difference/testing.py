"""One permutation test over the sources' waveforms, their times, and all voxels."""

from dataclasses import dataclass

import numpy as np

from meg_nb.contrasts.difference.at_sources import SourceFeatures
from meg_nb.contrasts.difference.design import Design
from meg_nb.contrasts.difference.everywhere import Everywhere
from meg_nb.support.checks import Array

_DRAWS = 24


@dataclass(eq=False)
class Scores:
    """The statistic, for the cells of each family in turn: waveforms, times, and places.

    A family with many cells has a high maximum by chance. Each is measured from its own usual
    maximum, so that all three have about the same share of the false alarms.
    """

    design: Design
    sources: SourceFeatures
    everywhere: Everywhere

    def __post_init__(self) -> None:
        # Random weights know nothing of the labels, which keeps the test exact.
        draws = np.random.default_rng(0).standard_normal((_DRAWS, len(self.design.values)))
        families = self._energies(self.design.contrasts(draws))
        self.usual = [float(np.median(np.nanmax(one, axis=1, initial=0))) for one in families]
        self._ends = np.cumsum([one.shape[1] for one in families])[:-1]
        self.observed = self._scores(self.design.contrast[None])[0]

    def _energies(self, contrasts: Array) -> list[Array]:
        places = self.everywhere.strongest(self.everywhere.patterns(contrasts))
        return [*self.sources.energies(contrasts), places]

    def _scores(self, contrasts: Array) -> Array:
        pairs = zip(self._energies(contrasts), self.usual, strict=True)
        return np.hstack([energies - usual for energies, usual in pairs])

    def __call__(self, rows: Array) -> Array:
        contrasts = self.design.contrasts(rows)
        scores = self._scores(contrasts)
        # The observed labels and their mirror image must tie even in single precision.
        scores[self.design.ties(contrasts)] = self.observed
        return scores

    def split(self, cells: Array) -> tuple[Array, Array, Array]:
        """As (source, 2), (source, time) and (place,)."""
        waveforms, times, places = np.split(cells, self._ends)
        return waveforms.reshape(-1, 2), times.reshape(self.sources.of_time.shape[:2]), places
