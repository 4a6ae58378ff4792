"""The fsaverage head that MNE ships, fitted to a person's."""

from functools import cache
from importlib.resources import files
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from meg_nb.head.geometry import transform
from meg_nb.support.checks import Array

# FreeSurfer's published map from fsaverage (MNI305) to MNI152, with its shift in metres.
FSAVERAGE_TO_MNI = np.array(
    [
        [0.9975, -0.0073, 0.0176, -0.0429e-3],
        [0.0146, 1.0009, -0.0024, 1.5496e-3],
        [-0.0130, -0.0093, 0.9971, 1.1840e-3],
        [0, 0, 0, 1],
    ]
)
# What the fit expects before it sees a head: turns in radians, shifts in metres, log scales.
_PRIOR_SPREAD = np.repeat([0.1, 0.01, 0.07], 3)
_SURFACE_ERROR, _LANDMARK_ERROR = 0.003, 0.008
_INDEPENDENT_POINTS = 50


def fsaverage_file(name: str) -> Path:
    return Path(str(files("mne") / "data" / "fsaverage" / f"fsaverage-{name}.fif"))


@cache
def _surface(name: str) -> tuple[Array, Array]:
    import mne

    surface = mne.read_bem_surfaces(fsaverage_file(name), verbose="error")[0]
    return transform(FSAVERAGE_TO_MNI, surface["rr"]), surface["nn"]


@cache
def default_head_to_mni() -> Array:
    import mne

    head_to_fsaverage = mne.read_trans(fsaverage_file("trans"), verbose="error")["trans"]
    return np.asarray(FSAVERAGE_TO_MNI @ head_to_fsaverage)


def inner_skull(head_to_mni: Array) -> Array:
    return transform(np.linalg.inv(head_to_mni), _surface("inner_skull-bem")[0])


def scalp(head_to_mni: Array) -> Array:
    return transform(np.linalg.inv(head_to_mni), _surface("head")[0])


def fit_template(
    landmarks: Array | None,
    head_shape: Array,
    skull: Array | None = None,
    start: Array | None = None,
) -> tuple[Array, str]:
    """The affine from head to MNI coordinates, and what it was fitted to.

    `landmarks` are the left ear, nasion and right ear. Nine parameters (turn, shift and stretch)
    are fitted robustly; a prior holds those that the points say nothing about to `start`.
    """
    import mne
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    start = default_head_to_mni() if start is None else start
    points = head_shape if skull is None else skull
    if not len(points) and landmarks is None:
        return start, "template in its default place"
    points = points[:: len(points) // 1000 + 1]
    vertices, normals = _surface("head" if skull is None else "inner_skull-bem")
    tree = KDTree(vertices)
    marks = mne.io.read_fiducials(fsaverage_file("fiducials"), verbose="error")[0]
    targets = transform(FSAVERAGE_TO_MNI, np.array([mark["r"] for mark in marks]))
    weight = min(_INDEPENDENT_POINTS / max(len(points), 1), 1.0) ** 0.5

    def affine(parameters: Array) -> Array:
        change = np.eye(4)
        turn = Rotation.from_rotvec(parameters[:3]).as_matrix()
        change[:3] = np.column_stack([np.exp(parameters[6:, None]) * turn, parameters[3:6]])
        return np.asarray(change @ start)

    def misfit(parameters: Array) -> Array:
        moved = transform(affine(parameters), points)
        nearest = tree.query(moved)[1]
        heights = ((moved - vertices[nearest]) * normals[nearest]).sum(axis=1) / _SURFACE_ERROR
        parts = [weight * np.arcsinh(heights), parameters / _PRIOR_SPREAD]
        if landmarks is not None:
            parts.append((transform(affine(parameters), landmarks) - targets) / _LANDMARK_ERROR)
        return np.concatenate([part.ravel() for part in parts])

    fitted = least_squares(misfit, np.zeros(9), x_scale=_PRIOR_SPREAD, max_nfev=50).x
    basis = "inner skull" if skull is not None else "head shape" if len(points) else "landmarks"
    return affine(fitted), f"template fitted to the {basis}"
