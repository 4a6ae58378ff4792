"""Errors that name the file."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from meg_nb.support.files import PathLike
from meg_nb.support.wording import worded


class FileError(ValueError):
    """A message that names its file already."""


def begins_with(path: Path, start: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(start)) == start


def _reason(error: Exception) -> str:
    """Our own refusals and the system's are written for people; a reader's crash is not."""
    if not str(error):
        return "."
    raised_in = list(traceback.walk_tb(error.__traceback__))[-1][0].f_globals.get("__name__", "")
    is_ours = isinstance(error, ValueError) and raised_in.startswith("meg_nb.")
    if is_ours or isinstance(error, OSError):
        return f": {error}"
    return worded(f": {error}\n", page=".\n").removesuffix("\n")


@contextmanager
def reading(name: PathLike, what: str, *, quiet: bool = True) -> Iterator[Path]:
    """Turn whatever a reader raises into one clear error. `quiet` silences MNE's log."""
    path = Path(name).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Check the name and the working folder.")
    if path.is_file() and path.stat().st_size == 0:
        raise FileError(f"{path} is empty. Copy or export it again.")
    try:
        if quiet:
            import mne

            with mne.use_log_level("error"):
                yield path
        else:
            yield path
    except (FileError, MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:  # readers of damaged files raise nearly anything
        raise FileError(
            f"Cannot read {path} as {what}{_reason(error)}\n"
            "If the file is cut short or of another kind, copy or export it again."
        ) from error


@contextmanager
def naming(name: PathLike) -> Iterator[None]:
    """For work on a file that is open already, whose own errors say what to do."""
    with reading(name, "an MEG recording"):
        try:
            yield
        except ValueError as error:
            raise error if isinstance(error, FileError) else FileError(f"{name}: {error}") from None
