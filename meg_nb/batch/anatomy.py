"""A person's own MRI, coregistration and BEM, where a BIDS tree has them."""

import glob
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from meg_nb.head.anatomy import freesurfer
from meg_nb.head.geometry import transform
from meg_nb.io.bids.names import entities
from meg_nb.io.readers.formats import read_recordings
from meg_nb.support.checks import Array, collecting_warnings, listing, warn
from meg_nb.support.file_errors import reading

_LANDMARKS = (("lpa",), ("nas", "nasion"), ("rpa",))
_WORST_FIT = 0.012  # metres, between the MRI's landmarks and the recording's
_BEM_POINTS = 2562  # of an icosahedron divided four times
_MATCHED = ("sub", "ses", "task", "run")


def _roots(recording: Path) -> list[Path]:
    """The tree of a recording, and if that is a derivative, the study around it."""
    inner = next((one.parent for one in recording.parents[1:3] if one.name[:4] == "sub-"), None)
    if inner is None or not recording.name.startswith("sub-"):
        return []
    return [inner, *(one.parent for one in (inner, inner.parent) if one.name == "derivatives")]


def _found(folders: Iterable[Path], *patterns: str) -> list[Path]:
    places = list(folders)
    matches = (sorted(folder.glob(pattern)) for pattern in patterns for folder in places)
    return list(dict.fromkeys(path for some in matches for path in some if path.name[0] != "."))


def _best(files: list[Path], own: dict[str, str], strict: bool = True) -> list[Path]:
    """Those whose names agree most with the recording's; if `strict`, none that disagrees."""

    def agreement(file: Path) -> list[int]:
        named = entities(file.with_name(file.name.replace("-trans.", "_trans.")))
        named |= dict(part.split("-", 1) for part in file.parts[-3:-1] if part[:4] == "ses-")
        return [2 * (named[k] == own[k]) - 1 if k in named and k in own else 0 for k in _MATCHED]

    files = [file for file in files if not strict or min(agreement(file)[1:]) >= 0]
    return [file for file in files if agreement(file) == max(map(agreement, files))]


