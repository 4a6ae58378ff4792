"""Whether magnetometers and gradiometers tell of the same field."""

import numpy as np
import xarray as xr

from meg_nb.covariance.selection import typical
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded

_PATTERNS = 5  # the gradiometers' strongest, which rise above their own noise
_SHARED_FIELD = 0.5  # a correlation above which both types must be seeing one field
_WORST_GAIN = 3.0
_REMEDY = "Check the units of both, or " + worded(
    "analyse one: ds.sel(sensor=ds.sensor_type == 'grad').",
    page="choose one under Sensor type, in the Data tab.",
)


def _gain(fields: Array, covariance: Array, mag: Array, grad: Array) -> tuple[float, float]:
    """The magnetometers' signal over what the gradiometers predict, and their correlation.

    A minimum-norm estimate carries the field from one type to the other. It goes this way
    since distant interference, which no brain explains, hardly reaches gradiometers.
    """
    gram = fields[grad] @ fields[grad].T
    loaded = gram + 1e-3 * np.trace(gram) / len(gram) * np.eye(len(gram))
    own = covariance[np.ix_(grad, grad)]
    patterns = np.linalg.eigh(own)[1][:, -_PATTERNS:]
    predict = fields[mag] @ fields[grad].T @ np.linalg.solve(loaded, patterns)
    crossed, powers = covariance[np.ix_(mag, grad)] @ patterns, np.diag(patterns.T @ own @ patterns)
    kept = powers > 1e-12 * powers.max()
    predict, crossed, powers = predict[:, kept], crossed[:, kept], powers[kept]
    shared, predicted = (predict * crossed).sum(), (predict**2 * powers).sum()
    correlation = shared / np.sqrt(predicted * (crossed**2 / powers).sum())
    return float(shared / predicted), float(correlation)


def type_agreement(
    ds: xr.Dataset, sensors: Array, types: Array, covariance: Array
) -> tuple[str, list[str]]:
    """A finding for the table, and any doubts. `covariance` is that of the rows `sensors`."""
    variances = np.diag(covariance)
    usual = variances < 16 * typical(variances, types)  # one bad sensor would make its own pattern
    mag, grad = (np.flatnonzero(usual & (types == kind)) for kind in ("mag", "grad"))
    if "leadfield" not in ds or min(len(mag), len(grad)) < 20:
        return "", []
    voxels = slice(None, None, ds.sizes["voxel"] // 1000 + 1)
    fields = np.asarray(ds.variables["leadfield"][:, voxels].values, float)[sensors]
    fields = np.nan_to_num(fields).reshape(len(sensors), -1)
    strengths = (fields**2).sum(axis=1)
    if not (np.median(strengths[mag]) > 0 and np.median(strengths[grad]) > 0):
        return "", []
    gain, correlation = _gain(fields, covariance, mag, grad)
    if abs(correlation) > _SHARED_FIELD:
        found = f"magnetometers read {gain:.2g} times what the gradiometers predict"
        agree = 1 / _WORST_GAIN < gain < _WORST_GAIN
    else:  # noise alone can only be compared by its size, which varies far more
        sizes = [np.median(variances[rows]) / np.median(strengths[rows]) for rows in (mag, grad)]
        gain = float(np.sqrt(sizes[0] / sizes[1]))
        found = (
            f"no common field; against the lead field, magnetometers vary {gain:.2g} times as much"
        )
        agree = 0.1 < gain < 30
    return found, [] if agree else [f"The two sensor types disagree: {found}. {_REMEDY}"]
