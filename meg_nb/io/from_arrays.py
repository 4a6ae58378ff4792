"""Datasets from plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.fields.model import HeadModel
from meg_nb.head.geometry import depth_inside, typical_spacing
from meg_nb.head.sensors.coils import Sensors
from meg_nb.io import units
from meg_nb.io.recording import Recording
from meg_nb.io.steps.sensors import inspected
from meg_nb.support.checks import Array, check_count
from meg_nb.support.memory import check_limit


def _real(name: str, values: Any) -> Any:
    """A float copy; a Dask array stays lazy."""
    if isinstance(values, xr.DataArray):
        values = values.data
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = values if hasattr(values, "dask") else np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a regular array; its rows differ in length.") from None
    if array.dtype.kind not in "fiu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array.astype(float)


def _labels(name: str, labels: Any, count: int, of: str) -> Array:
    labels = [labels] * count if isinstance(labels, str) else list(labels)
    if len(labels) != count:
        raise ValueError(f"{name} has {len(labels)} entries for {count} {of}. Give one for each.")
    return np.array([str(label) for label in labels])


def from_arrays(
    data: ArrayLike,
    times: ArrayLike,
    *,
    leadfield: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    conditions: Sequence[str] | str | None = None,
    sensors: Sequence[str] | None = None,
    sensor_types: Sequence[str] | str = "mag",
    sensor_positions: ArrayLike | None = None,
    noise_cov: ArrayLike | None = None,
    n_averaged: int = 1,
    length_unit: str = "m",
    time_unit: str | None = None,
    frame: str | None = None,
) -> xr.Dataset:
    """Build a dataset from arrays, which are copied.

    Parameters
    ----------
    data
        (sensor, time) or (sensor, time, trial). NumPy or Dask.
    times
        One per sample, with 0 at the stimulus.
    leadfield
        (sensor, voxel, 3); or (sensor, voxel) for fixed directions.
    positions
        (voxel, 3).
    conditions
        A name for each trial, or one for all.
    sensors, sensor_types
        A name and a type for each sensor. Give types if units differ, as for "mag" and "grad".
    sensor_positions
        (sensor, 3), for drawing.
    noise_cov
        (sensor, sensor), of a single trial before any averaging.
    n_averaged
        How many trials each of the given ones is the average of.
    length_unit
        Of all positions: "m", "cm" or "mm".
    time_unit
        "s" or "ms". By default seconds, and times that look like milliseconds are refused.
    frame
        Of positions and the lead field's directions: "head" (x right, y nose; the default)
        or "ctf" (x nose, y left).

    Returns
    -------
    xarray.Dataset
        In metres, seconds and the head frame.

    Examples
    --------
    >>> import numpy as np, meg_nb as mn
    >>> noise = np.random.default_rng(0).normal(size=(20, 300))
    >>> dict(mn.from_arrays(noise, np.arange(300) / 1000).data.sizes)
    {'sensor': 20, 'time': 300, 'trial': 1}
    """
    values, moments = _real("data", data), np.asarray(_real("times", times))
    values = values[:, :, None] if values.ndim == 2 else values
    if values.ndim != 3 or moments.ndim != 1 or values.shape[1] != len(moments):
        raise ValueError(
            f"data must be (sensor, time) or (sensor, time, trial) with {moments.size} times, "
            f"not {np.shape(data)}. Transpose it, or correct times."
        )
    n_sensors, _, n_trials = values.shape
    check_limit("sensors", n_sensors, "data must be (sensor, time, trial): transpose it?")
    names = [f"MEG {i + 1:03d}" for i in range(n_sensors)] if sensors is None else sensors
    places = None
    if sensor_positions is not None:
        places = _real("sensor_positions", sensor_positions)
        places = units.head_metres(places, "sensor_positions", length_unit, frame)
        if len(places) != n_sensors:
            raise ValueError(f"sensor_positions has {len(places)} rows for {n_sensors} sensors.")
    array = Sensors(
        _labels("sensors", names, n_sensors, "sensors"),
        _labels("sensor_types", sensor_types, n_sensors, "sensors"),
        places,
    )
    labels = _labels("conditions", "all" if conditions is None else conditions, n_trials, "trials")
    count = check_count("n_averaged", n_averaged, 1)
    ds = Recording(values, units.seconds(moments, time_unit), array, [*labels], count).to_dataset()
    if noise_cov is not None:
        ds = _with_noise(ds, _real("noise_cov", noise_cov))
    if (leadfield is None) != (positions is None):
        raise ValueError("leadfield and positions go together. Give both, or neither.")
    if leadfield is not None:
        voxels = units.head_metres(_real("positions", positions), "positions", length_unit, frame)
        ds = _head(_real("leadfield", leadfield), voxels, n_sensors, frame).attach(ds)
    ds = schema.validate(ds)
    return ds if ds["data"].chunks else inspected(ds)


def _with_noise(ds: xr.Dataset, matrix: Array) -> xr.Dataset:
    names = schema.values(ds, "sensor")
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"noise_cov is {matrix.shape} but the data have {len(names)} sensors. Give "
            "the covariance of the same sensors, in the same order."
        )
    return ds.assign(noise_cov=(schema.DIMS["noise_cov"], matrix)).assign_coords(other_sensor=names)


def _head(leadfield: Any, voxels: Array, n_sensors: int, frame: str | None) -> HeadModel:
    if leadfield.ndim == 2:
        leadfield = leadfield[:, :, None]
    if leadfield.ndim != 3 or leadfield.shape[:2] != (n_sensors, len(voxels)):
        raise ValueError(
            f"leadfield must be (sensor, voxel, 3), here ({n_sensors}, {len(voxels)}, 3), not "
            f"{leadfield.shape}. It may be for other sensors or voxels, or need reshaping."
        )
    fields = leadfield.transpose(1, 2, 0)
    if frame == "ctf" and fields.shape[1] == 3:
        fields = units.frame_rotation(frame) @ fields
    if frame is None:
        units.warn_if_sideways(voxels)
    attrs: dict[str, Any] = {"head_model": "arrays", "spacing": typical_spacing(voxels)}
    head_to_mni = template.default_head_to_mni()
    probes = voxels[:: len(voxels) // 2000 + 1]
    if (depth_inside(template.inner_skull(head_to_mni), probes) > -0.01).mean() > 0.8:
        attrs["head_to_mni"] = head_to_mni.ravel().copy()
        attrs["mni_method"] = "template in its default place"
    return HeadModel(fields if hasattr(fields, "dask") else fields.copy(), voxels, attrs)
