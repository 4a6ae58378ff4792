"""Atomic writes and the cache folder."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]
_REMEDIES = dict.fromkeys(
    (errno.ENOSPC, errno.EDQUOT, errno.EFBIG), "Make room, or choose another disk."
) | {errno.ENAMETOOLONG: "Choose a shorter name."}


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without error."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Give the name of a file.")
    scratch = target.with_name(f".{uuid.uuid4().hex}{''.join(target.suffixes[-2:])}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    except OSError as error:
        if error.errno is None or error.filename not in (None, scratch, str(scratch)):
            raise
        remedy = _REMEDIES.get(error.errno, "Choose a place where you may write.")
        told = f"Cannot write {target}: {os.strerror(error.errno)}. Nothing was replaced. {remedy}"
        raise type(error)(error.errno, told) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def cache_folder() -> Path:
    """The folder in MEG_NB_CACHE, or else the system's usual place for caches."""
    import pooch

    return Path(os.environ.get("MEG_NB_CACHE") or pooch.os_cache("meg_nb")).expanduser()
