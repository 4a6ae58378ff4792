"""The Compare tab's tests for any settings. They go on after a stop, and are kept."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass

import xarray as xr

from meg_nb.contrasts.contrast import ContrastTest
from meg_nb.contrasts.difference.difference import DifferenceTest
from meg_nb.settings import recipe
from meg_nb.settings.state import CONTRAST, DIFFERENCE, State
from meg_nb.support.checks import collecting_warnings
from meg_nb.support.memo import Memo

_MOST_KEPT = 32
DEPENDS_ON = {"difference": DIFFERENCE, "contrast": CONTRAST}


@dataclass(frozen=True)
class Tested:
    result: xr.Dataset
    warnings: list[str]
    total: int  # of the permutations

    @property
    def is_finished(self) -> bool:
        return bool(self.result.attrs["permutations"] >= self.total)


def shown_kind(state: State) -> str | None:
    """The function behind the Compare tab's test. A rhythm has power, but no evoked response."""
    if state.compare == "difference" and state.rhythm is None:
        return "difference"
    return "contrast" if state.compare in ("difference", "conditions") else None


def key_of(state: State, kind: str) -> Hashable:
    return kind, state._key(DEPENDS_ON[kind]), state.permutations


class Comparisons:
    """Only one thread at a time may `run`."""

    def __init__(self, kept: Mapping[Hashable, Tested] | None = None) -> None:
        self._kept = dict(kept or {})
        self._tests: Memo[tuple[ContrastTest | DifferenceTest, list[str]]] = Memo(2)  # are large

    @property
    def finished(self) -> dict[Hashable, Tested]:
        return {key: tested for key, tested in self._kept.copy().items() if tested.is_finished}

    def forget_unfinished(self) -> None:
        self._tests.clear()

    def kept(self, state: State, kind: str | None) -> Tested | None:
        return None if kind is None else self._kept.get(key_of(state, kind))

    def run(
        self,
        selected: xr.Dataset,
        state: State,
        kind: str,
        goes_on: Callable[[float], bool] = lambda _: True,
    ) -> Tested:
        """`goes_on` hears the share that is done."""
        if (kept := self.kept(state, kind)) is not None and kept.is_finished:
            return kept

        def begin() -> tuple[ContrastTest | DifferenceTest, list[str]]:
            make = recipe.difference_test if kind == "difference" else recipe.contrast_test
            with collecting_warnings() as heard:
                return make(selected, state, state.permutations), heard

        key = key_of(state, kind)
        test, heard = self._tests.get(key, begin)
        for _ in test.permutations.steps():
            if not goes_on(test.permutations.done / test.permutations.total):
                break
        self._kept[key] = tested = Tested(test.result(), heard, test.permutations.total)
        if len(self._kept) > _MOST_KEPT:
            del self._kept[next(iter(self._kept))]
        return tested
