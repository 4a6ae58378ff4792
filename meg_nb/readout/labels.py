"""The voxels of regions: by an atlas's names, MNE's labels or FreeSurfer's annotations."""

import os
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.anatomy.atlas import voxels_in
from meg_nb.head.anatomy.cortex import hemispheres
from meg_nb.head.anatomy.template import FSAVERAGE_TO_MNI
from meg_nb.head.geometry import stored_affine, transform, voxel_spacing
from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.file_errors import reading

_SIDES = ("lh", "rh")
_FSAVERAGE_SIZES = (10242, 40962, 163842)  # each mesh begins with the vertices of the coarser
_NO_REGION = ("unknown", "???", "medial_wall")


def _listed(given: Any) -> list[Any]:
    several = isinstance(given, list | tuple) or (np.ndim(given) == 1 and hasattr(given, "dtype"))
    return list(given) if several else [given]


def _is_annotation(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and str(given).endswith(".annot")


def are_regions(at: Any) -> bool:
    given = list(at) if isinstance(at, list | tuple) else _listed(at)
    return bool(given) and all(
        isinstance(one, str | os.PathLike) or hasattr(one, "hemi") for one in given
    )


def region_voxels(ds: xr.Dataset, at: Any, atlas: Any = None) -> list[tuple[str, Array]]:
    """Each region's name, and its voxels' positions in `ds`."""
    return [region for one in _listed(at) for region in _regions(ds, one, atlas)]


def _regions(ds: xr.Dataset, given: Any, atlas: Any) -> Iterator[tuple[str, Array]]:
    if _is_annotation(given):
        found = {label.name: _label_voxels(ds, label) for label in _read_annotation(given)}
        empty = [name for name, voxels in found.items() if not len(voxels)]
        if len(empty) == len(found):
            raise ValueError(f"No voxel lies in a region of {given}. Is it this person's?")
        if empty:
            warn(f"No voxel lies in {listing(empty)}, so they are left out.")
        yield from ((name, voxels) for name, voxels in found.items() if len(voxels))
        return
    files = list(atlas) if isinstance(atlas, list | tuple) else [atlas]
    if not hasattr(given, "hemi") and all(map(_is_annotation, files)):
        labels = {label.name: label for file in files for label in _read_annotation(file)}
        if given not in labels:
            close = get_close_matches(str(given), labels, 4, 0)
            raise ValueError(f"There is no {given!r}. The nearest names are {listing(close)}.")
        given = labels[given]
    if not hasattr(given, "hemi"):
        yield str(given).strip(), voxels_in(ds, str(given), atlas)
    elif len(voxels := _label_voxels(ds, given)):
        yield given.name or "label", voxels
    else:
        raise ValueError(f"No voxel lies in the label {given.name!r}. Is it this person's?")


def _read_annotation(file: Any) -> list[Any]:
    """As MNE's labels, with their places if FreeSurfer's `surf` folder lies beside the file's."""
    import mne
    from nibabel.freesurfer import read_annot, read_geometry

    path = Path(file).expanduser().absolute()
    side, folder = path.name[:2], path.parent.parent
    if side not in _SIDES:
        raise ValueError(f"{path.name} must begin with lh or rh, which tells its hemisphere.")
    with reading(path, "a FreeSurfer annotation"):
        numbers, _, names = read_annot(path)
    points = np.zeros((len(numbers), 3))
    if (surface := folder / "surf" / f"{side}.white").is_file():
        with reading(surface, "a FreeSurfer surface"):
            points = read_geometry(surface)[0] / 1000
        if len(points) != len(numbers):
            raise ValueError(f"{path.name} has other vertices than {surface}. Are both one's own?")
    subject = "fsaverage" if len(numbers) in _FSAVERAGE_SIZES else None
    members = {name.decode(): np.flatnonzero(numbers == n) for n, name in enumerate(names)}
    return [
        mne.Label(vertices, points[vertices], hemi=side, name=f"{name}-{side}", subject=subject)
        for name, vertices in members.items()
        if len(vertices) and name.lower() not in _NO_REGION
    ]


def _label_voxels(ds: xr.Dataset, label: Any) -> Array:
    if label.hemi == "both":
        return np.union1d(_label_voxels(ds, label.lh), _label_voxels(ds, label.rh))
    subject, side = ds.attrs.get("subject"), _SIDES.index(label.hemi)
    is_template = str(label.subject).startswith("fsaverage")
    is_own = label.subject in (None, subject) or (subject is None and not is_template)
    if not is_own and not is_template:
        raise ValueError(
            f"The label {label.name!r} is of {label.subject!r}, and the head model of {subject!r}. "
            "Use this person's labels, or fsaverage's."
        )
    if is_own and ds.attrs.get("source_space") in ("surface", "mixed"):
        on_side = schema.values(ds, "vertex_space") == side
        return np.flatnonzero(on_side & np.isin(schema.values(ds, "vertex"), label.vertices))
    points = _label_points(ds, label, side, is_template and not is_own)
    distances, voxels = KDTree(schema.positions(ds)).query(points)
    return np.unique(voxels[distances <= voxel_spacing(ds)])


def _label_points(ds: xr.Dataset, label: Any, side: int, is_template: bool) -> Array:
    """In the head frame."""
    if not label.pos.any():
        head = ds.drop_vars("cortex_corner", errors="ignore") if is_template else ds
        if (is_template or "cortex_corner" in ds.variables) and (sides := hemispheres(head)[0]):
            return np.asarray(sides[side].points[np.isin(sides[side].numbers, label.vertices)])
        raise ValueError(
            f"The places of the vertices of {label.name!r} are unknown. Read it with "
            "mne.read_labels_from_annot, or keep the annotation in its FreeSurfer folder."
        )
    from_head = stored_affine(ds, "head_to_mni" if is_template else "head_to_mri")
    if from_head is None:
        raise ValueError(
            f"The label {label.name!r} is in an MRI that these voxels are not tied to. Load the "
            "recording with trans=..., or use a label whose subject is 'fsaverage'."
        )
    points = transform(FSAVERAGE_TO_MNI, label.pos) if is_template else label.pos
    return transform(np.linalg.inv(from_head), points)
