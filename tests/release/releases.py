"""The releases, oldest first. Each has a folder with a program, pinned calls and their record."""

import json
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path

import meg_nb as mn


@dataclass(frozen=True)
class Release:
    commit: str
    digits: int  # significant digits of the recorded numbers
    rtol: float
    atol: float  # as a share of the largest value

    def __str__(self):
        return self.commit

    @property
    def program(self):
        return import_module(f"tests.release.at_{self.commit}.program")

    @property
    def pinned(self):
        return import_module(f"tests.release.at_{self.commit}.pinned")

    @property
    def recorded(self):
        return Path(__file__).parent / f"at_{self.commit}" / "recorded"

    @property
    def with_earlier(self):
        return RELEASES[: RELEASES.index(self) + 1]

    @cached_property
    def interface(self):
        return json.loads((self.recorded / "interface.json").read_bytes())

    @cached_property
    def numbers(self):
        return json.loads((self.recorded / "numbers.json").read_bytes())

    @cached_property
    def recording(self):
        return self.opened("recording")

    def opened(self, name):
        return mn.load(self.recorded / f"{name}.nc")


FIRST = Release("4368e09", digits=11, rtol=1e-8, atol=1e-10)
# Its maps of time and frequency are computed in single precision.
SECOND = Release("71cadf2", digits=7, rtol=1e-5, atol=1e-5)
RELEASES = (FIRST, SECOND)
