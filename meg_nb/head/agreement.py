"""Whether head shape, skull, MRI, grid and sensors can belong to one person in one helmet."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.anatomy.head_shape import surrounds
from meg_nb.head.anatomy.mri import MM
from meg_nb.head.geometry import depth_inside, stored_affine, transform
from meg_nb.support.checks import Array, counted
from meg_nb.support.wording import worded

# How far one part may have to move to fit another, by what that other is. The real, well
# registered sample recording is at 1, 8 and 15 mm.
_LIMITS = {"skull": 0.008, "head shape": 0.011, "landmarks": 0.02}
_ABOVE_EARS = 0.02  # lower down, neither scalp nor brain follows the skull
_SCALP_OVER_SKULL, _SKULL_OVER_BRAIN, _HEAD_RADIUS, _ROUGHNESS = 0.013, 0.003, 0.09, 0.004
_LARGEST_BRAIN = 2.3e-3  # cubic metres; a whole head is larger
_COREGISTER = worded(
    "Check that trans is this person's and this session's, and fit it in mne.gui.coregistration.",
    page="Check that the file under Head to MRI is this person's and this "
    "session's, or fit it again in MNE's coregistration.",
)


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a dataset knows of the head, as points in the head frame. Any part may be empty."""

    head_shape: Array
    landmarks: Array
    own_skull: Array
    skull: Array  # the person's, or else the template's
    scalp: Array  # the template's
    grid: Array
    sensors: Array

    @classmethod
    def of(cls, ds: xr.Dataset) -> "Geometry":
        none, to_mni = np.empty((0, 3)), stored_affine(ds, "head_to_mni")
        shape, marks, own = (
            np.reshape(ds.attrs.get(name, none), (-1, 3))
            for name in ("head_shape", "landmarks", "inner_skull")
        )
        skull = own if len(own) or to_mni is None else template.inner_skull(to_mni)
        scalp = none if to_mni is None else template.scalp(to_mni)
        grid = schema.positions(ds) if "leadfield" in ds else none
        placed = "sensor_position" in ds.variables
        sensors = ds["sensor_position"].transpose("sensor", ...).values if placed else none
        return cls(shape, marks, own, skull, scalp, grid[:: len(grid) // 20_000 + 1], sensors)


def _misfit(
    height: Callable[[Array], Array], points: Array, usual: float, turns: bool = False
) -> float:
    """How far points must move on average to lie at one height, near `usual`, over a surface."""
    from scipy.optimize import least_squares
    from scipy.spatial.transform import Rotation

    centre = points.mean(axis=0)
    # A dome that is raised is much like one that is larger, so the height is held as well.
    holds = np.array([0.3] + [0.02] * 3 + [0.1] * 3 * turns) * np.sqrt(len(points))

    def moved(change: Array) -> Array:
        turn = Rotation.from_rotvec(change[4:] / _HEAD_RADIUS if turns else np.zeros(3))
        return np.asarray(turn.apply(points - centre) + centre + change[1:4])

    def uneven(change: Array) -> Array:
        misses = _ROUGHNESS * np.arcsinh((height(moved(change)) - usual - change[0]) / _ROUGHNESS)
        return np.append(misses, holds * change)

    def slopes(change: Array) -> Array:  # over 4 mm, since the surface is made of steps
        steps = 0.002 * np.eye(len(change))
        return np.asarray(
            np.transpose([uneven(change + d) - uneven(change - d) for d in steps]) / 0.004
        )

    change = least_squares(uneven, np.zeros(len(holds)), slopes, x_scale=0.01, max_nfev=25).x
    return float(np.linalg.norm(moved(change) - points, axis=1).mean())


def _upper(points: Array) -> Array:
    upper = points[points[:, 2] > _ABOVE_EARS]
    return upper[:: len(upper) // 500 + 1]


def skull_doubts(skull: Array, head_shape: Array, landmarks: Array | None) -> list[str]:
    """`skull` came through `trans`; the head shape and the landmarks did not."""
    if surrounds(points := _upper(head_shape)):
        shift = _misfit(lambda moved: -depth_inside(skull, moved), points, _SCALP_OVER_SKULL, True)
        inside = int((depth_inside(skull, points) > 0).sum())
        if shift < _LIMITS["head shape"] and inside < 0.05 * len(points):
            return []
        found = (
            f"The head shape does not lie around this skull: it would have to move by "
            f"{1000 * shift:.0f} mm, and {inside} of its {len(points)} upper points are inside."
        )
    else:
        expected = template.inner_skull(template.fit_template(landmarks, head_shape)[0])
        shift = _misfit(lambda moved: -depth_inside(skull, moved), _upper(expected), 0.0)
        if shift < _LIMITS["landmarks"]:
            return []
        found = f"The skull lies {1000 * shift:.0f} mm from where ears and nose would put it."
    return [f"{found} {_COREGISTER}"]


def _outline(image: Any) -> tuple[Array, Array, Array]:
    """The bright body in an image, filled, at about 3 mm; with its affine and steps in metres."""
    from scipy import ndimage

    strides = np.maximum(np.round(3 / np.linalg.norm(image.affine[:3, :3], axis=0)), 1).astype(int)
    values = np.asarray(image.dataobj).reshape(image.shape[:3])
    values = np.nan_to_num(values[tuple(slice(None, None, stride) for stride in strides)])
    dark, bright = np.percentile(values, [2, 99])
    body, margin = values > dark + 0.15 * (bright - dark), 12
    box = next(iter(ndimage.find_objects(body.astype(int))), (slice(0, 1),) * 3)
    body = np.pad(body[box], margin)
    body = ndimage.binary_closing(body, iterations=2)
    for axis in range(3):  # slice by slice, since the skull's dark layer opens at the neck
        plane = np.expand_dims(ndimage.generate_binary_structure(2, 1), axis)
        body = ndimage.binary_fill_holes(body, plane)
    labels = ndimage.label(ndimage.binary_opening(body))[0]
    body = labels == 1 + np.bincount(labels.ravel(), minlength=2)[1:].argmax()
    to_voxels = np.diag([*strides, 1.0])
    to_voxels[:3, 3] = (np.array([side.start for side in box]) - margin) * strides
    affine = np.linalg.inv(MM) @ image.affine @ to_voxels
    return body, affine, np.linalg.norm(affine[:3, :3], axis=0)


def mri_doubts(
    image: Any,
    head_to_scanner: Array,
    skull: Array | None,
    head_shape: Array,
    landmarks: Array | None,
) -> list[str]:
    """The head or the brain that the image shows, against the best that is known of the head."""
    from scipy import ndimage

    body, affine, steps = _outline(image)
    volume = body.sum() * steps.prod()
    if not 2e-4 < volume < 0.012:
        return [
            "The MRI shows neither a head nor a brain, so its place cannot be checked. Give a T1."
        ]
    outside, inside = (ndimage.distance_transform_edt(part, steps) for part in (~body, body))
    to_index, heights = np.linalg.inv(affine) @ head_to_scanner, outside - inside

    def height(points: Array) -> Array:
        indices = transform(to_index, points).T
        beyond = indices.T - indices.T.clip(0, np.subtract(body.shape, 1))
        within = ndimage.map_coordinates(heights, indices, order=1, mode="nearest")
        return np.asarray(within + np.linalg.norm(beyond * steps, axis=1))

    # Each part, with its usual height over the brain.
    brain_only, scalp = volume < _LARGEST_BRAIN, _SCALP_OVER_SKULL + _SKULL_OVER_BRAIN
    if skull is not None and (brain_only or not surrounds(_upper(head_shape))):
        part, points, usual = "skull", _upper(skull), _SKULL_OVER_BRAIN
    elif surrounds(_upper(head_shape)):
        part, points, usual = "head shape", _upper(head_shape), scalp
    else:
        expected = template.inner_skull(template.fit_template(landmarks, head_shape)[0])
        part, points, usual = "landmarks", _upper(expected), _SKULL_OVER_BRAIN
    shift = _misfit(height, points, usual if brain_only else usual - scalp)
    if shift < _LIMITS[part]:
        return []
    return [
        f"The MRI does not fit the head: it lies about {1000 * shift:.0f} mm from the {part}, so "
        "maps are drawn and exported in the wrong place on it. A cropped image, or the scanner's "
        f"own, needs FreeSurfer's T1.mgz or orig.mgz in its folder. {_COREGISTER}"
    ]


def placement_doubts(parts: Geometry) -> list[str]:
    """For sensors that are in the head frame."""
    doubts, brain = [], parts.skull if len(parts.skull) else parts.grid
    if surrounds(scalp := _upper(parts.head_shape)) and len(grid := _upper(parts.grid)):
        centre = (scalp.min(axis=0) + scalp.max(axis=0)) / 2
        reach = np.linalg.norm(scalp - centre, axis=1)
        nearest = KDTree(scalp).query(grid)[1]
        share = np.mean(np.linalg.norm(grid - centre, axis=1) > reach[nearest] + 0.003)
        if share > 0.03:
            doubts.append(
                f"{share:.0%} of the upper grid lies outside the head shape. {_COREGISTER}"
            )
    if not len(parts.sensors) or not len(brain):
        return doubts
    remedy = "Check the head position, and the frame and unit of the sensors."
    inside = np.zeros(len(parts.sensors), dtype=bool)
    if len(parts.skull):
        inside |= depth_inside(parts.skull, parts.sensors) > 0
    if len(parts.grid):
        inside |= KDTree(parts.grid).query(parts.sensors)[0] < 0.005
    if len(parts.scalp) and surrounds(_upper(parts.head_shape)):
        inside |= (depth_inside(parts.scalp, parts.sensors) > 0.008) & (parts.sensors[:, 2] > 0)
    if inside.any():
        doubts.append(f"The head has {counted(int(inside.sum()), 'sensor')} inside it. {remedy}")
    if len(parts.skull) and (gap := helmet_gaps(parts))[1] > 0.06:
        doubts.append(
            f"The brain lies outside the helmet, or low in it: half of the sensors are over "
            f"{1000 * gap[1]:.0f} mm from it, where 30 to 45 mm is usual. {remedy}"
        )
    return doubts


def helmet_gaps(parts: Geometry) -> tuple[float, float]:
    """The least and the median distance from the sensors to the inner skull."""
    gaps = KDTree(parts.skull).query(parts.sensors)[0]
    return float(gaps.min()), float(np.median(gaps))
