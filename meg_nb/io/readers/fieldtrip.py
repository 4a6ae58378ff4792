"""FieldTrip's raw and timelock structures, from MAT files of version 7 or 7.3."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from meg_nb.head.coils import Coils, Sensors
from meg_nb.head.geometry import unit
from meg_nb.head.sensor_names import match_names
from meg_nb.io import units
from meg_nb.io.from_files import read_mat
from meg_nb.io.recording import Recording
from meg_nb.support.checks import Array, listing
from meg_nb.support.file_errors import FileError, begins_with

# FieldTrip's names for head frames; by system, where `coordsys` is missing.
_FRAMES = {
    **dict.fromkeys(("ctf", "4d", "bti", "eeglab", "als"), "ctf"),
    **dict.fromkeys(("neuromag", "itab", "ras"), "head"),
}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}


def is_mat(path: Path) -> bool:
    return begins_with(path, b"MATLAB")


def read_fieldtrip(path: Path) -> Recording:
    structure = _structure(path)
    data, times, conditions, n_averaged = _trials(path, structure)
    grad = structure.get("grad") or structure.get("hdr", {}).get("grad")
    if not isinstance(grad, dict):
        raise FileError(f"{path} has no grad, so its MEG channels are unknown. Save it with grad.")
    labels, listed = _texts(structure["label"]), _texts(grad["label"])
    kinds = np.array(_texts(grad.get("chantype", ["meg"] * len(listed))))
    rows = match_names(labels, listed)
    picks = np.flatnonzero((rows >= 0) & np.char.startswith(kinds[rows], "meg"))
    if len(picks) < 2:
        raise FileError(f"{path} has no MEG channels among {listing(labels, 4)}.")
    rows = rows[picks]
    scale = np.array([_to_si(text) for text in _texts(grad.get("chanunit", ["T"] * len(listed)))])
    data = data[picks] * scale[rows, None, None]
    # Axial gradiometers measure tesla, as magnetometers do; only planar ones have another unit.
    types = np.where(kinds[rows] == "megplanar", "grad", "mag")
    positions, coils, reason = _geometry(grad, rows, scale)
    attrs = {}
    if grade := re.fullmatch(r"G(\d)BR", str(grad.get("balance", {}).get("current", ""))):
        attrs["compensation"] = int(grade[1])
    sensors = Sensors(np.array(labels)[picks], types, positions, coils)
    return Recording(
        data, times, sensors, conditions, n_averaged, no_head_model=reason, attrs=attrs
    )


def _texts(value: Any) -> list[str]:
    return [str(text).strip() for text in np.ravel(value)]


def _structure(path: Path) -> dict[str, Any]:
    variables = read_mat(path)
    found = {
        name: value
        for name, value in ({"the file": variables} | variables).items()
        if isinstance(value, dict)
        and {"label", "time"} <= set(value)
        and {"trial", "avg"} & set(value)
    }
    if len(found) != 1:
        problem = (
            f"several FieldTrip structures, {listing(found)}" if found else "no FieldTrip data"
        )
        raise FileError(
            f"{path} holds {problem}. Save one raw or timelock structure (with label, time, and "
            "trial or avg) in each file."
        )
    return found.popitem()[1]


def _trials(path: Path, structure: dict[str, Any]) -> tuple[Array, Array, list[str], int]:
    size, times = np.size(structure["label"]), structure["time"]
    if "trial" in structure:
        trials, n_averaged = structure["trial"], 1
    else:
        trials, n_averaged = structure["avg"], max(int(np.median(structure.get("dof", 1))), 1)
    axes = [times] if np.ndim(times[0]) == 0 else list(times)
    step = float(np.diff(axes[0]).min())
    if any(
        len(axis) != len(axes[0]) or np.abs(np.subtract(axis, axes[0])).max() > step / 2
        for axis in axes
    ):
        raise FileError(
            f"{path} has trials with different times. Align them with ft_redefinetrial."
        )
    data = np.asarray(trials, dtype=float)
    data = data[None] if data.ndim == 2 else data
    if data.shape[1:] != (size, len(axes[0])):
        raise FileError(f"{path} has trials of shape {data.shape[1:]}, not channel × time.")
    conditions = []
    info = np.asarray(structure.get("trialinfo", []))
    info = info if "trial" in structure else np.empty(0)
    if info.dtype.kind in "fiu" and info.size and not info.size % len(data):
        conditions = [f"{code:g}" for code in info.reshape(len(data), -1)[:, 0]]
    seconds = units.seconds(np.array(axes[0], float), None)
    return data.transpose(1, 2, 0), seconds, conditions, n_averaged


def _to_si(text: str) -> float:
    match = re.fullmatch(r"([munpf]?)T(?:/(m|dm|cm|mm))?", text)
    return _PREFIXES[match[1]] / units.LENGTHS[match[2] or "m"] if match else 1.0


def _geometry(
    grad: dict[str, Any], rows: Array, scale: Array
) -> tuple[Array | None, Coils | None, str]:
    """Sensor positions and coils in the head frame, or why there are none."""
    if "coilpos" not in grad or "coilori" not in grad:
        return None, None, "The file's grad has no coilpos and coilori. Load it with forward=..."
    system = re.sub(r"\d.*", "", str(grad.get("type", "")))
    frame = _FRAMES.get(str(grad.get("coordsys", system)).lower())
    points = np.asarray(grad["coilpos"], dtype=float)
    reach = np.median(np.linalg.norm(points, axis=1))
    likely = min(units.LENGTHS, key=lambda name: abs(np.log(reach * units.LENGTHS[name] / 0.13)))
    if grad.get("unit", likely) != likely:
        raise ValueError(
            f"its grad.unit is {grad['unit']!r}, but the coils look to be in {likely}."
        )
    points = units.head_metres(points, "The coil positions", likely, frame)
    mixing = grad.get("tra", np.eye(len(points)))
    mixing = np.asarray(mixing.toarray() if hasattr(mixing, "toarray") else mixing, dtype=float)
    positions = points[np.abs(mixing).argmax(axis=1)]
    if "chanpos" in grad and np.isfinite(grad["chanpos"]).all():
        positions = units.head_metres(np.asarray(grad["chanpos"], float), "chanpos", likely, frame)
    if frame is None:
        reason = (
            f"The file's grad.coordsys is {grad.get('coordsys', 'missing')!r}, which is no head "
            "frame, so the head position is unknown. Convert it to 'ctf' or 'neuromag'."
        )
        return positions[rows], None, reason
    normals = unit(np.asarray(grad["coilori"], dtype=float)) @ units.frame_rotation(frame).T
    coils = Coils.at_points(points, normals).mixed((scale[:, None] * mixing)[rows])
    return positions[rows], coils, ""
