"""The dataset's shape, its one validator, and time windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.memory import check_limit
from meg_nb.support.wording import seconds, worded

Window = tuple[float | None, float | None]

DIMS = {
    "data": ("sensor", "time", "trial"),
    "leadfield": ("sensor", "voxel", "orientation"),
    "noise_cov": ("sensor", "other_sensor"),
    "reference": ("reference_channel", "time", "trial"),
    "between": ("sensor", "time", "gap"),
}
# Recorded beside the data, and optional. A column of trial labels may have such a name too.
COMPANIONS = ("reference", "between")
AXES = ["x", "y", "z"]
# What cleaning notes in a dataset. The first marks it as cleaned, or as not to be.
CLEANING_ATTRS = ("cleaning", "artefacts", "left_out_sensors", "left_out_trials")
# What results inherit, so that they can be drawn and exported without the recording.
HEAD_ATTRS = (
    "head_model",
    "eeg_model",
    "spacing",
    "source_space",
    "head_to_mni",
    "mni_method",
    "head_to_mri",
    "mri_to_scanner",
    "subject",
    "simulated",
    "highpass",
    "lowpass",
    *CLEANING_ATTRS,
)
# What `load` notes for `check`, as lines of text.
NOTE_ATTRS = (
    *("file_format", "system", "units_read", "frame_read", "electrodes_read"),
    *("assumed", "left_out", "doubts"),
)
_ANATOMY_DIMS = {"anatomy_x", "anatomy_y", "anatomy_z"}
_ANATOMY_DIMS |= {"cortex_vertex", "cortex_face", "cortex_axis"}
_TRUTH_DIMS = {"true_source", "axis"}


def validate(ds: xr.Dataset, *, head: bool = False) -> xr.Dataset:
    """Check a dataset's shape and report all faults at once.

    Parameters
    ----------
    ds
        A recording, as made by `load`, `from_arrays` or `simulate`, or a part of one.
    head
        Whether a lead field is required.

    Returns
    -------
    xarray.Dataset
        A view of `ds` with its dimensions in standard order. A `trial` or `voxel` dimension
        that a scalar selection removed is put back.
    """
    if not isinstance(ds, xr.Dataset):
        raise TypeError(
            f"Expected an xarray.Dataset, not {type(ds).__name__}. Make one with mn.load, "
            "mn.from_arrays or mn.simulate."
        )
    if "data" not in ds:
        raise ValueError(
            "The dataset has no 'data' variable. Pass the recording (from mn.load, "
            "mn.from_arrays or mn.simulate), not a result."
        )
    ds = _restore(ds, "trial", ["data", "reference"], ("condition", "n_averaged", "session"))
    ds = _restore(ds, "voxel", ["leadfield"], AXES)
    ds = _restore(ds, "reference_channel", ["reference"], ["reference_type"])
    ds = _without_void_companions(_restore(ds, "gap", ["between"], []))
    faults = _shape_faults(ds) or _label_faults(ds)
    if head and "leadfield" not in ds:
        reason = ds.attrs.get(
            "no_head_model",
            worded(
                "Give mn.from_arrays a leadfield and positions.",
                page="Choose a Forward solution on the start screen.",
            ),
        )
        faults.append(f"There is no head model (no lead field). {reason}")
    if faults:
        raise ValueError(faults[0] if len(faults) == 1 else "\n- ".join(["Faults:", *faults]))
    check_limit("sensors", ds.sizes["sensor"], "Data must be (sensor, time, trial): transpose it?")
    check_limit("trials", ds.sizes["trial"], "Analyse the sessions one by one.")
    check_limit("samples", ds.sizes["time"], "Crop or resample the record.")
    turned = {
        name: ds[name].transpose(*dims)
        for name, dims in DIMS.items()
        if _holds(ds, name) and ds.variables[name].dims != dims
    }
    return ds.assign(turned) if turned else ds


def _holds(ds: xr.Dataset, name: str) -> bool:
    return name in ds and (name not in COMPANIONS or "time" in ds.variables[name].dims)


def signals(ds: xr.Dataset) -> list[str]:
    """Which of `data`, `reference` and `between` the dataset has."""
    return [name for name in ("data", *COMPANIONS) if _holds(ds, name)]


def _without_void_companions(ds: xr.Dataset) -> xr.Dataset:
    """A selection may leave none, and `xr.concat` along trials repeats `between` for each."""
    void = [
        name
        for name in signals(ds)[1:]
        if not ds.variables[name].size or {"gap", "trial"} <= set(ds.variables[name].dims)
    ]
    return ds.drop_vars(void) if void else ds


def _restore(ds: xr.Dataset, dim: str, names: Sequence[str], labels: Sequence[str]) -> xr.Dataset:
    names = [name for name in names if _holds(ds, name)]
    if not names or dim in ds.dims:
        return ds
    scalars = {name: (dim, ds[name].values[None]) for name in (dim, *labels) if name in ds.coords}
    ds = ds.drop_vars(list(scalars))
    return ds.assign({name: ds[name].expand_dims(dim) for name in names}).assign_coords(scalars)


def _shape_faults(ds: xr.Dataset) -> list[str]:
    faults = []
    for name, dims in DIMS.items():
        if not _holds(ds, name):
            continue
        variable = ds.variables[name]
        if set(variable.dims) != set(dims):
            faults.append(f"'{name}' must have the dimensions {dims}, not {variable.dims}.")
        elif variable.dtype.kind not in "fiu":
            faults.append(f"'{name}' must hold real numbers, not {variable.dtype}.")
        elif variable.size == 0:
            faults.append(f"'{name}' is empty, {dict(variable.sizes)}. Widen the selection.")
    needed = ["sensor", "time"]
    needed += AXES if "leadfield" in ds else []
    needed += ["other_sensor"] if "noise_cov" in ds else []
    if _holds(ds, "reference") and not {"reference_channel", "reference_type"} <= set(ds.variables):
        faults.append(
            "'reference' needs the coordinates 'reference_channel' (names) and 'reference_type' "
            "('eog' or 'ecg')."
        )
    faults += [
        f"The coordinate '{name}' is missing. Build the dataset with mn.from_arrays."
        for name in needed
        if name not in ds.variables
    ]
    return faults


def _label_faults(ds: xr.Dataset) -> list[str]:
    faults = []
    sensors = ds.indexes["sensor"]
    if not sensors.is_unique:
        repeated = sensors[sensors.duplicated()].unique()
        faults.append(f"Sensor names repeat: {listing(repeated)}. Give each its own name.")
    times = values(ds, "time")
    if times.dtype.kind not in "fiu" or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        faults.append("'time' must be increasing numbers, in seconds.")
    if "noise_cov" in ds and len(missing := sensors.difference(ds.indexes["other_sensor"])):
        faults.append(
            f"noise_cov lacks the sensors {listing(missing)}. Drop them, or drop noise_cov."
        )
    if "leadfield" in ds:
        if ds.sizes["orientation"] > 3:
            faults.append("'leadfield' must have 1 to 3 orientations.")
        if not np.isfinite(positions(ds)).all():
            faults.append("Some voxel positions are not finite. Remove those voxels.")
    return faults


def values(ds: xr.Dataset, name: str) -> Array:
    """A variable's values, without the cost of building a DataArray."""
    return ds.variables[name].values


