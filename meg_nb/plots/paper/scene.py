"""A 3-D figure as a flat one, seen from its camera."""

import numpy as np
from scipy.spatial import ConvexHull

from meg_nb.head.anatomy.cortex import vertex_normals
from meg_nb.head.geometry import unit
from meg_nb.plots.paper.styles import numbers
from meg_nb.plots.pictures import picture, rgba
from meg_nb.plots.raster import rasterise
from meg_nb.plots.style import Spec
from meg_nb.support.checks import Array

_PIXELS = 1000


def _mesh(trace: Spec, points: Array) -> Spec:
    given = [trace[corner] for corner in "ijk" if corner in trace]
    faces = np.column_stack(given).astype(int) if given else ConvexHull(points).simplices
    low, size = points.min(axis=0), float(np.ptp(points[:, :2], axis=0).max())
    covered, vertices, weights = rasterise((points - low) * _PIXELS / size, faces, (_PIXELS,) * 2)
    facing = np.abs(vertex_normals(points, faces)[:, 2]) if given else np.ones(len(points))
    light = 0.35 + 0.65 * (facing[vertices] * weights).sum(axis=1, keepdims=True)
    pixels = np.zeros((_PIXELS**2, 4), np.uint8)
    pixels[covered, :3] = 255 * light * rgba(trace.get("color", "grey"))[:3]
    pixels[covered, 3] = 255 * min(3 * trace.get("opacity", 1), 1)  # a ray meets several folds
    rows = pixels.reshape(_PIXELS, _PIXELS, 4)[::-1]
    return picture(rows, [low[0], low[0] + size], [low[1], low[1] + size])


def flattened(data: list[Spec], layout: Spec) -> tuple[list[Spec], Spec]:
    scene = layout.get("scene", {})
    camera = scene.get("camera", {})
    eye = unit(np.array([camera.get("eye", {}).get(axis, 1.25) for axis in "xyz"], dtype=float))
    across = np.cross([0, 1e-6, 1], eye)
    frame = np.array([unit(across), np.cross(eye, unit(across)), eye])
    flat, images, everything = [], [], []
    for trace in data:
        points = np.column_stack([numbers(trace.get(axis)) for axis in "xyz"]) @ frame.T
        everything.append(points)
        if trace["type"] == "mesh3d":
            images.append(_mesh(trace, points))
            continue
        marker, stroke = dict(trace.get("marker", {})), trace.get("line", {})
        if np.ndim(marker.get("color", "")):  # the largest values last, where nothing hides them
            order = np.argsort(np.abs(marker["color"]))
            points, marker["color"] = points[order], numbers(marker["color"])[order]
        marker["size"] = 2 * marker.get("size", 4)
        looks = {"marker": marker, "line": stroke | {"width": stroke.get("width", 2) / 2.5}}
        flat.append(trace | {"type": "scatter", "x": points[:, 0], "y": points[:, 1]} | looks)
    seen = np.vstack(everything)
    low, high = np.nanmin(seen, axis=0) - 8, np.nanmax(seen, axis=0) + 8
    axes = {
        f"{name}axis": {"visible": False, "range": [low[i], high[i]], "scaleanchor": "x" * i}
        | {"domain": scene.get("domain", {}).get(name, [0, 1])}
        for i, name in enumerate("xy")
    }
    return flat, layout | axes | {"images": images}
