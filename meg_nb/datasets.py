"""Public recordings to practise on."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from meg_nb.io.loading import load
from meg_nb.support.checks import check_choice
from meg_nb.support.files import cache_folder
from meg_nb.support.origin import traced
from meg_nb.support.wording import worded

__all__ = [
    "auditory_visual",
    "auditory_visual_files",
    "auditory_visual_raw",
    "auditory_visual_raw_file",
]

_HOST = "https://raw.githubusercontent.com/mne-tools"
_CODE = "mne-python/8aa8dec45a522363be02cba78d0856442b208067/mne/io/tests/data"
_DATA = "mne-testing-data/e31ecb0ab137b3d89c938d0985d42f1d2ffb2bad"
_FILES = {
    "source": (
        f"{_CODE}/test-ave.fif.gz",
        "b2401bd644324f887f718ef1a4feb08367b3211a43c347651b9d2d6fd91e7701",
    ),
    "noise_cov": (
        f"{_CODE}/test-cov.fif.gz",
        "6a894b150344c7f5520a1cdf9a25ebd62b8eaf8494b65cad86f8f639f8aef6f4",
    ),
    "trans": (
        f"{_DATA}/MEG/sample/sample_audvis_trunc-trans.fif",
        "cc3cace84721aaa30b4d277a387b00a19e84890fa897bd548a153bc588e9ad47",
    ),
    "bem": (
        f"{_DATA}/subjects/sample/bem/sample-1280-bem.fif",
        "646706532168a527bc929891a3217fdc2118ca9205c82dd414a9abab2ece0243",
    ),
    "mri": (
        f"{_DATA}/subjects/sample/mri/brain.mgz",
        "858b49916ff47690f7a2e988a2234f3fc87fe5933ec3a0df2c472133d189025b",
    ),
}
_RAW = (
    f"{_CODE}/test_raw.fif",
    "b1dbe0150bd036cc2446f352265cdaf7deb7fa8eafb16eec6c64e403f4176e52",
)
_RAW_EVENTS = {"tone/left": 1, "tone/right": 2, "flash/left": 3, "flash/right": 4}
_CREDIT = (
    "The MNE sample recording, by the contributors of MNE-Python. It is for getting to know "
    "software, not for judging the MEG or MRI system that made it."
)


def auditory_visual_files() -> dict[str, Path]:
    """The five files of the auditory and visual recording, keyed by the arguments of `load`.

    They are read from the folder named by the environment variable `MEG_NB_DATA` (or its
    subfolder `auditory_visual`), or else downloaded once (4 MB) and checked.

    Raises
    ------
    OSError
        If they cannot be had. The message says what to do.
    """
    return _fetch(_FILES)


def auditory_visual_raw_file() -> Path:
    """The raw file behind `auditory_visual_raw`, for `mn.load(path, events="trigger")`.

    It is found as `auditory_visual_files` are, or else downloaded once (14 MB) and checked.
    Triggers 1 and 2 are tones to the left and right ear; 3 and 4 are flashes in the left and
    right visual field.

    Raises
    ------
    OSError
        If it cannot be had. The message says what to do.
    """
    return _fetch({"source": _RAW})["source"]


def _fetch(files: dict[str, tuple[str, str]]) -> dict[str, Path]:
    import pooch

    folder = os.environ.get("MEG_NB_DATA")
    paths = {}
    for role, (address, checksum) in files.items():
        name = address.rsplit("/", 1)[1]
        if not folder:
            paths[role] = _download(address, name, checksum, files)
            continue
        places = [Path(folder).expanduser() / part / name for part in ("", "auditory_visual")]
        path = next((place for place in places if place.is_file()), None)
        if path is None or pooch.file_hash(str(path)) != checksum:
            raise FileNotFoundError(
                f"MEG_NB_DATA names {folder}, where {name} is {'damaged' if path else 'missing'}. "
                f"Get it from {_HOST}/{address}, or unset MEG_NB_DATA to download it."
            )
        paths[role] = path
    return paths


def _download(address: str, name: str, checksum: str, files: dict[str, tuple[str, str]]) -> Path:
    import pooch

    try:
        folder = cache_folder() / "auditory_visual"
        return Path(pooch.retrieve(f"{_HOST}/{address}", f"sha256:{checksum}", name, folder))
    except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError
        cause = "its checksum is wrong" if "hash" in str(error).lower() else "no connection"
        addresses = "\n".join(f"  {_HOST}/{address}" for address, _ in files.values())
        raise ConnectionError(
            f"Could not download {name} ({cause}). If you are offline, fetch these files "
            "elsewhere, put them in one folder, and set the environment variable MEG_NB_DATA "
            f"to it:\n{addresses}\n"
            + worded(
                "Meanwhile, mn.simulate() needs no download.",
                page="Meanwhile, the simulated examples need no download.",
            )
        ) from None


@traced
def auditory_visual(head: str = "bem", **load_options: Any) -> xr.Dataset:
    """One person's responses to tones and checkerboards, left and right, with their MRI.

    Four averages of 3 to 6 trials on a Neuromag system. The known bad channel MEG 2443 is left
    out. This is the MNE sample recording, by the contributors of MNE-Python. It is for getting
    to know software, not for judging the MEG or MRI system that made it.

    Parameters
    ----------
    head
        "bem" for the person's inner skull, or "sphere".
    **load_options
        Passed to `load`, such as `spacing`, the grid's step in metres.
    """
    check_choice("head", head, ("bem", "sphere"))
    arguments: dict[str, Any] = {**auditory_visual_files(), "exclude": ["MEG 2443"]}
    if head == "sphere":
        del arguments["bem"]
    return load(**arguments | load_options).assign_attrs(credit=_CREDIT)


@traced
def auditory_visual_raw(**load_options: Any) -> xr.Dataset:
    """24 seconds of a raw recording, cut into trials, with its blinks and a bad sensor left in.

    The conditions are "tone/left", "tone/right", "flash/left" and "flash/right". The head is a
    sphere, unless you pass `bem` and `trans` from `auditory_visual_files`. This is the MNE sample
    recording, by the contributors of MNE-Python. It is for getting to know software, not for
    judging the MEG or MRI system that made it.

    Parameters
    ----------
    **load_options
        Passed to `load`, such as `band`, or `spacing`, the grid's step in metres.
    """
    arguments: dict[str, Any] = {"events": "trigger", "event_id": _RAW_EVENTS} | load_options
    return load(auditory_visual_raw_file(), **arguments).assign_attrs(credit=_CREDIT)
