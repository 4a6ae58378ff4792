"""BIDS names, and which sidecar file belongs to which recording."""

import os
from pathlib import Path
from typing import Any

from meg_nb.support.checks import listing
from meg_nb.support.file_errors import FileError

ABSENT = "none"
DATATYPES = ("meg", "eeg")
# Beside a recording, and with its name: sidecars, parts that its reader finds itself, and litter.
_COMPANIONS = {"json", "tsv", "mrk", "chn", "trg", "mhd", "txt", "dat", "eeg", "vmrk", "fdt"}
_COMPANIONS |= {"log", "html", "png", "lock", "bak", "tmp", "md5"}
_INDICES = ("run", "split")


def entities(path: Path) -> dict[str, str]:
    """Of a BIDS name, such as {"sub": "01", "task": "faces", "suffix": "meg"}."""
    parts = path.name.split(".")[0].removesuffix("-epo").removesuffix("-ave").split("_")
    found = dict(part.split("-", 1) for part in parts if "-" in part)
    return found | {"suffix": "_".join(part for part in parts if "-" not in part) or ABSENT}


def words(path: Path) -> set[str]:
    """The name's parts before its suffix. Run 01 is run 1."""
    parts = (part.partition("-") for part in path.name.split(".")[0].split("_")[:-1])
    return {key + dash + (n.lstrip("0") if key in _INDICES else n) for key, dash, n in parts}


def is_recording(path: Path, suffixes: tuple[str, ...] = DATATYPES) -> bool:
    """By its name, unlike the sidecars, locks and copies that share its stem."""
    found, ending = entities(path), path.name.lower().removesuffix(".gz").partition(".")[2]
    return (
        found["suffix"] in suffixes
        and (not ending or ending.isalnum())
        and ending not in _COMPANIONS
        and found.get("acq") not in ("calibration", "crosstalk")
    )


def root_of(path: Path) -> Path | None:
    """The folder above the person's. A derivative has its own, and inherits nothing beyond it."""
    person = path.name.split("_")[0]
    folders = Path(os.path.abspath(path)).parents[:3]  # noqa: PTH100  (links keep their names)
    found = (one.parent for one in folders if one.name == person and person.startswith("sub-"))
    return next(found, None)


def recording_of(path: Path) -> Path | None:
    """The recording in a BIDS tree that `path` is, or lies in, as the files of CTF and 4D do."""
    for one in (path, Path(os.path.abspath(path)).parent):  # noqa: PTH100
        if one.name.split(".")[0].rpartition("_")[2] in DATATYPES and root_of(one) is not None:
            return one
    return None


def sidecars(path: Path, ending: str) -> list[Path]:
    """Those that the recording inherits, nearest first: its name has all their words."""
    path, own, found = Path(os.path.abspath(path)), words(path), []  # noqa: PTH100
    folders = path.parents[: path.parents.index(root_of(path) or path.parent) + 1]
    for folder in folders:
        fitting = [
            file
            for file in sorted(folder.glob(f"*{ending}"))
            if f"_{file.name}".endswith(f"_{ending}") and not file.name.startswith(".")
            if {word for word in words(file) if not word.startswith("space-")} <= own
        ]
        found += sorted(fitting, key=lambda file: -len(words(file)))
    return found


def sidecar(path: Path, ending: str) -> Path | None:
    """The one table that counts: nothing of those above it is merged in."""
    if not (found := sidecars(path, ending)):
        return None
    first, *others = found
    for other in others:
        if other.parent == first.parent and not words(other) <= words(first):
            raise FileError(f"Both {first} and {other.name} fit the recording. Remove one.")
    return first


def located(source: Any) -> Any:
    """The file that a `BIDSPath` of mne-bids stands for, however much it leaves unsaid."""
    if type(source).__name__ != "BIDSPath":
        return source
    if source.root is None or source.subject is None:
        raise ValueError(f"The BIDSPath {source.basename} needs a root and a subject. Give both.")
    if source.datatype and source.extension and source.suffix and source.fpath.exists():
        return source.fpath
    stem = source.copy().update(suffix=None, extension=None, check=False).basename
    folder = Path(source.root, *(word for word in stem.split("_") if word[:4] in ("sub-", "ses-")))
    wanted = words(Path(f"{stem}_suffix"))
    candidates = [
        path
        for datatype in ([source.datatype] if source.datatype else DATATYPES)
        for path in sorted((folder / datatype).glob("sub-*"))
        if is_recording(path, (source.suffix or datatype,)) and wanted <= words(path)
        if source.extension in (None, ".pdf") or path.name.endswith(source.extension)
    ]
    found = [path for path in candidates if words(path) - wanted <= {"split-1"}] or candidates
    if len(found) > 1:
        raise ValueError(
            f"The BIDSPath {stem} fits {listing(path.name for path in found)}. Say which you mean."
        )
    if not found:
        raise FileNotFoundError(f"{folder} holds no recording {stem}. Check the BIDSPath.")
    return found[0]
