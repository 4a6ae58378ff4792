"""Sensors as weighted sums of point measurements."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.support.checks import Array

NORMAL, ACCURATE = 1, 2  # accuracy levels of MNE's coil definitions


@dataclass(frozen=True, eq=False)
class Coils:
    """In the head frame. `mixing` carries compensation and projectors into the lead field."""

    points: Array  # (coil, point, 3)
    normals: Array  # (coil, point, 3)
    weights: Array  # (coil, point)
    mixing: Array  # (sensor, coil)

    @classmethod
    def at_points(cls, points: Array, normals: Array) -> "Coils":
        count = len(points)
        return cls(points[:, None], normals[:, None], np.ones((count, 1)), np.eye(count))

    @classmethod
    def of_dataset(cls, ds: xr.Dataset) -> "Coils | None":
        if "coil_mixing" not in ds.variables:
            return None
        return cls(*(ds[name].transpose(*dims).values for name, dims in _STORED.items()))

    def mixed(self, matrix: Array) -> "Coils":
        """The sensors `matrix @ these`, without coils that no longer contribute."""
        mixing = matrix @ self.mixing
        used = np.abs(mixing).any(axis=0)
        return Coils(self.points[used], self.normals[used], self.weights[used], mixing[:, used])

    def coords(self) -> dict[str, Any]:
        arrays = (self.points, self.normals, self.weights, self.mixing)
        return {name: (dims, a) for (name, dims), a in zip(_STORED.items(), arrays, strict=True)}


_STORED = {
    "coil_position": ("coil", "coil_point", "axis"),
    "coil_normal": ("coil", "coil_point", "axis"),
    "coil_weight": ("coil", "coil_point"),
    "coil_mixing": ("sensor", "coil"),
}


@dataclass(frozen=True, eq=False)
class Sensors:
    names: Array
    types: Array
    positions: Array | None = (
        None  # head frame if there are coils or electrodes, else the device's own
    )
    coils: Coils | None = None

    def pick(self, rows: Array) -> "Sensors":
        return Sensors(
            self.names[rows],
            self.types[rows],
            None if self.positions is None else self.positions[rows],
            None if self.coils is None else self.coils.mixed(np.eye(len(self.names))[rows]),
        )

    def beside(self, electrodes: "Sensors") -> "Sensors":
        """Followed by electrodes, to which no coil contributes."""
        names, types = np.r_[self.names, electrodes.names], np.r_[self.types, electrodes.types]
        if self.coils is None or self.positions is None or electrodes.positions is None:
            return Sensors(names, types)
        coils = self.coils.mixed(np.eye(len(names), len(self.names)))
        return Sensors(names, types, np.vstack([self.positions, electrodes.positions]), coils)

    @property
    def are_around_the_head(self) -> bool:
        return self.positions is not None and (self.coils is not None or "eeg" in self.types)

    def coords(self) -> dict[str, Any]:
        coords: dict[str, Any] = {"sensor": self.names, "sensor_type": ("sensor", self.types)}
        if self.positions is not None:
            coords["axis"] = schema.AXES
            coords["sensor_position"] = (("sensor", "axis"), self.positions, {"units": "m"})
        return coords | (self.coils.coords() if self.coils else {})


@cache
def _definitions() -> dict[tuple[int, int], Array]:
    """MNE's table: rows of weight, position and normal, by coil type and accuracy."""
    text = (files("mne") / "data" / "coil_def.dat").read_text()
    rows = (line.split() for line in text.splitlines() if line.strip() and line[0] != "#")
    return {
        (int(head[1]), int(head[2])): np.array([next(rows) for _ in range(int(head[3]))], float)
        for head in rows
    }


def vendor_coils(channels: list[dict[str, Any]], to_head: Array, accuracy: int) -> Coils:
    """Coils for MNE channel records, whose `loc` holds a position and three axes."""
    shapes = []
    for channel in channels:
        coil_type = int(channel["coil_type"]) & 0xFFFF  # the high bits hold the CTF grade
        if (coil_type, accuracy) not in _definitions():
            raise LookupError(f"MNE does not know coil type {coil_type} of {channel['ch_name']!r}.")
        shapes.append(_definitions()[coil_type, accuracy])
    table = np.zeros((len(shapes), max(map(len, shapes)), 7))
    for row, shape in zip(table, shapes, strict=True):
        row[: len(shape)] = shape
        row[len(shape) :, 1:] = shape[0, 1:]
    frames = np.array([channel["loc"] for channel in channels]).reshape(-1, 4, 3)
    frames = frames @ to_head[:3, :3].T
    points = frames[:, :1] + to_head[:3, 3] + table[:, :, 1:4] @ frames[:, 1:]
    normals = table[:, :, 4:] / np.linalg.norm(table[:, :, 4:], axis=2, keepdims=True)
    return Coils(points, normals @ frames[:, 1:], table[:, :, 0], np.eye(len(shapes)))
