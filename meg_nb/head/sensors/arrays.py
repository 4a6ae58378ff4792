"""Sensor arrays for simulations, placed over the template head or a bare sphere."""

import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.spatial import KDTree

from meg_nb.head.anatomy import template
from meg_nb.head.geometry import fit_sphere, transform, unit
from meg_nb.head.sensors.coils import NORMAL, Coils, Sensors, vendor_coils
from meg_nb.support.checks import Array, check_count, listing

SPHERE_RADIUS = 0.10  # the papers' bare sphere, about the origin
RADIAL_RADIUS = 0.12
_OPM_SITES, _OPM_STANDOFF = 64, 0.006


@cache
def template_origin() -> Array:
    """The centre of the sphere that fits the template's scalp above the ears."""
    scalp = template.scalp(template.default_head_to_mni())
    return fit_sphere(scalp[scalp[:, 2] > 0.02])[0]


def _spiral(count: int, lowest: float) -> Array:
    """Even directions from the top of a sphere down to the height `lowest`."""
    steps = np.arange(count) + 0.5
    height, angle = 1 - (1 - lowest) * steps / count, np.pi * (3 - np.sqrt(5)) * steps
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


def _point_sensors(names: list[str], points: Array, normals: Array) -> Sensors:
    types = np.full(len(names), "mag")
    return Sensors(np.array(names), types, points, Coils.at_points(points, normals))


def radial(count: int, origin: Array) -> Sensors:
    normals = _spiral(check_count("The number of sensors", count, 4, 5000), 0.0)
    names = [f"RAD {i + 1:03d}" for i in range(count)]
    return _point_sensors(names, origin + RADIAL_RADIUS * normals, normals)


def _opm() -> Sensors:
    """Three orthogonal axes at each of 64 places just off the scalp."""
    origin, scalp = template_origin(), template.scalp(template.default_head_to_mni())
    outward = _spiral(_OPM_SITES, -0.2)
    nearest = KDTree(unit(scalp - origin)).query(outward, 4)[1]
    radii = np.linalg.norm(scalp[nearest] - origin, axis=2).max(axis=1) + _OPM_STANDOFF
    east = unit(np.cross([0, 0, 1], outward))
    normals = np.stack([east, np.cross(outward, east), outward], axis=1).reshape(-1, 3)
    names = [f"OPM {site + 1:02d} {axis}" for site in range(_OPM_SITES) for axis in "XYZ"]
    return _point_sensors(names, np.repeat(origin + radii[:, None] * outward, 3, 0), normals)


@cache
def _vendor(name: str, shift: tuple[float, ...], only: str | None = None) -> Sensors:
    import mne

    info = mne.channels.read_meg_canonical_info(VENDORS[name], verbose="error")
    types = np.array(info.get_channel_types())
    kept = np.flatnonzero(types == only) if only else np.arange(len(types))
    channels = [info["chs"][i] for i in kept]
    to_head = np.eye(4)
    to_head[:3, 3] = shift
    positions = transform(to_head, np.array([channel["loc"][:3] for channel in channels]))
    coils = vendor_coils(channels, to_head, NORMAL)
    return Sensors(np.array(info.ch_names)[kept], types[kept], positions, coils)


# The shifts centre the template head in each helmet, about 2 cm under the coils.
_NEUROMAG_SHIFT, _CTF_SHIFT = (0.0, 0.002, 0.052), (0.0, 0.016, 0.06)
VENDORS = {
    "neuromag306": "neuromag",
    "neuromag102": "neuromag",
    "ctf275": "ctf275",
    "ctf151": "ctf151",
}
ARRAYS: dict[str, Callable[[], Sensors]] = {
    "neuromag306": partial(_vendor, "neuromag306", _NEUROMAG_SHIFT),
    "neuromag102": partial(_vendor, "neuromag102", _NEUROMAG_SHIFT, "mag"),
    "ctf275": partial(_vendor, "ctf275", _CTF_SHIFT),
    "ctf151": partial(_vendor, "ctf151", _CTF_SHIFT),
    "opm": _opm,
}


def named_array(name: str, in_template: bool) -> Sensors:
    if match := re.fullmatch(r"radial(\d+)", str(name)):
        return radial(int(match[1]), template_origin() if in_template else np.zeros(3))
    if name not in ARRAYS:
        raise ValueError(
            f"Unknown array {name!r}. Choose one of {listing(ARRAYS)}, 'radial91' (or any "
            "other number), or pass a loaded recording."
        )
    if not in_template:
        raise ValueError(f"The array {name!r} is shaped for a head. Use head='template'.")
    return ARRAYS[name]()
