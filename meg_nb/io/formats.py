"""Recognise a file by its content, and hand it to the right reader."""

import gzip
import os
import shutil
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import mne
from mne.io.constants import FIFF

from meg_nb.io.cutting import Cutting
from meg_nb.io.fieldtrip import read_fieldtrip
from meg_nb.io.from_mne import from_mne
from meg_nb.io.paths import FileError, reading
from meg_nb.io.recording import Recording
from meg_nb.support.files import PathLike

_GZIP = b"\x1f\x8b"
_FIF = struct.pack(">iii", FIFF.FIFF_FILE_ID, FIFF.FIFFT_ID_STRUCT, 20)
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


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path, "rb") if _is_gzip(path) else path.open("rb")


def _fif_content(path: Path) -> str | None:
    """What a FIF file holds; None for other files. Refuses one that is cut short."""
    if path.is_dir():
        return None
    with _open(path) as file:
        if file.read(len(_FIF)) != _FIF:
            return None
        file.seek(0)
        blocks, depth = set(), 0
        while len(header := file.read(16)) == 16:
            kind, _, size, following = struct.unpack(">iiii", header)
            end = file.tell() + max(size, 0)
            if kind == FIFF.FIFF_BLOCK_START:
                blocks.add(int.from_bytes(file.read(4)))
            depth += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            if following == FIFF.FIFFV_NEXT_NONE:
                break
            file.seek(max(following, end))
    if depth > 0 or not blocks:
        if len(header) == 16 and not depth:
            return "other"
        raise FileError(f"{path} is cut short: it ends in the middle. Copy or export it again.")
    return next((name for block, name in _FIF_CONTENTS.items() if block in blocks), "other")


def is_covariance_file(name: PathLike) -> bool:
    with reading(name, "a noise covariance or record") as path:
        return _fif_content(path) == "noise_cov"


@contextmanager
def _named(path: Path, suffixes: tuple[str, ...]) -> Iterator[Path]:
    """The file under a name that MNE accepts, for as long as it is being read."""
    if path.name.endswith(suffixes):
        yield path
        return
    with TemporaryDirectory() as folder:
        alias = Path(folder) / f"renamed{suffixes[0]}"
        try:
            alias.symlink_to(path.resolve())
        except OSError:  # Windows without the right to link
            shutil.copyfile(path, alias)
        yield alias


def _first(folder: Path, pattern: str) -> Path | None:
    return next(iter(sorted(folder.glob(pattern))), None)


def _bti(path: Path) -> Any:
    shape = path.with_name("hs_file")
    config = path.with_name("config")
    return mne.io.read_raw_bti(path, config, shape if shape.exists() else None)


def _bids(path: Path) -> Any:
    """A recording inside a BIDS tree, whose sidecars add bad channels and events."""
    try:
        import mne_bids
    except ImportError:
        raise ImportError(
            f"{path} is part of a BIDS dataset, whose sidecar files need: pip install mne-bids"
        ) from None
    extra = {"allow_maxshield": "yes"} if path.suffix == ".fif" else None
    return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(path), extra_params=extra)


def _in_bids(path: Path) -> bool:
    if not path.name.startswith("sub-") or not path.name.split(".")[0].endswith("_meg"):
        return False
    roots = path.absolute().parents[2:4]
    return any((root / "dataset_description.json").exists() for root in roots)


@contextmanager
def _open_vendor(path: Path) -> Iterator[list[Any]]:
    content = _fif_content(path)
    suffix = path.suffix.lower()
    if _in_bids(path):
        yield [_bids(path.absolute())]
    elif content in ("raw", "epochs", "averages"):
        with _named(path, (".fif.gz",) if _is_gzip(path) else (".fif",)) as fif:
            if content == "raw":
                yield [mne.io.read_raw_fif(fif, allow_maxshield="yes")]
            elif content == "epochs":
                yield [mne.read_epochs(fif, proj=False, preload=False)]
            else:
                evokeds = mne.read_evokeds(fif, proj=False, allow_maxshield="yes")
                yield [evoked for evoked in evokeds if evoked.kind == "average"]
    elif content is not None:
        hint = "" if content == "other" else f" Pass it as {content}=..., beside the recording."
        raise FileError(f"{path} is a FIF file, but holds no recording.{hint}")
    elif suffix in (".meg4", ".res4") or (path.is_dir() and _first(path, "*.res4")):
        with _named(path if path.is_dir() else path.parent, (".ds",)) as folder:
            yield [_ctf(folder)]
    elif path.is_dir():
        data = _first(path, "[ce],rf*") or _first(path, "*_meg.bin")
        if data is None:
            raise FileError(f"The folder {path} holds no CTF, BTi or FIL recording. Name a file.")
        with _open_vendor(data) as opened:
            yield opened
    elif suffix in (".con", ".sqd") or _is_kit(path):
        yield [_kit(path)]
    elif suffix == ".bin" and path.name.endswith("_meg.bin"):
        yield [mne.io.read_raw_fil(path)]
    elif suffix == ".bin":
        yield [mne.io.read_raw_artemis123(path)]
    elif path.with_name("config").is_file():
        yield [_bti(path)]
    elif suffix == ".fif":
        raise FileError(f"{path} does not begin as a FIF file does. Copy or export it again.")
    elif suffix in (".npz", ".csv", ".tsv"):
        raise FileError(
            f"{path} holds plain arrays or a table. Load it alone, or with mn.from_files."
        )
    else:
        yield [_by_suffix(path)]


def _by_suffix(path: Path) -> Any:
    """Whatever else MNE knows, such as CURRY."""
    try:
        return mne.io.read_raw(path)
    except ValueError as error:
        if "Unsupported file type" not in str(error):
            raise
    raise FileError(
        f"{path} is not a recording in a known format: FIF, CTF, KIT, BTi/4D, FIL, Artemis123, "
        "CURRY or FieldTrip. If MNE can read it, pass the object that MNE returns."
    )


def _is_kit(path: Path) -> bool:
    """KIT files open with a directory whose first entry describes the directory itself."""
    with path.open("rb") as file:
        start = file.read(8)
    return start == struct.pack("<ii", 0, 16)


def _kit(path: Path) -> Any:
    try:
        return mne.io.read_raw_kit(path, allow_unknown_format=True)
    except TypeError as error:
        if "epochs" not in str(error):
            raise
        raise FileError(
            f"{path} holds KIT epochs, which need their events: pass what "
            "mne.read_epochs_kit returns."
        ) from None


def _ctf(folder: Path) -> Any:
    header = _first(folder, "*.res4")
    if header is None or header.stem == folder.stem:
        return mne.io.read_raw_ctf(folder, preload=False)
    raise FileError(
        f"The CTF folder {folder.resolve()} was renamed, but its files were not. Name it "
        f"{header.stem}.ds again."
    )


def read_recordings(source: Any, cutting: Cutting, name: str) -> list[Recording]:
    """A file of several averages gives one recording each."""
    if isinstance(source, mne.io.BaseRaw | mne.BaseEpochs | mne.Evoked):
        return [from_mne(source, cutting, name)]
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"Cannot load {type(source).__name__}. Give a path, or an MNE Raw, Epochs or "
            "Evoked. Plain arrays go to mn.from_arrays."
        )
    with reading(source, "an MEG recording") as path:
        if path.is_file():
            with path.open("rb") as file:
                if file.read(6) == b"MATLAB":
                    return [read_fieldtrip(path, cutting, name)]
        with _open_vendor(path) as opened:
            try:
                return [from_mne(one, cutting, name) for one in opened]
            except FileError:
                raise
            except ValueError as error:
                raise FileError(f"{path}: {error}") from error
