"""Fits to MEG and EEG together, in which a wrong skull cannot outvote the MEG."""

from copy import copy
from dataclasses import replace

import numpy as np

from meg_nb.dipoles.fitting import Dipole, DipoleFitter
from meg_nb.support.checks import Array

_ROUNDS = 2
_EACH_ELECTRODE = 0.05  # its own error, as a share of the source's typical potential


class JointFitter(DipoleFitter):
    """Counts what the head model may get wrong about the dipoles as so much more noise.

    Both grow with a source, so the stronger it is, the less its EEG has to say about its place.
    """

    def _errors(self, dipoles: list[Dipole], patterns: Array) -> Array:
        """Whitened columns, each of one standard deviation."""
        assert self._off_grid is not None
        gains = np.transpose([dipole.field for dipole in dipoles])
        sizes = np.linalg.norm(np.linalg.lstsq(gains, patterns)[0], axis=1)
        moments = sizes[:, None] * [dipole.direction for dipole in dipoles]
        places, is_eeg = np.array([d.position for d in dipoles]), self._off_grid.is_eeg
        effects = np.vstack(list(map(self._off_grid.origin_effects, places, moments)))
        potentials = moments[:, None] @ self._off_grid.fields(places)[:, :, is_eeg]
        level = _EACH_ELECTRODE * np.linalg.norm(potentials) / np.sqrt(is_eeg.sum())
        own = level * self.reducer[:, is_eeg[self._sensors]]
        return np.hstack([self.reducer @ effects[:, self._sensors].T, own])

    def wary(
        self, dipoles: list[Dipole], patterns: Array
    ) -> tuple[DipoleFitter, list[Dipole], Array]:
        """A copy, the dipoles and the patterns, all whitened against those errors too."""
        axes, sizes, _ = np.linalg.svd(self._errors(dipoles, patterns), full_matrices=False)
        lost = axes * (1 - (1 + sizes**2) ** -0.5)

        def whitened(columns: Array) -> Array:
            return np.asarray(columns - lost @ (axes.T @ columns))

        fitter = copy(self)
        fitter.reducer = whitened(self.reducer)
        dipoles = [
            replace(one, field=whitened(one.field), region=whitened(one.region.T).T)
            for one in dipoles
        ]
        return fitter, dipoles, whitened(patterns)

    def refine(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        for _ in range(_ROUNDS if dipoles and self.refines else 0):
            moved = DipoleFitter.refine(*self.wary(dipoles, patterns))
            regions = self._fields(np.array([one.position for one in moved]))
            dipoles = [
                replace(one, field=one.direction @ region, region=region)
                for one, region in zip(moved, regions, strict=True)
            ]
        return dipoles
