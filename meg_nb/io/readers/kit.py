"""KIT, Yokogawa and Ricoh: a .con or .sqd file."""

import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mne

from meg_nb.io.readers.mne_objects import from_mne
from meg_nb.io.recording import Recording
from meg_nb.support.file_errors import FileError, begins_with
from meg_nb.support.wording import worded


def is_kit(path: Path) -> bool:
    """KIT files open with a directory whose first entry describes the directory itself."""
    return path.suffix.lower() in (".con", ".sqd") or begins_with(path, struct.pack("<ii", 0, 16))


def read_kit(path: Path, convert: Callable[[Any], Recording] = from_mne) -> Recording:
    try:
        return convert(mne.io.read_raw_kit(path, allow_unknown_format=True))
    except TypeError as error:
        if "epochs" not in str(error):
            raise
        raise FileError(
            f"{path} holds KIT epochs, which need their events: "
            + worded(
                "pass what mne.read_epochs_kit returns.",
                page="open the continuous record, or export them as FIF.",
            )
        ) from None