def positions(ds: xr.Dataset, prefix: str = "") -> Array:
    """Head coordinates in metres, one row a place."""
    return np.column_stack([values(ds, prefix + axis) for axis in AXES]).astype(float)


def position_coords(points: Array, dim: str, prefix: str = "") -> dict[str, Any]:
    return {prefix + axis: (dim, points[:, i], {"units": "m"}) for i, axis in enumerate(AXES)}


def sensor_types(ds: xr.Dataset) -> Array:
    if "sensor_type" in ds.variables:
        return values(ds, "sensor_type")
    return np.full(ds.sizes["sensor"], "mag")


def conditions(ds: xr.Dataset) -> list[str]:
    """The conditions in order of appearance."""
    if "condition" not in ds.variables:
        return []
    return list(dict.fromkeys(str(name) for name in np.atleast_1d(values(ds, "condition"))))


def trial_indices(ds: xr.Dataset, condition: str | None) -> Array:
    if condition is None:
        return np.arange(ds.sizes["trial"])
    known = conditions(ds)
    chosen = _tagged(known, condition) if isinstance(condition, str) else []
    if not chosen and (lost := ds.attrs.get("left_out_conditions", {})).get(str(condition)):
        raise ValueError(
            f"Cleaning left out all {lost[condition]} trials of {condition!r}. "
            + worded(
                "mn.check says why; to use them, pass mn.clean(ds, keep_trials=[...]).",
                page="The Data tab says why; to use them, click them there, or turn Clean off.",
            )
        )
    if not chosen:
        choices = listing([*known, *condition_tags(ds)], 40)
        remedy = f"Choose one of {choices}." if known else "The trials have no labels."
        raise ValueError(f"Unknown condition {condition!r}. {remedy}")
    labels = np.broadcast_to(values(ds, "condition").astype(str), ds.sizes["trial"])
    return np.flatnonzero(np.isin(labels, chosen))


