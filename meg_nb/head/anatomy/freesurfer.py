"""What a FreeSurfer subject's folder says about the MRI's frame."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from meg_nb.head.geometry import transform
from meg_nb.support.checks import Array
from meg_nb.support.file_errors import reading

# All on the grid that FreeSurfer conformed the scan to, whose centre is the origin of its surfaces.
_CONFORMED = ("orig.mgz", "T1.mgz", "nu.mgz", "brainmask.mgz", "brain.mgz")


def mri_folders(mri: Any, models: list[Any], subject: str | None) -> Iterator[Path]:
    """Where the subject's `mri` folder may be, given the image, and the BEM's or forward's file."""
    for given in (mri, *models):
        if isinstance(given, str | os.PathLike):
            folder = Path(given).expanduser().absolute().parent
            if given is mri:
                yield folder
            if folder.parent.name == "mri":  # as for mri/orig/001.mgz
                yield folder.parent
            yield (folder.parent if folder.name == "bem" else folder) / "mri"
    if subject:
        import mne

        if subjects := mne.get_config("SUBJECTS_DIR"):
            yield Path(subjects).expanduser() / subject / "mri"


def is_conformed(image: Any) -> bool:
    axes = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, 0])
    cubic = len(set(image.shape[:3])) == 1
    return cubic and np.allclose(axes, [[-1, 0, 0], [0, 0, 1], [0, -1, 0]], atol=1e-3)


def centre_shift(image: Any) -> Array:
    """From coordinates about an image's centre to its scanner's, in metres."""
    shift = np.eye(4)
    shift[:3, 3] = transform(image.affine, np.array(image.shape[:3]) / 2) / 1000
    return shift


def conformed_to_scanner(folders: list[Path]) -> tuple[Array, str] | None:
    """As `mri_to_scanner`, if FreeSurfer's own image is there to tell."""
    import nibabel

    for path in (folder / name for folder in folders for name in _CONFORMED):
        if path.is_file():
            with reading(path, "an MRI image"):
                conformed = nibabel.load(path)
            if is_conformed(conformed):
                return centre_shift(conformed), f"from FreeSurfer's {path.name}"
    return None


def mri_to_scanner(image: Any, folders: list[Path]) -> tuple[Array, str]:
    """From FreeSurfer's surface RAS, which MNE calls MRI coordinates, and how that is known."""
    if found := conformed_to_scanner(folders):
        return found
    known = "as FreeSurfer conformed it" if is_conformed(image) else "assumed to be at its centre"
    return centre_shift(image), known


def talairach(folders: list[Path]) -> Array | None:
    """FreeSurfer's registration, from the scanner's coordinates to fsaverage's."""
    for path in (folder / "transforms" / "talairach.xfm" for folder in folders):
        if path.is_file():
            with reading(path, "an MNI transform"):
                text = re.split(r"Linear_Transform\s*=", path.read_text())[1].split(";")[0]
                rows = np.array(text.split(), dtype=float).reshape(3, 4) * [1, 1, 1, 1e-3]
            return np.vstack([rows, [0, 0, 0, 1]])
    return None
