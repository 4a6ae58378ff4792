"""FieldTrip's description of the sensors, `grad`, brought to SI units and the head frame."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from meg_nb.head.geometry import CTF_TO_HEAD, fit_sphere, frame_of_landmarks, transform, unit
from meg_nb.head.sensors.coils import Coils, Sensors
from meg_nb.io import units
from meg_nb.io.recording import Recording
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded

# FieldTrip's names for head frames, and the systems that use them.
_FRAMES = {
    **dict.fromkeys(("ctf", "4d", "bti", "eeglab", "yokogawa", "ricoh", "als"), "ctf"),
    **dict.fromkeys(("neuromag", "itab", "babysquid", "ras"), "head"),
}
# Typical sizes as (value, spread in decades): of each type in SI, and of their ratio in 1/m.
_TYPICAL = {"mag": (2e-13, 1.0), "grad": (3e-12, 0.7)}
_TYPICAL_RATIO = (15.0, 0.5)


def texts(value: Any) -> list[str]:
    return [str(text).strip() for text in np.ravel(np.array(value, dtype=object))]


@dataclass(frozen=True, eq=False)
class Grad:
    fields: dict[str, Any]
    sensors: Sensors  # in SI units, and still in the file's frame
    is_meg: Array
    units: list[str]
    to_si: Array  # from each stated unit to T/m for planar gradiometers, and to T for all others
    metres: float = 1.0  # the file's unit of length


def read_grad(fields: dict[str, Any]) -> Grad:
    names = np.array(texts(fields["label"]))
    kinds, stated = (
        texts(fields.get(key, ["unknown"] * len(names))) for key in ("chantype", "chanunit")
    )
    _check_sizes(chantype=(np.shape(kinds), names.shape), chanunit=(np.shape(stated), names.shape))
    typed = set(kinds) != {"unknown"}
    is_meg = np.array(
        [not typed or (kind.startswith("meg") and kind != "megref") for kind in kinds]
    )
    parsed = [units.field_unit(text) or (1.0, 1.0, False) for text in stated]
    prefix, per_length, gradient = map(np.array, zip(*parsed, strict=True))
    planar, to_si = np.equal(kinds, "megplanar") if typed else gradient, prefix * per_length
    points = fields.get("coilpos", fields.get("pnt"))
    normals = fields.get("coilori", fields.get("ori"))
    if points is None or normals is None:
        return Grad(fields, Sensors(names, np.where(planar, "grad", "mag")), is_meg, stated, to_si)

    metres = _length_unit(fields, np.asarray(points, dtype=float))
    points, normals = metres * np.asarray(points, float), unit(np.asarray(normals, float))
    tra = fields.get("tra", np.eye(len(points)))
    tra = np.asarray(tra.toarray() if hasattr(tra, "toarray") else tra, dtype=float)
    _check_sizes(coilori=(normals.shape, points.shape), tra=(tra.shape, (len(names), len(points))))
    if not np.nan_to_num(tra[is_meg]).any() and is_meg.any():
        raise ValueError(
            "its grad.tra gives no coil any weight. Read grad again with ft_read_sens."
        )
    main, weights = np.abs(tra).argmax(axis=1), np.abs(tra).max(axis=1)
    if not typed:  # a planar gradiometer's coils are side by side, and cancel in a uniform field
        sideways = np.linalg.norm(np.cross(tra @ points, normals[main]), axis=1) > 0.005 * weights
        planar = sideways & (np.linalg.norm(tra @ normals, axis=1) < 0.5 * weights)
    # `tra` turns tesla at the coils into the stated unit, unless someone rescaled only the data.
    holds_prefix = weights * np.sqrt(prefix) > 1
    mixing = tra * np.where(holds_prefix, to_si, per_length)[:, None]
    # Either kind of gradiometer may be stated as a difference, or as that over its baseline.
    for rows, gains in (
        (planar, np.linalg.norm(mixing @ points, axis=1)),  # its answer to 1 T/m
        (~planar & gradient, np.abs(mixing).max(axis=1)),  # to 1 T at the lower coil
    ):
        if rows.any() and not 0.3 < (gain := np.median(gains[rows])) < 3:
            mixing[rows] /= gain
            to_si[rows & (planar != gradient)] /= gain
    places = metres * np.asarray(fields.get("chanpos", np.nan), dtype=float)
    places = places if np.isfinite(places).all() else points[main]
    _check_sizes(chanpos=(places.shape, (len(names), 3)))
    coils = Coils.at_points(points, normals).mixed(mixing)
    sensors = Sensors(names, np.where(planar, "grad", "mag"), places, coils)
    return Grad(fields, sensors, is_meg, stated, to_si, metres)


def _check_sizes(**fields: tuple[tuple[int, ...], tuple[int, ...]]) -> None:
    """Rows go by their order, so one too many would give sensors their neighbours' places."""
    for name, (found, needed) in fields.items():
        if found != needed:
            raise ValueError(
                f"its grad.{name} has the size {found}, where its labels and coils need {needed}. "
                "Select channels with ft_selectdata, and leave grad as it is."
            )


