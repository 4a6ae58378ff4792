"""What a found dipole leaves unexplained because the head model is not exact."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from meg_nb.detection.null import WhitenedData
from meg_nb.dipoles.fitting import Dipole
from meg_nb.preparation.dipole_scores import energies
from meg_nb.support.checks import Array

# No head model is exact, and no source is a point. So this share of a found dipole's energy may
# pass for another dipole anywhere, and more within reach of it. The shares cover the error that
# a sphere model makes on lifelike simulations.
_ERROR_ANYWHERE, _ERROR_NEARBY, _REACH = 0.01, 0.12, 0.032
# A refit draws two dipoles for one source together. It also fits more of the error, so a dipole
# that shows in nothing but the refit must gain more.
REACH_IN_A_REFIT, ERROR_IN_A_REFIT = 0.021, 0.05
_ERROR_OF_THE_GRID = 0.03


@dataclass(frozen=True, eq=False)
class ModelError:
    """The energy that the found dipoles may leave behind, by place and by shape in time."""

    places: Array
    carried: dict[str, Array]  # (shape, dipole)
    on_grid: bool
    reach: float = _REACH
    anywhere: float = _ERROR_ANYWHERE

    @classmethod
    def of(cls, dipoles: Sequence[Dipole], view: WhitenedData, on_grid: bool) -> "ModelError":
        own = np.linalg.pinv([d.field / np.linalg.norm(d.field) for d in dipoles])[None]
        carried = energies(own.astype(np.float32), replace(view.restored(), baseline=None))
        return cls(np.array([dipole.position for dipole in dipoles]), carried, on_grid)

    def at(self, places: Array, kind: str) -> Array:
        """For each shape, at its own place, or all at one."""
        nearness = np.exp(-((cdist(self.places, places) / self.reach) ** 4))
        shares = self.anywhere + self.on_grid * _ERROR_OF_THE_GRID + _ERROR_NEARBY * nearness
        return np.asarray((shares * self.carried[kind].T).max(axis=0, initial=0))
