"""What a found dipole leaves unexplained because the head model is not exact."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from meg_nb.detection.null import WhitenedData
from meg_nb.dipoles.fitting import Dipole
from meg_nb.preparation.dipole_scores import energies
from meg_nb.support.checks import Array

# No head model is exact, and no source is a point. So up to this share of a found dipole's energy
# may pass for another dipole anywhere, and more within reach of it. The shares cover the error
# that a sphere model makes on lifelike simulations.
_ERROR_ANYWHERE, _ERROR_NEARBY, _REACH = 0.02, 0.12, 0.032
_ERROR_OF_THE_GRID = 0.03
# One more dipole takes up only a part of such an error, and the rest shows in the fit's misfit.
_TAKEN_PER_LEFT, _LEAST_PART = 3, 0.15


@dataclass(frozen=True, eq=False)
class ModelError:
    """The energy that the found dipoles may leave behind, by place and by shape in time."""

    places: Array
    carried: dict[str, Array]  # (shape, dipole)
    on_grid: bool

    @classmethod
    def of(cls, dipoles: Sequence[Dipole], view: WhitenedData, on_grid: bool) -> "ModelError":
        own = np.linalg.pinv([d.field / np.linalg.norm(d.field) for d in dipoles])[None]
        carried = energies(own.astype(np.float32), replace(view.restored(), baseline=None))
        return cls(np.array([dipole.position for dipole in dipoles]), carried, on_grid)

    def at(self, places: Array, kind: str, left: Array | float = np.inf) -> Array:
        """For each shape, at its own place or all at one; less, if a fit has `left` little."""
        nearness = np.exp(-((cdist(self.places, places) / _REACH) ** 4))
        shares = _ERROR_ANYWHERE + self.on_grid * _ERROR_OF_THE_GRID + _ERROR_NEARBY * nearness
        most = (shares * self.carried[kind].T).max(axis=0, initial=0)
        if self.on_grid:  # a neighbouring voxel takes up all of the grid's error
            return np.asarray(most)
        return np.asarray(np.clip(_TAKEN_PER_LEFT * left, _LEAST_PART * most, most))
