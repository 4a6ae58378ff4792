"""FieldTrip's raw and timelock structures, from MAT files of version 7 or 7.3."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from meg_nb.head.sensors.names import match_names
from meg_nb.io import units
from meg_nb.io.from_files import read_mat
from meg_nb.io.readers.fieldtrip_grad import in_head_frame, in_si_units, read_grad, texts
from meg_nb.io.readers.mne_raw import real
from meg_nb.io.recording import Recording, Timeline, trigger_lines
from meg_nb.io.references import References, reference_type
from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.file_errors import FileError, begins_with

_TRIGGER = re.compile(r"UPPT\d+|UDIO\d+|STIM|TRIGGER")  # CTF's and 4D's
_VOLTS = {"mv": 1e-3, "uv": 1e-6, "µv": 1e-6, "μv": 1e-6, "microv": 1e-6}


def is_mat(path: Path) -> bool:
    return begins_with(path, b"MATLAB")


def read_fieldtrip(path: Path) -> Recording:
    structure = _structure(path)
    data, times, n_averaged = _trials(path, structure)
    header = structure["hdr"] if isinstance(structure.get("hdr"), dict) else {}
    fields = next(
        (g for g in (structure.get("grad"), header.get("grad")) if isinstance(g, dict)), None
    )
    if fields is None:
        raise FileError(f"{path} has no grad, so its MEG channels are unknown. Save it with grad.")
    labels, grad = texts(structure["label"]), read_grad(fields)
    rows = match_names(labels, grad.sensors.names)
    picks = np.flatnonzero((rows >= 0) & grad.is_meg[rows])
    if len(picks) < 2:
        raise FileError(f"{path} has no MEG channels among {listing(labels, 4)}.")
    rows = rows[picks]
    sensors = replace(grad.sensors.pick(rows), names=np.array(labels)[picks])
    others = {name: at for at, name in enumerate(labels) if at not in picks and data.shape[2] == 1}
    channels = {name: partial(np.ravel, data[at].copy()) for name, at in others.items()}
    triggers = trigger_lines(list(channels), list(filter(_TRIGGER.fullmatch, channels)))
    conditions, metadata = _trial_info(structure, data.shape[2])
    recording = Recording(
        data[picks],
        times,
        sensors,
        conditions,
        n_averaged,
        Timeline(channels=channels, triggers=triggers),
        metadata=metadata,
        references=_references(data, labels, header),
        attrs={"system": str(fields.get("type", "unknown"))} | _compensation(fields),
    )
    return in_head_frame(in_si_units(recording, grad, rows), grad, header)


def _references(data: Array, labels: list[str], header: dict[str, Any]) -> References | None:
    """In volts, unless the header gives another unit."""

    def stated(field: str) -> list[str]:
        known = dict(zip(*(texts(header.get(key, [])) for key in ("label", field)), strict=False))
        return [known.get(label, "").lower() for label in labels]

    kinds = np.array(list(map(reference_type, labels, stated("chantype"))))
    rows = np.flatnonzero(kinds != "")
    if not len(rows):
        return None
    factors = np.array([_VOLTS.get(unit, 1.0) for unit in stated("chanunit")])[rows]
    return References(np.array(labels)[rows], kinds[rows], data[rows] * factors[:, None, None])


def _compensation(grad: dict[str, Any]) -> dict[str, Any]:
    """`current` is a name or a list of them; older files list the earlier ones in `previous`."""
    balance = grad["balance"] if isinstance(grad.get("balance"), dict) else {}
    applied = texts(balance.get("previous", []))[::-1] + texts(balance.get("current", []))
    grades = [int(match[1]) for name in applied if (match := re.fullmatch(r"G(\d)BR", name))]
    if grades or (applied and str(grad.get("type", "")).startswith("ctf")) or "G1BR" in balance:
        return {"compensation": grades[-1] if grades else 0}
    return {}


def _trial_info(structure: dict[str, Any], count: int) -> tuple[list[str], dict[str, Array]]:
    """The first column of `trialinfo` names the conditions; the others become coordinates."""
    try:
        info = np.asarray(structure.get("trialinfo", []) if "trial" in structure else [])
    except ValueError:  # cells of unequal size
        return [], {}
    if info.dtype.kind not in "fiubU" or not info.size:
        return [], {}
    if (rows := len(info) if info.ndim > 1 or (info.ndim and count > 1) else 1) != count:
        warn(f"trialinfo has {rows} rows for {count} trials, so it names no conditions.")
        return [], {}
    first, *others = info.reshape(count, -1).T
    names = [
        np.format_float_positional(v, trim="-") if first.dtype.kind == "f" else str(v)
        for v in first
    ]
    return names, {f"trialinfo_{number}": column for number, column in enumerate(others, 2)}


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


def _trials(path: Path, structure: dict[str, Any]) -> tuple[Array, Array, int]:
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
    data = real(np.asarray(trials))
    data = data[None] if data.ndim == 2 else data
    if data.shape[1:] != (size, len(axes[0])):
        raise FileError(f"{path} has trials of shape {data.shape[1:]}, not channel × time.")
    return data.transpose(1, 2, 0), units.seconds(np.array(axes[0], float), None), n_averaged
