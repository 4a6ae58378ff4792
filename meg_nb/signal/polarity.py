"""The sign of a time course, which the data leave open: current can be counted either way."""

import numpy as np
import xarray as xr

from meg_nb.support.checks import Array

_ALIKE = 0.8  # correlation


def deflections(courses: Array, active: slice, baseline: slice | None) -> Array:
    """The active window of (course, time), less the baseline's level."""
    return np.asarray(courses[:, active] - courses[:, baseline or active].mean(1, keepdims=True))


def polarity(courses: Array, leaders: Array | None = None) -> Array:
    """Signs that make the largest deflection of each (course, time) positive.

    Noise decides between two lobes of about one size. So a course that is like one of the
    `leaders`, or else like a larger course, is put in phase with it.
    """
    peaks = courses[np.arange(len(courses)), np.abs(courses).argmax(axis=1)]
    signs = np.where(peaks < 0, -1.0, 1.0)
    if leaders is not None:
        return _following(courses, leaders, signs)
    order = np.argsort(-np.abs(peaks), kind="stable")
    for done, row in enumerate(order):
        larger = courses[order[:done]] * signs[order[:done], None]
        signs[row] = _following(courses[[row]], larger, signs[[row]])[0]
    return signs


def with_positive_peaks(sources: xr.Dataset, active: slice, baseline: slice | None) -> xr.Dataset:
    """Phase-locked sources with their directions turned by `polarity`; their fields stay."""
    locked, signs = sources["phase_locked"].values, np.ones(sources.sizes["source"])
    if locked.any():
        signs[locked] = polarity(deflections(sources["moment"].values[locked], active, baseline))
    turned, variables = ("direction", "silent_part", "moment", "peak_moment"), sources.variables
    factors = xr.Variable("source", signs)
    return sources.assign(
        {name: variables[name].copy(data=(variables[name] * factors).values) for name in turned}
    )


def _following(courses: Array, leaders: Array, signs: Array) -> Array:
    if not len(leaders):
        return signs
    products, sizes = courses @ leaders.T, np.linalg.norm(leaders, axis=1)
    likest = np.abs(products / np.maximum(sizes, np.finfo(float).tiny)).argmax(axis=1)
    product = products[np.arange(len(courses)), likest]
    alike = np.abs(product) > _ALIKE * np.linalg.norm(courses, axis=1) * sizes[likest]
    return np.where(alike, np.sign(product), signs)
