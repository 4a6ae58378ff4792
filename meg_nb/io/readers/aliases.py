"""A folder's files as MNE's readers need them: under certain names, and with no litter."""

import shutil
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path

from meg_nb.io.recording import Recording
from meg_nb.support.checks import listing, warn


def visible(folder: Path, pattern: str) -> list[Path]:
    """Without hidden files, such as the ._ twin that a Mac writes for each."""
    return sorted(file for file in folder.glob(pattern) if not file.name.startswith("."))


def only_run(files: list[Path]) -> Path:
    """Of a folder's data files. 4D's short runs that locate the head do not count."""
    runs = [file for file in files if ".COH" not in file.name] or files
    if len(runs) > 1:
        warn(
            f"{runs[0].parent} holds {listing(run.name for run in runs)}, and only the first is "
            "read. Name the file that you mean."
        )
    return runs[0]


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
