"""Files under the names that MNE's readers insist on."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

from meg_nb.io.recording import Recording


def read_renamed(
    files: dict[str, Path], read: Callable[[Path], list[Recording]]
) -> list[Recording]:
    """`read` gets a scratch folder that has each of `files` under its key."""
    folder = Path(tempfile.mkdtemp())
    try:
        for name, path in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            try:
                (folder / name).symlink_to(path.resolve())
            except OSError:  # Windows without the right to link
                shutil.copyfile(path, folder / name)
        recordings = read(folder)
        # A continuous record is read later, so the folder lasts as long as its data do.
        weakref.finalize(recordings[0].data, shutil.rmtree, folder, True)
    except BaseException:
        shutil.rmtree(folder)
        raise
    return recordings
