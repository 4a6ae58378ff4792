"""The field over the helmet or the potential over the scalp, from above, in the head's outline."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
import xarray as xr
from PIL import Image
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull, KDTree, QhullError

from meg_nb import schema
from meg_nb.head.geometry import fit_sphere
from meg_nb.plots.pictures import coloured, picture
from meg_nb.plots.style import GREY, NO_AXIS, RED, Chart, Spec, joined, line, plain
from meg_nb.sensor_types import in_order, type_of
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded

_HEAD = 1.08  # the outline's radius; the outermost sensor is at 1 at most
_LEAST_ANGLE = 1.7  # radians from the top to the outline, so that a patch stays a patch
_REACH = 0.4  # how far past the outer sensors the field is drawn
_CELLS, _PIXELS = np.linspace(-_HEAD, _HEAD, 56), 276


def field_unit(kind: str, values: Array) -> tuple[float, str]:
    """The factor to the customary unit, and its name."""
    shown = type_of(kind)
    if np.abs(values).max() > 100 * shown.plausible[1]:  # so not in SI
        return 1.0, "data's unit"
    return shown.scale, shown.unit


def main_types(types: Array) -> list[str]:
    """Those that a row of figures shows: the first two, and the EEG."""
    return [kind for at, kind in enumerate(in_order(types)) if at < 2 or kind == "eeg"]


def flatten(places: Array) -> Array:
    """The helmet or cap from above, unrolled so that the angle from its top becomes the radius."""
    low, high = places.min(axis=0), places.max(axis=0)
    centre, radius = fit_sphere(places) if len(places) > 3 else (low, 0.0)
    if not 0.05 < radius < 0.2:  # not around a head, such as a flat array
        centre = np.array([*(low + high)[:2] / 2, high[2] - (high - low)[0] / 2])
    offsets = places - centre
    across = np.maximum(np.linalg.norm(offsets[:, :2], axis=1, keepdims=True), 1e-9)
    angles = np.arctan2(across, offsets[:, 2:])
    return np.asarray(offsets[:, :2] / across * angles / max(angles.max(), _LEAST_ANGLE))


def _fanned(points: Array) -> Array:
    """Sensors at one place move a little apart, so that each can be clicked."""
    fanned = points.copy()
    for site in {tuple(near) for near in KDTree(points).query_ball_point(points, 0.01)}:
        if len(site) > 1:
            angles = 2 * np.pi * np.arange(len(site)) / len(site)
            fanned[list(site)] += 0.026 * np.column_stack([np.cos(angles), np.sin(angles)])
    return fanned


@lru_cache(maxsize=6)
def _interpolation(content: bytes) -> tuple[Array, Array]:
    """The matrix from sites to cells, and each cell's depth inside the part that is drawn."""
    sites = np.frombuffer(content).reshape(-1, 2)
    cells = np.stack(np.meshgrid(_CELLS, _CELLS), axis=-1).reshape(-1, 2)
    try:
        walls = ConvexHull(sites).equations
        outside = (cells @ walls[:, :2].T + walls[:, 2]).max(axis=1)
        # A ring of points that copy their nearest sensors keeps the spline from inventing a
        # field where there are none, as over the face.
        turns = np.linspace(0, 2 * np.pi, 24, endpoint=False)
        ring = (_HEAD + 0.15) * np.column_stack([np.cos(turns), np.sin(turns)])
        own = np.eye(len(sites))
        copies = own[KDTree(sites).query(ring, 3)[1]].mean(axis=1)
        matrix = RBFInterpolator(np.vstack([sites, ring]), np.vstack([own, copies]))(cells)
    except QhullError:  # too few, or in a line
        outside, nearest = KDTree(sites).query(cells)
        matrix = np.eye(len(sites))[nearest]
    depths = np.minimum(_REACH - outside, _HEAD - np.linalg.norm(cells, axis=1))
    return matrix, depths.reshape(len(_CELLS), -1)


def _fine(cells: Array) -> Array:
    inner = (0.5, 0.5, len(cells) - 0.5, len(cells) - 0.5)
    image = Image.fromarray(cells[::-1].astype(np.float32))
    return np.asarray(image.resize((_PIXELS, _PIXELS), Image.Resampling.BICUBIC, inner))


