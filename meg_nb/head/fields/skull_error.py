"""How a source looks to electrodes if the skull is not the model's.

A skull that conducts better makes it larger and seem nearer to the scalp. One of another shape, or
a cap that is askew, moves and turns it. The sizes are standard deviations.
"""

from collections.abc import Callable

import numpy as np

from meg_nb.support.checks import Array

GAIN, _TURN = 0.35, 0.1
_SHIFT = 0.0025  # metres, along each axis
_DEPTH = 0.06  # of its distance from the brain's middle


def shifts(place: Array, middle: Array) -> Array:
    """Three independent ways (way, 3) in which it may seem to have moved."""
    outward = _DEPTH * (place - middle)
    sizes, axes = np.linalg.eigh(_SHIFT**2 * np.eye(3) + np.outer(outward, outward))
    return np.asarray((axes * np.sqrt(sizes)).T)


def skull_effects(
    fields: Callable[[Array], Array], place: Array, moment: Array, middle: Array
) -> Array:
    """How its field changes (way, sensor), by three shifts, two turns and a gain."""
    steps = shifts(place, middle)
    # Small steps, which keep within the skull.
    *moved, here = fields(place + 0.01 * np.vstack([steps, np.zeros(3)]))
    across = np.linalg.svd(moment[None])[2][1:] * np.linalg.norm(moment)
    return np.vstack([100 * moment @ (moved - here), _TURN * across @ here, GAIN * moment @ here])