@dataclass(frozen=True)
class Anatomy:
    recording: Path
    transforms: list[Path]
    scans: list[Path]  # T1-weighted, the likeliest first
    conformed: Path | None  # FreeSurfer's
    bem: Path | None

    @classmethod
    def of(cls, recording: Path) -> "Anatomy | None":
        """None outside a BIDS tree."""
        if not (roots := _roots(recording)):
            return None
        own = entities(recording)
        name = f"sub-{own['sub']}"
        names = [f"{name}_ses-{own.get('ses')}"] * ("ses" in own) + [name, own["sub"]]
        homes = _found(roots, "derivatives/freesurfer*/subjects", "derivatives/freesurfer*")
        subject = [home / one for one in names for home in homes if (home / one).is_dir()][:1]
        name = glob.escape(name)
        folders = [*_found(roots, name, f"derivatives/*/{name}"), *subject]
        transforms = _found(folders, "**/*trans.fif")
        transforms += _found(roots, f"derivatives/*/{name}[-_]*trans.fif")
        scans = _found(roots, *(f"{name}/**/anat/*_T1w.nii{end}" for end in ("", ".gz")))
        bems = _found(folders, "**/*bem-sol.fif", "**/*bem.fif")
        # MEG needs only the inner skull, and a solution of three layers has hundreds of megabytes.
        bems = sorted(bems, key=lambda file: file.lstat().st_size)
        return cls(
            recording,
            _best(list(dict.fromkeys(transforms)), own),
            list(dict.fromkeys(_best(scans, own, strict=False) + scans)),
            next(iter(_found(subject, "mri/T1.mgz", "mri/orig.mgz")), None),
            next(iter(bems + _found(subject, "bem/inner_skull.surf")), None),
        )

    @property
    def files(self) -> list[Path]:
        """All that may be read. A scan without a sidecar cannot be placed by itself."""
        if not self.transforms and not any(_sidecar(scan).exists() for scan in self.scans):
            return []
        return [*self.transforms, *self.scans, *filter(None, [self.conformed, self.bem])]

    def loaded(self, load: Callable[..., xr.Dataset]) -> tuple[xr.Dataset, str]:
        """The recording with as much of its anatomy as can be used, and an account of that."""
        mri = self.conformed or next(iter(self.scans), None)
        if mri is None and self.bem is None:
            return load(), "The template stood in: the tree has no T1w image or BEM of this person."
        faults = []
        for bem in dict.fromkeys([self.bem, None] if mri else [self.bem]):
            try:
                with collecting_warnings() as warned:
                    trans, basis = self._trans()
                    ds = load(mri=mri, trans=trans, bem=bem and _bem(bem))
            except (ValueError, OSError, RuntimeError) as error:
                faults.append(str(error))
                continue
            for message in warned:
                warn(message)
            image = f"Own MRI ({mri.name})" if mri else "The template stood in for a missing MRI"
            model = f"Own BEM ({bem.name})." if bem else "A sphere stood in for the BEM: "
            why = "" if bem else faults[0] if faults else "the tree has none."
            if faults:
                warn(model + why)
            return ds, f"{image}, placed by {basis}. {model}{why}"
        ds, account = load(), f"The template stood in: {faults[-1]}"
        warn(account)
        return ds, account

    def _trans(self) -> tuple[Any, str]:
        import mne
        import nibabel

        if len({file.read_bytes() for file in self.transforms}) > 1:
            names = listing([file.name for file in self.transforms])
            raise ValueError(f"{names} all fit this recording's name. Choose one with trans.")
        if self.transforms:
            return self.transforms[0], self.transforms[0].name
        marked = ((scan, _landmarks(scan, entities(self.recording))) for scan in self.scans)
        scan, voxels = next((pair for pair in marked if pair[1] is not None), (None, None))
        if scan is None or voxels is None:
            raise ValueError(
                "nothing places the MRI. Add a -trans.fif file, or LPA, NAS and RPA as "
                "AnatomicalLandmarkCoordinates in the T1w image's JSON file."
            )
        if (in_head := read_recordings(self.recording)[0].landmarks) is None:
            raise ValueError("the recording has no landmarks. Add a -trans.fif file.")
        with reading(scan, "an MRI image"):
            image: Any = nibabel.load(scan)
        folders = [self.conformed.parent] if self.conformed else []
        to_scanner = freesurfer.mri_to_scanner(image, folders)[0]
        in_mri = transform(np.linalg.inv(to_scanner), transform(image.affine, voxels) / 1000)
        matrix = _rigid(in_head, in_mri)
        if (
            worst := np.linalg.norm(transform(matrix, in_head) - in_mri, axis=1).max()
        ) > _WORST_FIT:
            raise ValueError(
                f"the landmarks of {scan.name} miss the recording's by {1000 * worst:.0f} mm. "
                "Check that they are in voxels, or add a -trans.fif file."
            )
        return mne.transforms.Transform("head", "mri", matrix), f"the landmarks of {scan.name}"


def _sidecar(scan: Path) -> Path:
    return scan.with_name(f"{scan.name.split('.')[0]}.json")


def _landmarks(scan: Path, own: dict[str, str]) -> Array | None:
    """In voxels. MNE-BIDS names those of one session as in "NAS_ses-1"."""
    if not _sidecar(scan).exists():
        return None
    with reading(_sidecar(scan), "a BIDS sidecar", quiet=False) as file:
        given = json.loads(file.read_bytes()).get("AnatomicalLandmarkCoordinates", {})
        given = {name.lower(): place for name, place in given.items()}
        ends = (f"_ses-{own.get('ses')}".lower(), "")
        places = [
            next((given[name + end] for end in ends for name in names if name + end in given), None)
            for names in _LANDMARKS
        ]
        return None if None in places else np.array(places, dtype=float).reshape(3, 3)


def _rigid(points: Array, targets: Array) -> Array:
    turn = Rotation.align_vectors(targets - targets.mean(axis=0), points - points.mean(axis=0))[0]
    matrix = np.eye(4)
    matrix[:3, :3] = turn.as_matrix()
    matrix[:3, 3] = (targets - turn.apply(points)).mean(axis=0)
    return matrix


def _bem(file: Path) -> Any:
    import mne

    if file.suffix != ".surf":
        return file
    subject = file.parents[1]
    with reading(file, "FreeSurfer's inner skull"):
        coarser = 4 if len(mne.read_surface(file)[0]) > _BEM_POINTS else None
        return mne.make_bem_model(subject.name, coarser, (0.3,), subject.parent)
