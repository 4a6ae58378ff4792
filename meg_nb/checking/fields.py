"""Whether the data can be fields at the sensors that the header describes.

A field varies smoothly, so the lead field predicts each sensor from those around it. A sensor
that follows some other sensor closely, but not that prediction, is not where the header has it.
"""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.selection import Selection, typical
from meg_nb.support.checks import Array, listing

_FEWEST_SENSORS, _FEWEST_VOXELS, _VOXELS_USED = 30, 100, 500
_WHOLE_BRAIN = 0.06  # metres each way; the fields of one region predict too little
_LOUDEST = 3  # patterns that are set aside, since interference need not look like any field
_FOLLOWS, _BY_CHANCE = 0.4, 5.0  # a correlation, and standard errors of one
_FITS = 0.3  # of that correlation, for the one with the prediction
_FEWEST_MISFITS, _SHARE_OF_MISFITS = 8, 0.05  # fewer are bad sensors, which cleaning leaves out


def _brain_fields(ds: xr.Dataset, sensors: Array) -> Array | None:
    if "leadfield" not in ds or len(sensors) < _FEWEST_SENSORS:
        return None
    count = ds.sizes["voxel"]
    if count < _FEWEST_VOXELS or np.ptp(schema.positions(ds), axis=0).min() < _WHOLE_BRAIN:
        return None
    fields = ds.variables["leadfield"][:, :: count // _VOXELS_USED + 1].values[sensors]
    fields = np.nan_to_num(np.asarray(fields, float)).reshape(len(sensors), -1)
    return fields if fields.any() else None


def _misfits(selection: Selection, fields: Array) -> tuple[Array, int]:
    """Which sensors do not fit, and how many could be judged."""
    sizes, unit = np.sqrt(selection.variances), np.eye(len(fields))
    sizes = np.maximum(typical(sizes, selection.types), sizes / 2)
    measured = selection.single_trials.covariance / np.outer(sizes, sizes)
    loudest = descending_eigh(measured)[1][:, :_LOUDEST]
    rest = unit - loudest @ loudest.T
    left, fields = rest @ measured @ rest, rest @ (fields / sizes[:, None])
    if not np.median(np.diag(left)) > 1e-4 * np.median(np.diag(measured)):  # only rounding
        return np.zeros(len(fields), bool), 0
    model = fields @ fields.T
    inverse = np.linalg.inv(model / np.diag(model).mean() + 0.1 * unit)
    predicting = unit - inverse / np.diag(inverse)[:, None]
    shared, levels = predicting @ left, np.sqrt(np.maximum(np.diag(left), 1e-30))
    fit = np.diag(shared) / np.sqrt(np.maximum(np.vecdot(shared, predicting), 1e-30)) / levels
    follows = np.abs(left / np.outer(levels, levels) - unit).max(axis=1)
    some = (rest / sizes)[:: len(rest) // 16]
    chance = _BY_CHANCE / np.sqrt(max(selection.single_trials.independent_count(some), 1))
    judged = follows > max(_FOLLOWS, chance)
    return judged & (fit < _FITS * follows), int(judged.sum())


def field_doubts(ds: xr.Dataset, selection: Selection) -> list[str]:
    """A simulation has no header to be wrong, and its noise need be no field."""
    if "simulated" in ds.attrs or (fields := _brain_fields(ds, selection.sensors)) is None:
        return []
    misfits, judged = _misfits(selection, fields)
    if misfits.sum() < max(_FEWEST_MISFITS, _SHARE_OF_MISFITS * judged):
        return []
    return [
        f"The data do not fit the sensors' geometry: {misfits.sum()} of {judged} sensors follow "
        f"others, but not as a field at their places would ({listing(selection.names[misfits], 4)}"
        "). Maps will be wrong. Check that the data, the sensors' positions and orientations, "
        "and the lead field's rows are in the same order and of the same system."
    ]
