"""Read what `load` is given about the head: forward solution, transform, BEM and MRI."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from meg_nb.head import template
from meg_nb.support.checks import Array
from meg_nb.support.file_errors import reading


@dataclass(frozen=True, eq=False)
class HeadInputs:
    forward: Any
    head_to_mri: Array | None
    bem: Any
    mri: Any
    scanner_to_fsaverage: Array | None


def _read(value: Any, what: str, reader: Any, kinds: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        with reading(value, what) as path:
            return reader(path)
    if value is not None and not isinstance(value, kinds):
        raise TypeError(f"Expected a path or {what}, not {type(value).__name__}.")
    return value


def _read_bem(path: Path) -> Any:
    try:
        return mne.read_bem_solution(path)
    except (RuntimeError, ValueError):  # surfaces without a solution
        return mne.read_bem_surfaces(path)


def _read_mri(path: Path) -> Any:
    import nibabel

    image: Any = nibabel.load(path)
    return nibabel.Nifti1Image(np.asarray(image.dataobj, dtype=np.float32), image.affine)


def _talairach(mri: Any) -> Array | None:
    """FreeSurfer's registration, if it lies in its usual place beside the MRI."""
    if not isinstance(mri, str | os.PathLike):
        return None
    path = Path(mri).expanduser().parent / "transforms" / "talairach.xfm"
    if not path.is_file():
        return None
    with reading(path, "an MNI transform"):
        numbers = re.split(r"Linear_Transform\s*=", path.read_text())[1].split(";")[0].split()
        rows = np.array(numbers, dtype=float).reshape(3, 4) * [1, 1, 1, 1e-3]
    return np.vstack([rows, [0, 0, 0, 1]])


def read_head_inputs(forward: Any, trans: Any, bem: Any, mri: Any) -> HeadInputs:
    from nibabel.spatialimages import SpatialImage

    if forward is not None and bem is not None:
        raise ValueError("Give either forward or bem: a forward solution is a head model already.")
    if isinstance(trans, str) and trans == "fsaverage":
        trans = template.fsaverage_file("trans")
    forward = _read(forward, "an MNE forward solution", mne.read_forward_solution, mne.Forward)
    trans = _read(trans, "a head-to-MRI transform", mne.read_trans, mne.transforms.Transform)
    bem = _read(bem, "an MNE BEM", _read_bem, (mne.bem.ConductorModel, list))
    image = _read(mri, "an MRI image", _read_mri, SpatialImage)
    if trans is None and forward is not None:
        trans = forward["mri_head_t"]
        if np.allclose(trans["trans"], np.eye(4)):  # MNE's mark for a model made without an MRI
            trans = None
    if trans is None and (image is not None or has_surfaces(bem)):
        raise ValueError(
            "An MRI or a BEM needs trans=..., the head-to-MRI transform from MNE's coregistration."
        )
    return HeadInputs(forward, _head_to_mri(trans), bem, image, _talairach(mri))


def _head_to_mri(trans: Any) -> Array | None:
    if trans is None:
        return None
    wanted = mne.transforms.Transform("head", "mri")
    if {trans["from"], trans["to"]} != {wanted["from"], wanted["to"]}:
        raise ValueError("trans must be between the head and the MRI, as in a -trans.fif file.")
    matrix = np.array(trans["trans"], dtype=float)
    if np.linalg.norm(matrix[:3, 3]) > 0.5:
        raise ValueError("trans shifts the head by over half a metre. Give its shift in metres.")
    return matrix if trans["from"] == wanted["from"] else np.linalg.inv(matrix)


def has_surfaces(bem: Any) -> bool:
    return isinstance(bem, list) or (bem is not None and not bem["is_sphere"])
