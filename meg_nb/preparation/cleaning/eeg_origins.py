"""The patterns that the brain, the eyes and the muscles give at electrodes.

The heart's is left out: it is a plain slope across the head, as a source in the middle has too.
"""

import numpy as np

from meg_nb.head.fields.potentials import Electrodes
from meg_nb.head.geometry import transform
from meg_nb.support.checks import Array

# In an unbounded conductor a potential falls with the square of the distance. Scalp and orbit are
# thin, and lead their current past the skull, so no one law holds and several are tried.
_FALLS = (1.0, 2.0, 3.0)
_NEAREST = 0.012  # no muscle is a point


def outside_the_skull(electrodes: Electrodes, places: Array, fall: float = 2.0) -> Array:
    """Of dipoles, as (place, direction, sensor), at any scale."""
    gaps = electrodes.positions - places[:, None]
    distances = np.sqrt(np.vecdot(gaps, gaps) + _NEAREST**2)[..., None]
    return np.asarray((gaps / distances ** (fall + 1)).swapaxes(1, 2) @ electrodes.mixing.T)


def eye_potentials(electrodes: Electrodes, right_eye: Array, to_head: Array) -> Array:
    """Both eyes together, alike or mirrored, and each alone. `right_eye` is places in MNI space."""
    mirror, found = np.array([-1, 1, 1]), []
    for fall in _FALLS:
        right, left = (
            outside_the_skull(electrodes, transform(to_head, right_eye * side), fall)
            for side in (1, mirror)
        )
        found += [right + left, right + left * mirror[:, None], right, left]
    return np.concatenate(found)
