"""The cortex that maps are drawn on: the person's own, or else the template's."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from meg_nb import schema
from meg_nb.head.anatomy.template import FSAVERAGE_TO_MNI
from meg_nb.head.cache import cached
from meg_nb.head.geometry import stored_affine, transform
from meg_nb.support.checks import Array, warn
from meg_nb.support.file_errors import FileError, reading

_STEP = 0.003  # between the vertices that are kept of a fine surface
_SMOOTHING = 0.016  # how far inflation smooths: folds go, and lobes stay
_NAMES = ("cortex_point", "cortex_inflated", "cortex_depth", "cortex_number")


@dataclass(frozen=True, eq=False)
class Hemisphere:
    points: Array  # in the head frame
    inflated: Array  # in metres, with x to the right, y to the front and z up
    depths: Array  # positive in the sulci
    numbers: Array  # of the vertices, as FreeSurfer and MNE count them
    faces: Array

    def nearest_along(self, seeds: Array) -> tuple[Array, Array]:
        """Each vertex's nearest seed along the surface (-1 if cut off), and how far that is."""
        return _nearest_along(self.points, self.faces, seeds)


def _edges(points: Array, faces: Array) -> Any:
    ends = np.vstack([faces[:, [0, 1]], faces[:, [1, 2]], faces[:, [2, 0]]]).T
    links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(points),) * 2)
    links = (links + links.T).tocoo()
    lengths = np.linalg.norm(points[links.row] - points[links.col], axis=1) + 1e-9
    # SciPy's graph searches take only 32-bit indices.
    return sparse.csr_array((lengths, (np.int32(links.row), np.int32(links.col))), links.shape)


def _nearest_along(points: Array, faces: Array, seeds: Array) -> tuple[Array, Array]:
    distances, _, sources = dijkstra(
        _edges(points, faces), indices=seeds, min_only=True, return_predecessors=True
    )
    places = np.full(len(points) + 1, -1)
    places[seeds] = np.arange(len(seeds))
    return places[np.maximum(sources, -1)], distances


def vertex_normals(points: Array, faces: Array) -> Array:
    """Outwards, whichever way the faces wind."""
    first, second, third = points[faces.T]
    areas = np.cross(second - first, third - first)
    sums = [np.bincount(faces.ravel(), np.repeat(axis, 3), len(points)) for axis in areas.T]
    normals = np.column_stack(sums) * np.sign(((first - points.mean(axis=0)) * areas).sum())
    return np.asarray(normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30))


def _smoothed(points: Array, faces: Array, distance: float) -> Array:
    edges = _edges(points, faces)
    links = (edges > 0).astype(float) + sparse.eye_array(len(points))
    mean = sparse.diags_array(1 / links.sum(axis=1)) @ links
    for _ in range(int(np.ceil(2 * (distance / np.median(edges.data)) ** 2))):
        points = mean @ points
    return points


def _hemisphere(
    points: Array, faces: Array, to_head: Array, inflated: Array | None, needed: Array
) -> Hemisphere:
    """A surface in MRI coordinates, thinned to what a figure needs and the `needed` vertices."""
    spread = np.unique(np.round(points / _STEP).astype(int), axis=0, return_index=True)[1]
    kept = np.arange(len(points))
    if len(points) > 2 * len(spread):
        kept = np.union1d(spread, needed).astype(int)
        # Where three vertices' neighbourhoods meet, they make a face.
        faces = _nearest_along(points, faces, kept)[0][faces]
        faces = faces[(np.diff(np.sort(faces, axis=1), prepend=-1) > 0).all(axis=1)]
    points = points[kept]
    smooth = _smoothed(points, faces, _SMOOTHING)
    depths = ((smooth - points) * vertex_normals(smooth, faces)).sum(axis=1)
    depths -= np.median(depths)
    inflated = smooth if inflated is None else inflated[kept]
    return Hemisphere(transform(to_head, points), inflated, depths, kept, faces)


def _from_folder(folder: Path, side: str) -> tuple[Array, Array, Array | None]:
    from nibabel.freesurfer import read_geometry

    def read(name: str) -> Any:
        with reading(folder / f"{side}.{name}", "a FreeSurfer surface", quiet=False) as path:
            return read_geometry(path)

    points, faces = read("white")
    inflated = read("inflated")[0] / 1000 if (folder / f"{side}.inflated").is_file() else None
    fits = inflated is not None and len(inflated) == len(points)
    return points / 1000, faces.astype(int), inflated if fits else None


