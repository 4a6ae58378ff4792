"""Found and true sources, as they are marked on any view of the brain."""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.plots.style import joined
from meg_nb.support.checks import Array

TRUE_MARKER = {"symbol": "circle-open", "size": 13, "color": "#2bff88", "line": {"width": 2}}
FOUND_MARKER = {"symbol": "circle", "size": 7, "color": "#40d8ff", "line": {"width": 0.5}}
ARROW = 0.024  # its length, in metres
_BARB = 5.0  # mm


def found_marks(sources: xr.Dataset | None) -> Array:
    """Rows of x, y, z and the radius of uncertainty, which is 0 where a file has none."""
    if sources is None:
        return np.empty((0, 4))
    if not isinstance(sources, xr.Dataset) or sources.attrs.get("kind") != "sources":
        raise ValueError("sources must be the result of mn.find_sources.")
    radii = sources.get("uncertainty", 0 * sources["x"]).values
    return np.column_stack([schema.positions(sources), np.nan_to_num(radii)])


def peak_signs(sources: xr.Dataset) -> Array:
    """-1 for each source whose current runs against its `direction` at its peak."""
    peaks = sources.get("peak_moment", 0 * sources["x"]).values
    return np.where(peaks < 0, -1.0, 1.0)


def found_arrows(sources: xr.Dataset | None) -> Array:
    """`found_marks`, and three more columns: the way the current flows at its peak, or zeros."""
    marks = found_marks(sources)
    directions = np.zeros((len(marks), 3))
    if sources is not None and len(marks):
        if sources.sizes["orientation"] == 3:
            directions = sources["direction"].values
        elif "normal" in sources.variables:  # a head model with fixed directions
            offsets = schema.positions(sources, "voxel_")[:, None] - marks[:, :3]
            nearest = np.linalg.norm(offsets, axis=2).argmin(axis=0)
            directions = sources["normal"].values[nearest] * sources["direction"].values
        directions = directions * peak_signs(sources)[:, None]
    return np.column_stack([marks, directions])


def as_arrows(found: Array) -> Array:
    """Bare places, or `found_marks`, with the columns of `found_arrows` that they lack as zeros."""
    return np.pad(found, ((0, 0), (0, 7 - found.shape[1])))


def tips(found: Array) -> Array:
    """Where the arrows end; where they begin, for rows without a direction."""
    return np.asarray(found[:, :3] + ARROW * as_arrows(found)[:, 4:])


def arrow_lines(tails: Array, heads: Array) -> Array:
    """Flat arrows, in millimetres, as one broken line. One seen end on has no barbs."""
    parts = []
    for tail, head in zip(tails, heads, strict=True):
        if (length := float(np.linalg.norm(head - tail))) > 1:
            back = (tail - head) * min(_BARB / length, 0.5)
            side = 0.55 * np.array([-back[1], back[0]])
            parts += [np.array([tail, head]), head + np.array([back + side, [0, 0], back - side])]
    return joined(parts)


def ring_lines(centres: Array, radii: Array) -> Array:
    turns = np.linspace(0, 2 * np.pi, 37)
    circle = np.column_stack([np.cos(turns), np.sin(turns)])
    return joined(at + radius * circle for at, radius in zip(centres, radii, strict=True) if radius)


def true_places(result: xr.Dataset) -> Array:
    return schema.positions(result, "true_") if "true_x" in result.variables else np.empty((0, 3))
