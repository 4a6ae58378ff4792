"""Catch numbers in the wrong unit or frame before they become a wrong map."""

import re

import numpy as np

from meg_nb.head.geometry import CTF_TO_HEAD
from meg_nb.support.checks import Array, check_choice, warn
from meg_nb.support.wording import worded

LENGTHS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001}
TIMES = {"s": 1.0, "ms": 0.001}
PREFIXES = {"": 1.0, "m": 1e-3, **dict.fromkeys("uµμ", 1e-6), "n": 1e-9, "p": 1e-12, "f": 1e-15}
FRAMES = {"head": np.eye(3), "ctf": CTF_TO_HEAD}
_FARTHEST = 0.5  # metres from the origin, for any voxel or sensor
_SLOWEST_RATE = 20.0  # Hz


def field_unit(text: str) -> tuple[float, float, bool] | None:
    """For "fT/cm": the prefix's factor, that of the length below it, and whether there is one."""
    match = re.fullmatch(r"([munpfµμ]?)(?:T|[Tt]esla)(?: ?/ ?(m|dm|cm|mm))?", text)
    return match and (PREFIXES[match[1]], 1 / LENGTHS[match[2] or "m"], bool(match[2]))


def check_metres(points: Array, what: str, remedy: str = "Convert them to metres.") -> None:
    reach = float(np.abs(points).max())
    if reach > _FARTHEST:
        likely = "cm" if reach < 30 else "mm"
        raise ValueError(
            f"{what} reach {reach:.3g} m from the origin, so they are probably in {likely}. "
            + remedy.format(likely=likely)
        )


def head_metres(points: Array, what: str, unit: str, frame: str | None) -> Array:
    scale = LENGTHS[check_choice("length_unit", unit, LENGTHS)]
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise ValueError(f"{what} must be finite and shaped (n, 3), not {points.shape}.")
    check_metres(points * scale, what, "Pass length_unit={likely!r}.")
    if unit != "m" and len(points) > 20 and np.ptp(points * scale, axis=0).max() < 0.025:
        raise ValueError(
            f"{what} span under 25 mm when read in {unit}. "
            + worded("Check length_unit.", page="Check the unit in the file.")
        )
    return np.asarray(points * scale @ frame_rotation(frame).T)


def frame_rotation(frame: str | None) -> Array:
    return FRAMES[check_choice("frame", frame or "head", FRAMES)]


def warn_if_sideways(voxels: Array) -> None:
    """A brain is longer than it is wide, and lies about the midline, further front than back."""
    width, length, _ = np.ptp(voxels, axis=0)
    if 0.10 < length < 0.16 and width > 1.12 * length:
        warn(
            "The brain is longer along x than along y, as in the CTF frame (x nose, y left). "
            + worded(
                "If so, pass frame='ctf'; if x does point right, pass frame='head'.",
                page="If so, save the places with x to the right and y to the nose.",
            )
        )


def seconds(times: Array, unit: str | None) -> Array:
    if unit is not None:
        return times * TIMES[check_choice("time_unit", unit, TIMES)]
    if len(times) > 1 and np.median(np.diff(times)) > 1 / _SLOWEST_RATE:
        raise ValueError(
            f"The times are {np.median(np.diff(times)):g} s apart, too slow for MEG, so they "
            "are probably in milliseconds. "
            + worded(
                "Pass time_unit='ms', or 's' if they are seconds.",
                page="Save the times in seconds.",
            )
        )
    return times