def _tagged(known: list[str], condition: str) -> list[str]:
    """The condition of that name; or else, as in MNE, all that have each of its tags."""
    if condition in known:
        return [condition]
    return [name for name in known if set(condition.split("/")) <= set(name.split("/"))]


def condition_tags(ds: xr.Dataset) -> list[str]:
    """The parts of names such as "tone/left" that select more than one condition."""
    known = conditions(ds)
    tags = dict.fromkeys(tag for name in known for tag in name.split("/") if tag)
    return [tag for tag in tags if len(_tagged(known, tag)) > 1]


def sampling_rate(times: Array) -> float:
    return float(1 / np.median(np.diff(times))) if len(times) > 1 else 1.0


def check_window(name: str, window: Any) -> Window | None:
    if window is None:
        return None
    try:
        if isinstance(window, str):
            raise TypeError
        start, stop = (None if edge is None else float(edge) for edge in window)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be (start, stop) in seconds, not {window!r}.") from None
    if any(edge is not None and np.isnan(edge) for edge in (start, stop)):
        raise ValueError(f"{name} must be (start, stop) in seconds, not {window!r}.")
    return start, stop


def window_slice(times: Array, window: Window, name: str) -> slice:
    """The samples from start to stop, both included; None leaves that end open."""
    slack = 1e-6 / sampling_rate(times)
    start, stop = window
    first = 0 if start is None else int(np.searchsorted(times, start - slack))
    last = len(times) if stop is None else int(np.searchsorted(times, stop + slack, "right"))
    if last - first < 2:
        raise ValueError(
            worded(f"The {name} window {window} is empty", page=f"The {name} window is empty")
            + f" or too short: it holds {max(last - first, 0)} samples. The record runs from "
            f"{seconds(times[0], times[-1])}. "
            + worded(
                "Give (start, stop) in seconds, within that.", page="Choose a window within that."
            )
        )
    edges = [edge for edge in window if edge is not None and np.isfinite(edge)]
    if any(max(times[0] - edge, edge - times[-1]) > times[-1] - times[0] for edge in edges):
        warn(
            worded(f"The {name} window {window} reaches far", page=f"The {name} window reaches far")
            + f" beyond the record, so {seconds(times[first], times[last - 1])} is used."
            + worded(" Windows are in seconds, and None leaves an end open.", page="")
        )
    return slice(first, last)


def active_slice(times: Array, active: Window | None) -> slice:
    """By default, everything from the stimulus on."""
    return window_slice(times, (0.0, None) if active is None else active, "active")


def baseline_slice(times: Array, baseline: Window | None) -> slice | None:
    """By default, everything before the stimulus; None if there is no such time."""
    if baseline is not None:
        return window_slice(times, baseline, "baseline")
    before = int(np.searchsorted(times, -1e-6 / sampling_rate(times)))
    return slice(0, before) if before >= 2 else None


def head_coords(ds: xr.Dataset) -> xr.Coordinates:
    """The coordinates that describe the head and any true sources, for a result to keep."""
    dims = _ANATOMY_DIMS | _TRUTH_DIMS | {"voxel", "orientation"}
    kept = {
        name: ds.variables[name]
        for name in ds.coords
        if ds.variables[name].dims and set(ds.variables[name].dims) <= dims
    }
    indexes = {name: index for name, index in ds.xindexes.items() if name in kept}
    return xr.Coordinates(kept, indexes)


def head_attrs(ds: xr.Dataset) -> dict[str, Any]:
    return {name: ds.attrs[name] for name in HEAD_ATTRS if name in ds.attrs}
