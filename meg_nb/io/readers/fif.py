"""FIF: raw, epochs or averages, known by their content under any name."""

import gzip
import struct
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import mne
from mne.io.constants import FIFF

from meg_nb.io.readers.aliases import read_renamed
from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError, begins_with
from meg_nb.support.wording import worded

_GZIP = b"\x1f\x8b"
_FIF = struct.pack(">iii", FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT, 20)
_END, _LONGEST_TAG = -1, 4096
_FIF_CONTENTS = {
    FIFF.FIFFB_MNE_EPOCHS: "epochs",
    FIFF.FIFFB_EVOKED: "averages",
    FIFF.FIFFB_RAW_DATA: "raw",
    FIFF.FIFFB_CONTINUOUS_DATA: "raw",
    FIFF.FIFFB_IAS_RAW_DATA: "raw",
    FIFF.FIFFB_MNE_FORWARD_SOLUTION: "forward",
    FIFF.FIFFB_MNE_COV: "noise_cov",
    FIFF.FIFFB_BEM: "bem",
}


def fif_tags(path: Path, wanted: Collection[int]) -> Iterator[tuple[int, bytes]]:
    """Each tag's kind, with its content if it is wanted; none if this is no FIF file."""
    if path.is_dir():
        return
    with gzip.open(path) if begins_with(path, _GZIP) else path.open("rb") as file:
        if file.read(len(_FIF)) != _FIF:
            return
        file.seek(0)
        while len(header := file.read(16)) == 16:
            kind, _, size, following = struct.unpack(">iiii", header)
            end = file.tell() + max(size, 0)
            yield kind, file.read(min(max(size, 0), _LONGEST_TAG)) if kind in wanted else b""
            if following == FIFF.FIFFV_NEXT_NONE:
                yield _END, b""
                return
            file.seek(max(following, end))


def fif_content(path: Path) -> str | None:
    """What a FIF file holds; None for other files. Refuses one that is cut short."""
    blocks, depth, kind = set(), 0, None
    for kind, content in fif_tags(path, [FIFF.FIFF_BLOCK_START]):
        if kind == FIFF.FIFF_BLOCK_START:
            blocks.add(int.from_bytes(content[:4]))
        depth += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
    if kind is None:
        return None
    if depth > 0 or not blocks:
        if kind == _END and not depth:
            return "other"
        raise FileError(f"{path} is cut short: it ends in the middle. Copy or export it again.")
    return next((name for block, name in _FIF_CONTENTS.items() if block in blocks), "other")


def is_fif(path: Path) -> bool:
    return fif_content(path) is not None or path.suffix.lower() == ".fif"


def read_fif(path: Path, convert: Callable[[Any], Recording] = from_mne) -> list[Recording]:
    content = fif_content(path)
    if content is None:
        raise FileError(f"{path} does not begin as a FIF file does. Copy or export it again.")
    if content not in ("raw", "epochs", "averages"):
        hint = (
            ""
            if content == "other"
            else (
                worded(
                    f" Pass it as {content}=..., beside the recording.",
                    page=" Choose its recording first.",
                )
            )
        )
        raise FileError(f"{path} is a FIF file, but holds no recording.{hint}")
    suffix = ".fif.gz" if begins_with(path, _GZIP) else ".fif"
    if path.name.endswith(suffix):
        return _read(path, content, convert)
    name = f"renamed{suffix}"
    return read_renamed({name: path}, lambda folder: _read(folder / name, content, convert))


def _read(path: Path, content: str, convert: Callable[[Any], Recording]) -> list[Recording]:
    if content == "raw":
        return [convert(mne.io.read_raw_fif(path, allow_maxshield="yes"))]
    if content == "epochs":
        return [convert(mne.read_epochs(path, proj=False, preload=False))]
    evokeds = mne.read_evokeds(path, proj=False, allow_maxshield="yes")
    return [convert(evoked) for evoked in evokeds if evoked.kind == "average"]
