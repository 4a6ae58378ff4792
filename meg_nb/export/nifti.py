"""Maps as NIfTI images."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.export.frames import Frames
from meg_nb.head.anatomy.mri import MM
from meg_nb.head.geometry import check_spacing, stored_affine, transform, voxel_spacing
from meg_nb.support.checks import Array, check_choice, either
from meg_nb.support.files import PathLike, replacing
from meg_nb.support.memory import check_memory

# The first and last voxel of the MNI152 images of FSL and SPM, in metres.
_MNI_BOX = np.array([[-0.090, -0.126, -0.072], [0.090, 0.090, 0.108]])
_STEP_OVER_TIME = 0.004
_MNI_STEPS = (0.002, 0.001, 0.0005)


def to_nifti(
    result: xr.Dataset,
    path: PathLike | None = None,
    *,
    space: str = "mni",
    variable: str = "activity",
    resolution: float | None = None,
    spacing: float | None = None,
) -> Any:
    """A map as a NIfTI image, for nilearn, FSLeyes and the like.

    Parameters
    ----------
    result
        Any map. One over time gives a 4-D image, with its first time as `toffset`.
    path
        Also write it here (`.nii` or `.nii.gz`).
    space
        "mni", or "mri" for the scanner coordinates of the MRI that was given to `load`.
    variable
        The map to export, such as "adjusted".
    resolution, spacing
        In metres, under either name. In MNI space, the image is on the standard MNI152 grid: by
        default that of 2 mm, or a finer one for a map under 4 mm, and 4 mm for a map over time.
        Each cell has its nearest voxel's value. In the MRI's space, the default keeps the map's
        own grid, with a tilted affine.

    Returns
    -------
    nibabel.Nifti1Image
        Zero outside the brain; for p values, one.
    """
    import nibabel

    frames, points = Frames.of(result, variable), schema.positions(result)
    if spacing is not None:
        resolution = either("resolution", resolution, "spacing", spacing)
    to_space = _head_to(result, check_choice("space", space, ("mni", "mri")))
    step, values, outside = voxel_spacing(result), frames.values, frames.outside
    rigid = np.allclose(to_space[:3, :3] @ to_space[:3, :3].T, np.eye(3), atol=1e-5)
    if space == "mri" and resolution is None and rigid and _is_lattice(points, step):
        indices = np.round((points - points.min(axis=0)) / step).astype(int) + 1
        volume = np.full((*indices.max(axis=0) + 2, values.shape[1]), outside, dtype=np.float32)
        volume[tuple(indices.T)] = values
        affine = to_space @ _lattice_affine(points.min(axis=0) - step, step)
    else:
        usual = next((one for one in _MNI_STEPS if one <= 0.5001 * step), _MNI_STEPS[-1])
        usual = min(_STEP_OVER_TIME, step) if frames.moves else usual
        fine = check_spacing(usual if resolution is None else resolution)
        placed = transform(to_space, points)
        around = np.array([placed.min(axis=0) - step, placed.max(axis=0) + step])
        box = _MNI_BOX if space == "mni" else around
        volume, affine = _resampled(points, values, step, to_space, fine, box, outside)
    image = nibabel.Nifti1Image(volume if frames.moves else volume[..., 0], MM @ affine)
    for set_form in (image.set_sform, image.set_qform):  # ITK trusts the qform, FSL the sform
        set_form(MM @ affine, "mni" if space == "mni" else "scanner")
    image.header.set_xyzt_units("mm", "sec" if frames.moves else None)
    if frames.moves:
        image.header["pixdim"][4], image.header["toffset"] = frames.step, frames.start
    if path is not None:
        if not str(path).endswith((".nii", ".nii.gz")):
            raise ValueError(f"{path} must end in .nii or .nii.gz.")
        with replacing(path) as scratch:
            nibabel.save(image, scratch)
    return image


def _head_to(result: xr.Dataset, space: str) -> Array:
    if space == "mni":
        if (to_mni := stored_affine(result, "head_to_mni")) is None:
            raise ValueError("This map is not in a human head, so it has no MNI coordinates.")
        return to_mni
    to_mri = stored_affine(result, "head_to_mri")
    to_scanner = stored_affine(result, "mri_to_scanner")
    if to_mri is None or to_scanner is None:
        raise ValueError("space='mri' needs the person's MRI. Load with mri=... and trans=...")
    return np.asarray(to_scanner @ to_mri)


def _lattice_affine(corner: Array, step: float) -> Array:
    affine = np.diag([step, step, step, 1.0])
    affine[:3, 3] = corner
    return affine


def _resampled(
    points: Array,
    values: Array,
    step: float,
    to_space: Array,
    fine: float,
    box: Array,
    outside: float,
) -> tuple[Array, Array]:
    """Nearest values on a lattice that fills `box`, and goes on where the map lies beyond it."""
    placed = transform(to_space, points)
    low, high = (placed.min(axis=0) - box[0]) / fine, (placed.max(axis=0) - box[0]) / fine
    low, high = np.floor(low).astype(int), np.ceil(high).astype(int)
    first = np.minimum(low, 0)
    shape = np.maximum(high, np.round((box[1] - box[0]) / fine).astype(int)) - first + 1
    n_frames, corner = values.shape[1], box[0] + fine * first
    check_memory(12 * float(shape.prod()) * n_frames, "This image", "Use a coarser resolution.")
    volume = np.full((*shape, n_frames), outside, dtype=np.float32)
    # A lattice's voxels are cubes; other points reach as far as their neighbours.
    norm, reach = (np.inf, 0.5001 * step) if _is_lattice(points, step) else (2, step)
    tree, to_head = KDTree(points), np.linalg.inv(to_space)
    padded = np.vstack([values, np.full(n_frames, outside)])
    margin = int(step / fine) + 1
    low, high = np.maximum(low - first - margin, 0), np.minimum(high - first + margin + 1, shape)
    for plane in range(low[0], high[0]):
        cells = np.moveaxis(np.mgrid[plane : plane + 1, low[1] : high[1], low[2] : high[2]], 0, -1)
        nearest = tree.query(transform(to_head, corner + fine * cells[0]), 1, 0, norm, reach)[1]
        volume[plane, low[1] : high[1], low[2] : high[2]] = padded[nearest]
    peak = np.abs(values - outside).max(axis=1).argmax()  # must never be missed
    volume[tuple(np.round((placed[peak] - corner) / fine).astype(int))] = values[peak]
    return volume, _lattice_affine(corner, fine)


def _is_lattice(points: Array, step: float) -> bool:
    steps = (points - points.min(axis=0)) / step
    return bool(np.abs(steps - steps.round()).max() < 0.01)
