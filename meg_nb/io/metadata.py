"""A table with a row for each trial, as coordinates that can be saved."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from meg_nb import schema
from meg_nb.support.checks import Array

_ALWAYS = {name: dims for name, dims in schema.DIMS.items() if name not in schema.COMPANIONS}
_TAKEN = {
    *_ALWAYS,
    *schema.AXES,
    *(dim for dims in _ALWAYS.values() for dim in dims),
    *("condition", "n_averaged", "session", "axis", "coil", "normal", "vertex", "vertex_space"),
}
_TAKEN_STARTS = ("sensor_", "coil_", "anatomy", "true_")


def trial_columns(table: Any) -> dict[str, Array]:
    """A name that the dataset uses itself gets `metadata_` before it."""
    columns: dict[str, Array] = {}
    for heading, column in table.items():
        name = re.sub(r"[\s/]+", "_", str(heading).strip())  # netCDF has its own use for these
        while not name or name in _TAKEN or name in columns or name.startswith(_TAKEN_STARTS):
            name = f"metadata_{name}"
        columns[name] = _plain(column)
    return columns


def _plain(column: Any) -> Array:
    """Numbers, with NaN for a gap; or else text, with an empty one."""
    column = pd.Series(column.tolist())
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    present = pd.Series(column.dropna().tolist())
    if present.dtype.kind in "biuf" or present.empty:
        kind = float if column.isna().any() else present.dtype
        return np.array([np.nan if pd.isna(value) else value for value in column], dtype=kind)
    return np.array(
        [str(v) if there else "" for v, there in zip(column, column.notna(), strict=True)]
    )


def joined_columns(parts: Sequence[Mapping[str, Array]], sizes: Sequence[int]) -> dict[str, Array]:
    tables = [
        pd.DataFrame(part, range(n)).astype(object) for part, n in zip(parts, sizes, strict=True)
    ]
    return {str(name): _plain(column) for name, column in pd.concat(tables).items()}
