"""Our grids as MNE's volume source spaces, which number the cells of a box within an MRI."""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from meg_nb import schema
from meg_nb.head.anatomy.template import FSAVERAGE_TO_MNI
from meg_nb.head.geometry import stored_affine, transform, voxel_spacing
from meg_nb.support.checks import Array

# FreeSurfer conforms every scan to this size, with these axes, in metres about its centre.
_MRI_SIZE = 256
_MRI_AFFINE = np.array([[-1, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1000]]) / 1000


@dataclass(frozen=True, eq=False)
class Box:
    shape: Array
    to_head: Array  # from a cell's indices
    vertices: Array  # each voxel's cell, with the first index running fastest

    @classmethod
    def around(cls, result: xr.Dataset) -> "Box | None":
        """None unless the voxels lie on a lattice. Its axes keep their order, if any can."""
        points, step = schema.positions(result), voxel_spacing(result)
        corner = points.min(axis=0) - step
        steps = (points - corner) / step
        cells = steps.round().astype(int)
        if np.abs(steps - cells).max() > 0.01 or len(np.unique(cells, axis=0)) < len(cells):
            return None
        boxes = []
        for axes in map(list, permutations(range(3))):
            shape, to_head = cells.max(axis=0)[axes] + 2, np.eye(4)
            to_head[:3] = np.column_stack([step * np.eye(3)[:, axes], corner])
            boxes.append(cls(shape, to_head, np.ravel_multi_index(cells.T[axes], shape, order="F")))
        return next((box for box in boxes if (np.diff(box.vertices) > 0).all()), boxes[0])


def subject_of(result: xr.Dataset) -> str | None:
    """Without an MRI of its own, a head is that of the template that was fitted to it."""
    is_template = "head_to_mri" not in result.attrs and "head_to_mni" in result.attrs
    return result.attrs.get("subject", "fsaverage" if is_template else None)


def volume_space(result: xr.Dataset, box: Box) -> Any:
    import mne
    from mne.io.constants import FIFF
    from mne.transforms import Transform

    to_mri, to_mni = stored_affine(result, "head_to_mri"), stored_affine(result, "head_to_mni")
    is_own = to_mri is not None
    if to_mri is None:
        to_mri = np.eye(4) if to_mni is None else np.linalg.inv(FSAVERAGE_TO_MNI) @ to_mni
    to_scanner = stored_affine(result, "mri_to_scanner") if is_own else None
    cells = np.column_stack(np.unravel_index(np.arange(box.shape.prod()), box.shape, order="F"))
    points = transform(box.to_head, cells)
    points[box.vertices] = schema.positions(result)
    places = {"rr": transform(to_mri, points) if is_own else points, "nn": 0 * points + [0, 0, 1]}
    spaces = mne.setup_volume_source_space(pos=places, verbose="error")
    in_use = np.isin(np.arange(len(points)), box.vertices)
    spaces[0].update(
        type="vol",
        inuse=in_use.astype(int),
        vertno=np.flatnonzero(in_use),
        nuse=len(box.vertices),
        shape=tuple(box.shape.tolist()),
        coord_frame=FIFF.FIFFV_COORD_MRI if is_own else FIFF.FIFFV_COORD_HEAD,
        subject_his_id=subject_of(result),
        src_mri_t=Transform("mri_voxel", "mri", to_mri @ box.to_head),
        vox_mri_t=Transform("mri_voxel", "mri", _MRI_AFFINE.copy()),
        mri_ras_t=Transform("mri", "ras", np.eye(4) if to_scanner is None else to_scanner),
        mri_volume_name="T1.mgz",
        interpolator=_nearest_cells(box, np.linalg.inv(to_mri @ box.to_head) @ _MRI_AFFINE),
        **dict.fromkeys(("mri_width", "mri_height", "mri_depth"), _MRI_SIZE),
    )
    return spaces


def _nearest_cells(box: Box, from_mri: Array) -> sparse.csr_array:
    """The matrix that gives each voxel of the MRI the value of the cell that it lies in."""
    numbers = np.full(box.shape.prod(), -1, np.int32)
    numbers[box.vertices] = box.vertices
    numbers = numbers.reshape(box.shape, order="F")
    turned = from_mri[:3, 2::-1]  # so that the MRI's first index runs fastest
    cells = ndimage.affine_transform(
        numbers, turned, from_mri[:3, 3], (_MRI_SIZE,) * 3, order=0, cval=-1
    ).ravel()
    inside, starts = cells >= 0, np.zeros(len(cells) + 1, np.int32)
    np.cumsum(inside, out=starts[1:])
    return sparse.csr_array(
        (np.ones(starts[-1], np.float32), cells[inside], starts), (len(cells), numbers.size)
    )
