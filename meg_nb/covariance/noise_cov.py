"""Whether a given noise covariance holds the brain's own noise, which an empty room lacks."""

from dataclasses import replace

import numpy as np

from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.covariance.whitener import given_whitener
from meg_nb.support.checks import Array

_FEWEST_DIMENSIONS = 60
# The brain's strongest field patterns; and those of them that interference leaves alone.
_STRONGEST, _INTRICATE = slice(20), slice(8, 30)
# In the sample recording's baselines, its own covariance leaves 1 to 2, and an empty room over 12.
_LOUDER, _LOUDER_WITH_A_RESPONSE = 4.0, 8.0
_HOLDS_SOME = 2.0  # there, 3 for its own covariance and 0.9 for the empty room


def _excess(covariance: Array, reducer: Array, shared: Array, patterns: slice) -> float:
    """The variance in the brain's field patterns, over that in those which no brain makes."""
    filters = descending_eigh(reducer @ shared @ reducer.T)[1].T @ reducer
    variances = np.vecdot(filters @ covariance, filters)
    rest = max(np.median(variances[len(variances) // 2 :]), np.finfo(np.float32).tiny)
    return float(np.median(variances[patterns]) / rest)


def least_excess(rank: int) -> float:
    """The `pattern_excess` of a baseline whose brain patterns are only just too loud."""
    loud = _STRONGEST.stop / 2
    return float(rank * (rank + loud * (_LOUDER**2 - 1)) / (rank + loud * (_LOUDER - 1)) ** 2 - 1)


def lacks_ongoing_activity(
    selection: Selection, segment: Segment, shared: Array | None, is_baseline: bool = True
) -> bool:
    """Of the noise_cov, against a segment. `shared` is the covariance of random dipoles' fields."""
    noise = selection.noise_cov
    if noise is None or shared is None or selection.rank < _FEWEST_DIMENSIONS:
        return False
    reducer = given_whitener(selection).reducer
    louder = _excess(segment.covariance, reducer, shared, _STRONGEST)
    if is_baseline or louder < _LOUDER_WITH_A_RESPONSE:
        return is_baseline and louder > _LOUDER
    basis = np.eye(len(noise)) if selection.basis is None else selection.basis
    return _excess(noise, basis.T * selection.scale, shared, _INTRICATE) < _HOLDS_SOME


def without_empty_room(
    selection: Selection, baseline: Segment | None, shared: Array | None
) -> Selection:
    """Whitening by the sensors' noise alone would leave the ongoing activity to lead the map."""
    if baseline is None or not lacks_ongoing_activity(selection, baseline, shared):
        return selection
    return replace(selection, noise_cov=None, noise_samples=None)