def _length_unit(fields: dict[str, Any], points: Array) -> float:
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise ValueError("its coil positions are not all finite. Remove those channels from grad.")
    reach = np.median(np.linalg.norm(points - points.mean(axis=0), axis=1))
    likely = min(units.LENGTHS, key=lambda name: abs(np.log(reach * units.LENGTHS[name] / 0.1)))
    if fields.get("unit", likely) != likely:
        raise ValueError(
            f"its grad.unit is {fields['unit']!r}, but the coils look to be in {likely}."
        )
    return units.LENGTHS[likely]


def in_si_units(recording: Recording, grad: Grad, rows: Array) -> Recording:
    """FieldTrip rescales `grad` without the data: Neuromag's stay in T/m under a label of T/cm.

    So the data are either as `chanunit` says, or in SI. The two differ sixtyfold or more, and
    the one that gives the more usual size is taken.
    """
    factors, reference = grad.to_si[rows].copy(), None
    spreads = np.nanmedian(np.std(recording.data, axis=1), axis=1)
    for kind, si in (("mag", "T"), ("grad", "T/m")):
        own = recording.sensors.types == kind
        if not own.any() or not (size := np.median(spreads[own])) > 0:
            continue
        sizes = size * np.array([np.median(factors[own]), 1.0])
        oddness = (np.log10(sizes / _TYPICAL[kind][0]) / _TYPICAL[kind][1]) ** 2
        if reference is not None:
            oddness += (np.log10(sizes / reference / _TYPICAL_RATIO[0]) / _TYPICAL_RATIO[1]) ** 2
        reference, stated = sizes[oddness.argmin()], grad.units[rows[own][0]]
        if oddness[1] < oddness[0]:
            factors[own] = 1.0
            note = (
                f"The {kind} data are in {si}, by their size, though grad.chanunit says {stated}."
            )
            recording = recording.noting("assumed", note)
        recording = recording.noting(
            "units_read", f"{kind} in {si if (factors[own] == 1).all() else stated}"
        )
    return replace(recording, data=recording.data * factors[:, None, None])


def _landmarks(grad: Grad, header: dict[str, Any]) -> Array | None:
    """Left ear, nasion and right ear, from `grad.fid` or the CTF header's head coils."""
    marks, origin = grad.fields.get("fid"), header.get("orig")
    coils = origin.get("hc") if isinstance(origin, dict) else None
    if isinstance(marks, dict) and "label" in marks:
        names = texts(marks["label"])
        points = grad.metres * np.array(marks.get("pos", marks.get("pnt")))
    elif isinstance(coils, dict) and np.ndim(coils.get("head", ())) == 2:
        names, points = ["nas", "lpa", "rpa"], 0.01 * np.array(coils["head"], float).T[:3]
    else:
        return None
    found = [
        [point for name, point in zip(names, points, strict=True) if re.match(start, name.lower())]
        for start in ("lpa|left", "nas|nz", "rpa|right")
    ]
    if not all(found):
        return None
    landmarks = np.array([points[0] for points in found])
    return landmarks if 0.06 < np.linalg.norm(landmarks[0] - landmarks[2]) < 0.25 else None


def in_head_frame(recording: Recording, grad: Grad, header: dict[str, Any]) -> Recording:
    sensors, coils = recording.sensors, recording.sensors.coils
    if coils is None or sensors.positions is None or grad.sensors.positions is None:
        reason = "The file's grad has no coilpos and coilori. " + worded(
            "Load it with forward=...", page="Choose a Forward solution on the start screen."
        )
        return replace(recording, no_head_model=reason)
    stated = "".join(texts(grad.fields.get("coordsys", ""))).lower().replace("unknown", "")
    name = stated or re.sub(r"[\d_].*", "", str(grad.fields.get("type", "")).lower())
    landmarks, to_head = _landmarks(grad, header), np.eye(4)
    # A head's origin lies well below the helmet's centre; a device's lies at it, or far above.
    centre = fit_sphere(grad.sensors.positions[grad.is_meg])[0]
    if name not in _FRAMES or not (stated or (centre[2] > 0.015 and np.linalg.norm(centre) < 0.1)):
        reason = (
            f"The file's grad.coordsys is {stated or 'missing'!r}, and the sensors are in no known "
            "head frame, so the head position is unknown. Convert it to 'ctf' or 'neuromag'."
        )
        return replace(recording, sensors=replace(sensors, coils=None), no_head_model=reason)
    if not stated:
        recording = recording.doubting(
            "The file's grad has no coordsys, so its sensors are assumed to be in the head "
            f"frame of {name!r}. "
            + worded(
                "Check them with mn.check, and", page="Check them at the end of the Data tab, and"
            )
            + " set grad.coordsys."
        )
    if _FRAMES[name] == "ctf":
        # The two frames are built differently on the same landmarks, so a quarter turn is not all.
        to_head[:3, :3] = CTF_TO_HEAD
        to_head = to_head if landmarks is None else frame_of_landmarks(landmarks)
        recording = replace(recording, ctf_to_head=to_head)
    turned = replace(
        coils, points=transform(to_head, coils.points), normals=coils.normals @ to_head[:3, :3].T
    )
    sensors = replace(sensors, positions=transform(to_head, sensors.positions), coils=turned)
    landmarks = None if landmarks is None else transform(to_head, landmarks)
    lengths = next(text for text, size in units.LENGTHS.items() if size == grad.metres)
    recording = recording.noting("frame_read", f"{name!r}")
    recording = recording.noting("units_read", f"lengths in {lengths}")
    return replace(recording, sensors=sensors, landmarks=landmarks)