def _contours(surface: Array, depths: Array, top: float) -> Array:
    from contourpy import contour_generator

    # A round number of the unit, with four to ten lines from zero to the top.
    step = 10 ** np.floor(np.log10(top / 4))
    step *= max(factor for factor in (1, 2, 5) if factor * step <= top / 4 * (1 + 1e-9))
    lines = contour_generator(_CELLS, _CELLS, np.ma.masked_where(depths < 0, surface))
    levels = step * np.arange(-(top // step), top // step + 1)
    return joined(np.asarray(part) for level in levels if level for part in lines.lines(level))


def _outline() -> list[Spec]:
    """The head, with the nose up, and the marks of its sides."""
    turns = np.linspace(0, 2 * np.pi, 73)
    half = np.linspace(-1.75, 1.75, 13)
    ear = np.column_stack([_HEAD + 0.005 + 0.09 * np.cos(half), 0.2 * np.sin(half)])
    nose = np.array([[-0.15, _HEAD - 0.01], [0, _HEAD + 0.15], [0.15, _HEAD - 0.01]])
    parts = (_HEAD * np.column_stack([np.cos(turns), np.sin(turns)]), nose, ear, ear * [-1, 1])
    path = "".join("M" + "L".join(f"{x:.3f},{y:.3f}" for x, y in part) for part in parts)
    shapes: list[Spec] = [{"type": "path", "path": path, "line": {"color": GREY, "width": 2}}]
    for side, x in (("L", -1.2), ("R", 0.9)):
        box = {"type": "rect", "x0": x, "x1": x + 0.3, "y0": 0.8, "y1": 1.1, "line": {"width": 0}}
        shapes.append(box | {"label": {"text": side, "font": {"size": 12}}})
    return [shape | {"yref": "y"} for shape in shapes]


def _sensors(everyone: xr.Dataset, kind: str, flat: Array, used: Array) -> Spec:
    members = np.flatnonzero(schema.sensor_types(everyone) == kind)
    out, shown = ~np.isin(members, used), _fanned(flat[members])
    marker = {
        "symbol": np.where(out, "x", "circle").tolist(),
        "color": np.where(out, RED, "#444").tolist(),
        "size": np.where(out, 9, 3).tolist(),
        "line": {"width": 0},
    }
    text = [plain(name) for name in schema.values(everyone, "sensor")[members]]
    return line(*shown.T, mode="markers", marker=marker, text=text, hoverinfo="text")


def field_charts(
    ds: xr.Dataset, kind: str, fields: Mapping[str, Array], everyone: xr.Dataset | None = None
) -> list[Chart]:
    """A map of each titled field, on one scale. A field has a value for each sensor of `ds`.

    `everyone` also has the sensors that were left out, which are drawn as crosses. The traces of
    a chart are its colour bar, its sensors and its contours.
    """
    everyone = ds if everyone is None else everyone
    if "sensor_position" not in everyone.variables:
        raise ValueError(
            (
                "A map of the scalp needs the electrodes' places. "
                + worded("Give mn.load a montage.", page="Choose a Montage on the start screen.")
            )
            if kind == "eeg"
            else "A field map needs sensor positions. Give from_arrays sensor_positions."
        )
    places = schema.values(everyone, "sensor_position").astype(float)
    alike = (schema.sensor_types(everyone) == "eeg") == (kind == "eeg")
    flat = np.zeros((len(places), 2))
    flat[alike] = flatten(places[alike])
    rows = np.flatnonzero(schema.sensor_types(ds) == kind)
    used = everyone.get_index("sensor").get_indexer(schema.values(ds, "sensor")[rows])
    sites, site = np.unique(flat[used].round(2), axis=0, return_inverse=True)
    values = np.array([np.asarray(field, dtype=float)[rows] for field in fields.values()])
    factor, unit = field_unit(kind, values)
    # Several axes at one place have no common sign, so their joint size is drawn.
    paired = kind != "eeg" and len(sites) < 0.7 * len(rows)
    power = 2 if paired else 1
    heights = np.array([np.bincount(site, (factor * row) ** power) for row in values])
    heights = (heights / np.bincount(site)) ** (1 / power)
    top = float(np.abs(heights).max()) or 1.0
    low, scale = (0.0, "Oranges") if paired else (-top, "RdBu_r")
    quantity = "Potential" if kind == "eeg" else "Size of the field" if paired else "Field"
    matrix, depths = _interpolation(sites.tobytes())
    opacity = np.clip(0.5 + _fine(depths) * _PIXELS / (2 * _HEAD), 0, 1)
    sensors, charts = _sensors(everyone, kind, flat, used), []
    for number, (title, row) in enumerate(zip(fields, heights, strict=True)):
        surface = (matrix @ row).reshape(depths.shape).clip(low, top)
        pixels = coloured((_fine(surface) - low) / (top - low), scale)
        pixels[:, :, 3] = 255 * opacity
        last = number == len(fields) - 1
        key = {"color": [low], "cmin": low, "cmax": top, "colorscale": scale, "showscale": last}
        bar = line([np.nan], [np.nan], mode="markers", marker=key, hoverinfo="skip")
        bar |= {"colorbar": f"{quantity} ({unit})"} if last else {}
        ink = {"color": "rgba(40,40,40,0.55)", "width": 0.7}
        contours = line(*_contours(surface, depths, top).T.round(3), line=ink, hoverinfo="skip")
        axes = (NO_AXIS | {"range": [-1.22, 1.22]}, NO_AXIS | {"range": [-1.12, 1.27]})
        chart = Chart(title, [bar, sensors, contours], "", "", *axes, _outline(), colourbar=last)
        chart.images, chart.square = [picture(pixels, _CELLS[[0, -1]], _CELLS[[0, -1]])], True
        charts.append(chart)
    return charts
