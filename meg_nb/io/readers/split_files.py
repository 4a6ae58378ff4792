"""A FIF file that goes on in others. Its first part leads to the rest."""

import re
from collections.abc import Iterable
from pathlib import Path

from mne.io.constants import FIFF

from meg_nb.io.readers.fif import fif_tags

_REFERENCE = (FIFF.FIFF_REF_ROLE, FIFF.FIFF_REF_FILE_NAME, FIFF.FIFF_REF_FILE_NUM)
_NUMBERED = re.compile(r"(.*?)(?:-(\d+))?(\.fif.*)?", re.DOTALL)


def _numbered(path: Path, number: int) -> Path:
    """Neuromag continues run.fif in run-1.fif."""
    match = _NUMBERED.fullmatch(path.name)
    assert match is not None
    is_first = number == 1 and match[2] is not None  # whose own name ends in a number
    stem = f"{match[1]}-{match[2]}" if is_first else match[1]
    return path.with_name(f"{stem}-{number}{match[3] or ''}")


def _next_part(path: Path) -> Path | None:
    """None too for what cannot be read, which its reader will report."""
    leads_on, found = False, None
    try:
        for kind, content in fif_tags(path, _REFERENCE):
            if kind == FIFF.FIFF_REF_ROLE:
                leads_on = int.from_bytes(content) == FIFF.FIFFV_ROLE_NEXT_FILE
            elif leads_on and kind == FIFF.FIFF_REF_FILE_NAME:
                return path.parent / content.decode("latin-1")
            elif leads_on and kind == FIFF.FIFF_REF_FILE_NUM:
                found = _numbered(path, int.from_bytes(content))
    except (OSError, EOFError, ValueError):
        return None
    return found


def later_parts(paths: Iterable[Path]) -> set[Path]:
    """Those of the paths that are read anyway, since another of them leads there."""
    given = set(paths)
    reached: set[Path] = set()
    for path in given if len(given) > 1 else ():
        part = _next_part(path)
        while part is not None and part.resolve() not in reached | {path.resolve()}:
            reached.add(part.resolve())
            part = _next_part(part)
    return {path for path in given if path.resolve() in reached}


def earlier_part(path: Path) -> Path | None:
    """The file beside this one that leads to it, by the names that MNE and BIDS give to parts."""
    if match := re.search(r"split-(\d+)", path.name):
        number = f"split-{int(match[1]) - 1:0{len(match[1])}}"
        earlier = path.with_name(path.name.replace(match[0], number))
    elif (match := _NUMBERED.fullmatch(path.name)) and match[2]:
        number = f"-{int(match[2]) - 1}" * (int(match[2]) > 1)
        earlier = path.parent / f"{match[1]}{number}{match[3] or ''}"
    else:
        return None
    return earlier if _next_part(earlier) == path else None