def cortex_coords(
    forward: Any, mri_folders: Iterable[Path], to_mri: Array | None
) -> dict[str, Any]:
    """The person's cortex for a dataset to keep, from a forward solution or FreeSurfer's `surf`."""
    from mne.io.constants import FIFF

    spaces = [] if forward is None else [s for s in forward["src"] if s["type"] == "surf"]
    found = (folder.parent / "surf" for folder in mri_folders)
    folder = next((f for f in found if all((f / f"{s}h.white").is_file() for s in "lr")), None)
    try:
        surfaces = [] if folder is None else [_from_folder(folder, side) for side in ("lh", "rh")]
    except FileError as error:
        warn(f"The person's FreeSurfer surfaces are left out of the figures. {error}")
        surfaces = []
    needed, to_head = [np.empty(0, int)] * 2, None if to_mri is None else np.linalg.inv(to_mri)
    if len(spaces) == 2 and all(np.size(space["tris"]) > 1 for space in spaces):
        needed, to_head = [space["vertno"] for space in spaces], forward["mri_head_t"]["trans"]
        if [len(surface[0]) for surface in surfaces] != [space["np"] for space in spaces]:
            in_head = spaces[0]["coord_frame"] == FIFF.FIFFV_COORD_HEAD
            back = np.linalg.inv(to_head) if in_head else np.eye(4)
            surfaces = [(transform(back, s["rr"]), s["tris"], None) for s in spaces]
    if not surfaces or to_head is None:
        return {}
    left, right = (
        _hemisphere(points, faces, to_head, inflated, vertices)
        for (points, faces, inflated), vertices in zip(surfaces, needed, strict=True)
    )

    def both(name: str, kind: type) -> Array:
        return np.concatenate([getattr(left, name), getattr(right, name)]).astype(kind)

    faces = np.vstack([left.faces, right.faces + len(left.points)]).astype(np.int32)
    return {
        "cortex_point": (("cortex_vertex", "cortex_axis"), both("points", np.float32)),
        "cortex_inflated": (("cortex_vertex", "cortex_axis"), both("inflated", np.float32)),
        "cortex_depth": ("cortex_vertex", both("depths", np.float32)),
        "cortex_number": ("cortex_vertex", both("numbers", np.int32)),
        "cortex_corner": (("cortex_face", "cortex_axis"), faces, {"n_left": len(left.points)}),
    }


@cache
def _fsaverage() -> dict[str, Array]:
    """nilearn's fsaverage5, in MNI metres."""

    def compute() -> dict[str, Array]:
        from nilearn.datasets import load_fsaverage, load_fsaverage_data

        meshes, depths = load_fsaverage("fsaverage5"), load_fsaverage_data("fsaverage5").data
        arrays: dict[str, Array] = {}
        for side in ("left", "right"):
            white, pial, inflated = (
                meshes[name].parts[side] for name in ("white_matter", "pial", "inflated")
            )
            middle = (white.coordinates + pial.coordinates) / 2000
            arrays |= {
                f"{side}_points": transform(FSAVERAGE_TO_MNI, middle),
                f"{side}_inflated": inflated.coordinates / 1000,
                f"{side}_depths": depths.parts[side] / 100,
                f"{side}_faces": white.faces.astype(int),
            }
        return arrays

    return cached("fsaverage", [], compute)


def hemispheres(ds: xr.Dataset) -> tuple[list[Hemisphere], str]:
    """The left and the right, with a caption that says whose; none without a human head."""
    if "cortex_corner" in ds.variables:
        faces, split = schema.values(ds, "cortex_corner"), ds["cortex_corner"].attrs["n_left"]
        points, inflated, depths, numbers = (schema.values(ds, name) for name in _NAMES)
        is_left = faces[:, 0] < split
        parts = ((slice(split), faces[is_left]), (slice(split, None), faces[~is_left] - split))
        own = [Hemisphere(points[s], inflated[s], depths[s], numbers[s], f) for s, f in parts]
        return own, "Template cortex" if ds.attrs.get("subject") == "fsaverage" else "Own cortex"
    to_mni = stored_affine(ds, "head_to_mni")
    if to_mni is None:
        return [], "No anatomy"
    sides = []
    for side in ("left", "right"):
        points, inflated, depths, faces = (
            _fsaverage()[f"{side}_{name}"] for name in ("points", "inflated", "depths", "faces")
        )
        points = transform(np.linalg.inv(to_mni), points)
        sides.append(Hemisphere(points, inflated, depths, np.arange(len(points)), faces))
    return sides, "Template cortex" + " (approximate)" * (ds.attrs.get("space") != "mni")
