"""The EOG and ECG channels, which travel beside the MEG sensors."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.sensors.names import match_names
from meg_nb.support.checks import Array

_NAMED = {"eog": re.compile(r"([hvlr][-_ ]?)?eog", re.I), "ecg": re.compile(r"e[ck]g", re.I)}


def reference_type(name: str, stated: str) -> str:
    """Either "eog", "ecg" or empty. Many files tell these channels by their names alone."""
    if stated in _NAMED:
        return stated
    named = (kind for kind, pattern in _NAMED.items() if pattern.match(name))
    return "" if stated == "stim" else next(named, "")


@dataclass(frozen=True, eq=False)
class References:
    names: Array
    types: Array
    data: Any  # volts, held as the recording's own data are

    def to_array(self) -> xr.DataArray:
        coords = {
            "reference_channel": self.names,
            "reference_type": ("reference_channel", self.types),
        }
        return xr.DataArray(self.data, coords, schema.DIMS["reference"], attrs={"units": "V"})


def joined_references(parts: Sequence[References | None]) -> tuple[References | None, list[str]]:
    """The channels that all parts have, along trials; and the names of the others."""
    present = [part for part in parts if part is not None]
    names = np.array(list(dict.fromkeys(name for part in present for name in part.names)))
    if not present or len(present) < len(parts):
        return None, names.tolist()
    shared = np.all([match_names(names, part.names) >= 0 for part in present], axis=0)
    first = present[0]
    kept = np.isin(first.names, names[shared])
    if not kept.any():
        return None, names.tolist()
    data = [part.data[match_names(first.names[kept], part.names)] for part in present]
    joined = References(first.names[kept], first.types[kept], np.concatenate(data, axis=2))
    return joined, names[~shared].tolist()
