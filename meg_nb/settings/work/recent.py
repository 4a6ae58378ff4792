"""The work that `meg-nb explore` has saved by itself, and that which the user saved lately."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from meg_nb.settings.work import file
from meg_nb.support.files import PathLike, cache_folder, replacing
from meg_nb.support.memo import digest

# Set for the kernels of `meg-nb explore`: a file that holds the path of the work on the screen.
_SESSION = "MEG_NB_SESSION"
_MOST_KEPT, _MOST_LISTED = 100, 8


def _folder() -> Path:
    return cache_folder().absolute() / "work"


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="ascii")


def _paths_in(list_file: Path) -> list[Path]:
    """A list that is missing or damaged is empty."""
    try:
        return [Path(name) for name in json.loads(list_file.read_bytes()) if Path(name).is_file()]
    except (OSError, ValueError, TypeError):
        return []


def _newest_first(paths: list[Path]) -> list[tuple[float, Path]]:
    dated = []
    for path in paths:
        with suppress(OSError):
            dated.append((path.stat().st_mtime, path))
    return sorted(dated, reverse=True)


def _automatic() -> list[Path]:
    return [path for _, path in _newest_first(list(_folder().glob(f"[!.]*{file.ENDING}")))]


def is_automatic(path: Path) -> bool:
    return path.parent == _folder()


@dataclass(frozen=True)
class Recent:
    """Its texts are plain."""

    path: Path
    title: str
    about: str
    when: str
    is_automatic: bool


def when(time: float) -> str:
    moment = datetime.fromtimestamp(time).astimezone()
    days = (datetime.now().astimezone().date() - moment.date()).days
    day = {0: "today", 1: "yesterday"}.get(days, f"{moment.day} {moment:%B %Y}")
    return f"{day}, {moment:%H:%M}"


def recent_work() -> list[Recent]:
    """The newest first."""
    found = []
    for time, path in _newest_first([*_automatic(), *_paths_in(_folder() / "saved.json")]):
        with suppress(OSError, ValueError, KeyError):
            about = file.read(path, only="about")
            title, summary = str(about["title"]), str(about["summary"])
            found.append(Recent(path, title, summary, when(time), is_automatic(path)))
        if len(found) == _MOST_LISTED:
            break
    return found


def remember(path: Path) -> None:
    """List a file that the user saved or opened. A cache that cannot be written is no loss."""
    listed = _folder() / "saved.json"
    paths = dict.fromkeys([path.absolute(), *_paths_in(listed)])
    with suppress(OSError):
        names = [str(one) for one in paths if not is_automatic(one)]
        _write(listed, json.dumps(names[:_MOST_LISTED]))


def new_automatic() -> Path:
    """A name for work that saves itself. The oldest such work makes room."""
    _folder().mkdir(mode=0o700, parents=True, exist_ok=True)
    for old in _automatic()[_MOST_KEPT - 1 :]:
        for path in _folder().glob(f"{old.stem}.*"):
            path.unlink(missing_ok=True)
    return _folder() / f"{uuid.uuid4().hex[:12]}{file.ENDING}"


@contextmanager
def session(name: Path | None) -> Iterator[dict[str, str]]:
    """The environment of a server's kernels, for as long as it runs.

    After a crash, the same command in the same folder finds the session again.
    """
    command = ascii([str(Path.cwd()), name and str(name.absolute())])
    marker = _folder() / f"{digest(command)[:12]}.session"
    yield {_SESSION: str(marker)}
    with suppress(OSError):
        marker.unlink()


def in_session() -> bool:
    return bool(os.environ.get(_SESSION))


def put_on_screen(path: Path) -> None:
    """So that a reload comes back to it."""
    _write(Path(os.environ[_SESSION]), json.dumps([str(path)]))


def _is_work_on(work: Path, recording: Path) -> bool:
    try:
        stored = file.read(work, only="recording")
        first: str = stored["files"][stored["arguments"]["source"]["$file"]]["path"]
        return (work.resolve().parent / first).resolve() == recording.resolve()
    except (OSError, ValueError, LookupError, TypeError):
        return False


def resumed(name: PathLike | None) -> PathLike | None:
    """What a session's page opens: what it showed before, or the last work on that recording."""
    if not in_session():
        return name
    if shown := _paths_in(Path(os.environ[_SESSION])):
        return shown[0]
    if name is None or file.is_work_file(name):
        return name
    return next((work for work in _automatic() if _is_work_on(work, Path(name))), name)
