"""FieldTrip's description of the sensors, `grad`, brought to SI units and the head frame."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from meg_nb.head.coils import Coils, Sensors
from meg_nb.head.geometry import CTF_TO_HEAD, fit_sphere, frame_of_landmarks, transform, unit
from meg_nb.io import units
from meg_nb.io.recording import Recording
from meg_nb.support.checks import Array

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


class Grad:
    """`sensors` are in SI units, and still in the file's frame."""

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields, self.labels = fields, texts(fields["label"])
        count = len(self.labels)
        kinds = np.array(texts(fields.get("chantype", ["unknown"] * count)))
        self.is_meg = np.char.startswith(kinds, "meg") | (kinds == "unknown").all()
        self.units = texts(fields.get("chanunit", ["unknown"] * count))
        stated = [units.field_unit(text) or (1.0, 1.0, False) for text in self.units]
        prefix, per_length, gradient = map(np.array, zip(*stated, strict=True))
        # From the stated unit to T/m for planar gradiometers, and to T for all others.
        self.to_si, self.metres = prefix * per_length, 1.0
        points, normals = (
            fields.get(a, fields.get(b)) for a, b in (("coilpos", "pnt"), ("coilori", "ori"))
        )
        if points is None or normals is None:
            planar = (kinds == "megplanar") | gradient
            self.sensors = Sensors(np.array(self.labels), np.where(planar, "grad", "mag"))
            return
        self.metres = _length_unit(fields, np.asarray(points, dtype=float))
        points, normals = self.metres * np.asarray(points, float), unit(np.asarray(normals, float))
        mixing = fields.get("tra", np.eye(len(points)))
        mixing = np.asarray(mixing.toarray() if hasattr(mixing, "toarray") else mixing, dtype=float)
        first, second = np.argsort(-np.abs(mixing), axis=1, kind="stable")[:, :2].T
        weights = np.abs(mixing[np.arange(count), [first, second]])
        apart, paired = points[second] - points[first], weights[1] > 0.9 * weights[0]
        baselines = np.linalg.norm(apart, axis=1)
        sideways = np.abs((apart * normals[first]).sum(axis=1)) < 0.5 * baselines
        planar = np.where(kinds == "unknown", paired & sideways, kinds == "megplanar")
        # FieldTrip states either kind of gradiometer as a difference, or as that over its baseline.
        for rows, power in ((planar & ~gradient, -1), (~planar & gradient, 1)):
            if (rows & paired).any() and np.median(weights[0, rows] * prefix[rows]) < (
                5 if power < 0 else np.inf
            ):
                self.to_si[rows] *= np.median(baselines[rows & paired]) ** power
        # `tra` gives the stated unit from tesla, unless only the label and the data were rescaled.
        rescaled = (
            np.median(weights[0] * prefix) > np.sqrt(np.median(prefix)) / 2 or (prefix == 1).all()
        )
        mixing = mixing * (self.to_si if rescaled else self.to_si / prefix)[:, None]
        places = self.metres * np.asarray(fields.get("chanpos", np.nan), dtype=float)
        places = places if np.isfinite(places).all() else points[first]
        coils = Coils.at_points(points, normals).mixed(mixing)
        self.sensors = Sensors(
            np.array(self.labels), np.where(planar, "grad", "mag"), places, coils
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
        names, points = (
            texts(marks["label"]),
            grad.metres * np.array(marks.get("pos", marks.get("pnt"))),
        )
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
        reason = "The file's grad has no coilpos and coilori. Load it with forward=..."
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
            f"The file's grad has no coordsys, so its sensors are assumed to be in the head frame "
            f"of {name!r}. Check them with mn.check, and set grad.coordsys."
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
    recording = recording.noting("frame_read", f"{name!r}").noting(
        "units_read", f"lengths in {lengths}"
    )
    return replace(recording, sensors=sensors, landmarks=landmarks)
