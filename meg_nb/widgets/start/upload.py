"""Files from the browser to the kernel's disk, in pieces, and never over a file that is there."""

import re
import shutil
import tempfile
from collections.abc import Callable, Sequence
from importlib.resources import files
from itertools import count
from pathlib import Path
from typing import Any

import anywidget

LARGEST = 1_000_000_000  # bytes in one upload
_MOST_FILES = 500
_PIECE = 2**21
_SPARE = 100_000_000  # of the disk, for results
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # of Windows


def size_in_words(size: float) -> str:
    unit, scale = next(
        (pair for pair in (("GB", 1e9), ("MB", 1e6)) if size >= 0.9995 * pair[1]), ("kB", 1e3)
    )
    return f"{size / scale:.3g} {unit}"


def safe_path(name: str) -> Path:
    """A relative path that stays within its folder, and that any system can write."""
    parts = []
    for part in re.split(r"[/\\]", name):
        part = re.sub(r"[^\w .,+()-]", "_", part).strip(" .")
        while len(part.encode()) > 200:
            part = part[1:].lstrip(" .")  # the ending tells the format
        parts += ["_" * bool(_DEVICES.match(part)) + part] * bool(part)
    return Path(*parts or ["upload"])


class Transfer:
    """One upload. It stays in a hidden folder until it is complete."""

    def __init__(self, folder: Path, names: Sequence[str], sizes: Sequence[int]) -> None:
        self.paths, self.sizes, self._folder = [safe_path(name) for name in names], sizes, folder
        total = sum(sizes)
        if total > LARGEST or len(names) > _MOST_FILES:
            raise ValueError(
                f"That is {size_in_words(total)} in {len(names)} file{'s' * (len(names) > 1)}, and "
                f"an upload can hold {size_in_words(LARGEST)} in {_MOST_FILES}. Crop or resample "
                "the recording first, or run meg_nb on the computer that holds it."
            )
        if len({str(path).casefold() for path in self.paths}) < len(names):
            raise ValueError("Two of these files would get the same name. Rename one of them.")
        folder.mkdir(exist_ok=True)
        if total > (free := shutil.disk_usage(folder).free - _SPARE):
            raise OSError(
                f"That is {size_in_words(total)}, and the disk has room for "
                f"{size_in_words(max(free, 0))}. Delete files there, or upload less."
            )
        self._scratch = tempfile.TemporaryDirectory(prefix=".upload-", dir=folder)
        self.file = self.start = 0

    @property
    def stop(self) -> int:
        return min(self.start + _PIECE, self.sizes[self.file])

    @property
    def share_done(self) -> float:
        return (sum(self.sizes[: self.file]) + self.start) / max(sum(self.sizes), 1)

    def write(self, piece: memoryview) -> bool:
        """Returns whether that was the last piece."""
        if piece.nbytes != self.stop - self.start:
            raise OSError(f"{self.paths[self.file]} changed during the upload. Upload it again.")
        target = self._scratch.name / self.paths[self.file]
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("ab") as file:
            file.write(piece)
        self.start = self.stop
        if self.start == self.sizes[self.file]:
            self.file, self.start = self.file + 1, 0
        return self.file == len(self.sizes)

    def finish(self) -> list[Path]:
        """Files refer to each other by name, so where one is taken all go to a new folder."""
        tops = list(dict.fromkeys(path.parts[0] for path in self.paths))
        home = self._folder
        if any((home / top).exists() or (home / top).is_symlink() for top in tops):
            home = next(new for n in count(2) if not (new := self._folder / str(n)).exists())
            home.mkdir()
        arrived = [Path(self._scratch.name, top).rename(home / top) for top in tops]
        self.discard()
        return arrived

    def discard(self) -> None:
        self._scratch.cleanup()


class Upload(anywidget.AnyWidget):
    """Calls `arrived` with what it has put into `folder`, or `failed` with a sentence."""

    _esm = (files("meg_nb.widgets.start") / "upload.js").read_text(encoding="utf-8")

    def __init__(
        self, folder: Path, arrived: Callable[[list[Path]], None], failed: Callable[[str], None]
    ) -> None:
        super().__init__()
        self._folder, self._arrived, self._failed = folder, arrived, failed
        self._transfer: Transfer | None = None
        self._ticket = 0  # tells a late piece of an abandoned upload from the one asked for
        self.on_msg(self._receive)

    def _receive(self, _: Any, message: dict[str, Any], buffers: Sequence[Any]) -> None:
        try:
            if "offer" in message:
                self._end()
                names = [str(one["name"]) for one in message["offer"]]
                sizes = [int(one["size"]) for one in message["offer"]]
                self._transfer = Transfer(self._folder, names, sizes)
            elif "unreadable" in message:
                raise OSError(f"The browser cannot read {message['unreadable']}. Choose it again.")
            elif self._transfer is None or message.get("piece") != self._ticket:
                return
            elif self._transfer.write(memoryview(buffers[0] if buffers else b"")):
                paths = self._transfer.finish()
                self._end()
                self.send({})
                self._arrived(paths)
                return
        except (OSError, ValueError) as error:
            self._end()
            self.send({})
            self._failed(str(error))
            return
        self._ask(self._transfer)

    def _ask(self, transfer: Transfer) -> None:
        self._ticket += 1
        span = {"file": transfer.file, "start": transfer.start, "stop": transfer.stop}
        self.send(span | {"ticket": self._ticket, "done": transfer.share_done})

    def _end(self) -> None:
        if self._transfer is not None:
            self._transfer.discard()
        self._transfer = None
