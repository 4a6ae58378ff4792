"""Read what `load` is given about the head: forward solution, transform, BEM and MRI."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF

from meg_nb.head.anatomy import freesurfer, template
from meg_nb.support.checks import Array
from meg_nb.support.file_errors import reading
from meg_nb.support.wording import worded


@dataclass(frozen=True, eq=False)
class HeadInputs:
    forward: Any
    trans: Any
    bem: Any
    mri: Any
    mri_to_scanner: Array
    mri_origin: str  # how `mri_to_scanner` is known
    scanner_to_fsaverage: Array | None
    folders: list[Path]  # where FreeSurfer's `mri` folder of this person may be

    def head_to_mri(self, ctf_to_head: Array | None) -> Array | None:
        if self.trans is None:
            return None
        matrix = np.array(self.trans["trans"], dtype=float)
        matrix = matrix if self.trans["to"] == FIFF.FIFFV_COORD_MRI else np.linalg.inv(matrix)
        if not self.from_ctf_frame:
            return matrix
        if ctf_to_head is None:
            raise ValueError("trans is from the CTF head frame, which this recording does not use.")
        return np.asarray(matrix @ np.linalg.inv(ctf_to_head))

    @property
    def from_ctf_frame(self) -> bool:
        return FIFF.FIFFV_MNE_COORD_CTF_HEAD in (self.trans["from"], self.trans["to"])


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


def read_head_inputs(forward: Any, trans: Any, bem: Any, mri: Any) -> HeadInputs:
    from nibabel.spatialimages import SpatialImage

    if forward is not None and bem is not None:
        raise ValueError(
            worded("Give either forward or bem:", page="Clear either Forward solution or BEM:")
            + " a forward solution is a head model already."
        )
    if isinstance(trans, str) and trans == "fsaverage":
        trans = template.fsaverage_file("trans")
    model_files = [bem, forward]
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
            "An MRI or a BEM "
            + worded(
                "needs trans=..., the head-to-MRI transform from MNE's coregistration.",
                page="needs the transform from MNE's coregistration. Choose it under Head to "
                "MRI, or clear MRI and BEM.",
            )
        )
    if trans is not None:
        _check_trans(trans)
    subject = None if forward is None else forward["src"][0].get("subject_his_id")
    file = mri.get_filename() if isinstance(mri, SpatialImage) else mri
    folders = list(freesurfer.mri_folders(file, model_files, subject))
    if image is None:
        # The registration starts from the scanner's frame, which only the person's image gives.
        talairach = freesurfer.talairach(folders)
        frame = None if talairach is None else freesurfer.conformed_to_scanner(folders)
        if frame is None:
            return HeadInputs(forward, trans, bem, None, np.eye(4), "", None, folders)
        return HeadInputs(forward, trans, bem, None, *frame, talairach, folders)
    if len(image.shape) < 3 or np.prod(image.shape[3:]) > 1:
        raise ValueError(f"mri must be one volume, such as a T1, and not of shape {image.shape}.")
    to_scanner, origin = freesurfer.mri_to_scanner(image, folders)
    talairach = freesurfer.talairach(folders)
    return HeadInputs(forward, trans, bem, image, to_scanner, origin, talairach, folders)


def _check_trans(trans: Any) -> None:
    heads = (FIFF.FIFFV_COORD_HEAD, FIFF.FIFFV_MNE_COORD_CTF_HEAD)
    if {trans["from"], trans["to"]} not in [{head, FIFF.FIFFV_COORD_MRI} for head in heads]:
        raise ValueError("trans must be between the head and the MRI, as in a -trans.fif file.")
    if np.linalg.norm(trans["trans"][:3, 3]) > 0.5:
        raise ValueError(
            worded(
                "trans shifts the head by over half a metre. Give its shift in metres.",
                page="The file under Head to MRI shifts the head by over half a metre. Choose "
                "another.",
            )
        )


def has_surfaces(bem: Any) -> bool:
    return isinstance(bem, list) or (bem is not None and not bem["is_sphere"])
