"""The explorer's sources: what was found, the user's steps from there, and their code."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from meg_nb.dipoles.fit_setup import FitSetup
from meg_nb.dipoles.workbench import Step, Workbench
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.settings.state import FIND, SELECTION, State
from meg_nb.support.memo import Memo

_UNEDITED = 8  # how many settings' found sources are remembered; edits always are
_KEYWORDS = tuple(name for name in FIND if name not in SELECTION)
_USUAL = {name: State.class_traits()[name].default() for name in _KEYWORDS}


@dataclass(frozen=True)
class Call:
    """A call of `fit_sources`; or, without a step, of `find_sources`."""

    step: Step | None
    key: tuple[Any, ...]  # the values of FIND

    @property
    def settings(self) -> dict[str, Any]:
        return dict(zip(FIND, self.key, strict=True))


@dataclass(frozen=True, eq=False)
class Model:
    """Sources, and the calls that made them."""

    sources: xr.Dataset
    calls: tuple[Call, ...]

    @property
    def is_edited(self) -> bool:
        return self.calls[-1].step is not None

    @classmethod
    def found(cls, sources: xr.Dataset, key: Any) -> "Model":
        return cls(sources, (Call(None, key),))

    def code(self, name: str, preparation: Callable[[State], list[str]]) -> list[str]:
        """Lines that assign them to `sources`. `name` is `ds` after their `preparation`."""
        return _code(self.calls, name, preparation)


@dataclass
class History:
    done: list[Model] = field(default_factory=list)
    undone: list[Model] = field(default_factory=list)
    is_of_other_data: bool = False  # then no settings bring it back, and it can be carried over

    @property
    def key(self) -> tuple[Any, ...]:
        return (*self.done[-1].calls[-1].key, *["other data"] * self.is_of_other_data)

    @property
    def is_edited(self) -> bool:
        return any(model.is_edited for model in self.done + self.undone)


class SourceSteps:
    """One history for each set of the settings that a fit depends on."""

    def __init__(self, state: State, histories: Iterable[History] = ()) -> None:
        self._state = state
        self._histories = {one.key: one for one in histories}  # the one changed last is last
        self._benches: Memo[Workbench] = Memo(1)

    def after(
        self, model: Model | None, step: Step, prepared: PreparedRecording, state: State
    ) -> Model:
        """`model`, or no sources, with one more step. It keeps nothing, so it suits a thread."""
        key = state._key(FIND)
        bench = self._benches.get(
            (prepared, key), lambda: Workbench(FitSetup(prepared, state._fit_options()))
        )
        sources, calls = (None, ()) if model is None else (model.sources, model.calls)
        return Model(bench.take(sources, step), (*calls, Call(step, key)))

    @property
    def _history(self) -> History:
        return self._histories.get(self._state._key(FIND), History())

    def worth_saving(self) -> list[History]:
        """Copies of the user's own histories, and of the one on the screen."""
        return [
            replace(one, done=list(one.done), undone=list(one.undone))
            for one in self._histories.values()
            if one.is_edited or one is self._history
        ]

    @property
    def model(self) -> Model | None:
        return next(reversed(self._history.done), None)

    @property
    def sources(self) -> xr.Dataset | None:
        model = self.model
        return None if model is None else model.sources

    @property
    def can_undo(self) -> bool:
        return len(self._history.done) > 1

    @property
    def can_redo(self) -> bool:
        return bool(self._history.undone)

    @property
    def edited_elsewhere(self) -> Model | None:
        """The sources that the user worked on last, if that was under other settings."""
        latest = (history.done[-1] for history in reversed(self._histories.values()))
        model = next((one for one in latest if one.is_edited), None)
        return None if model is None or model is self.model else model

    @property
    def settings_elsewhere(self) -> dict[str, Any] | None:
        """Those under which `edited_elsewhere` shows, if any do."""
        if (model := self.edited_elsewhere) is None:
            return None
        history = self._histories.get(model.calls[-1].key)
        return model.calls[-1].settings if history and history.done[-1] is model else None

    def keep(self, model: Model) -> None:
        key = model.calls[-1].key
        history = self._histories.pop(key, History())
        if not history.done or history.done[-1].sources is not model.sources:
            history = History([*history.done, model])
        self._histories[key] = history
        plain = [old for old, one in self._histories.items() if not one.is_edited]
        for old in plain[:-_UNEDITED]:
            del self._histories[old]
        self._state._revision += 1

    def keep_found(self, found: xr.Dataset, key: Any, asked: bool = False) -> None:
        """A fit that nobody asked for replaces nothing. `key` is that of its settings."""
        if asked or key not in self._histories:
            self.keep(Model.found(found, key))

    def undo(self) -> None:
        if self.can_undo:
            self._history.undone.append(self._history.done.pop())
            self._state._revision += 1

    def redo(self) -> None:
        if self.can_redo:
            self._history.done.append(self._history.undone.pop())
            self._state._revision += 1


def _dataset(call: Call, preparation: Callable[[State], list[str]]) -> str:
    code = "ds"
    for step in preparation(State(**call.settings)):
        code = step.replace("{}", code, 1)
    return code


def _code(
    calls: tuple[Call, ...], name: str, preparation: Callable[[State], list[str]]
) -> list[str]:
    lines: list[str] = []
    before = _USUAL
    for call in calls:
        dataset = _dataset(call, preparation)
        dataset = name if dataset == _dataset(calls[-1], preparation) else dataset
        # A call takes from the sources whatever settings it does not name.
        now = call.settings
        changed = [f"{name}={now[name]!r}" for name in _KEYWORDS if now[name] != before[name]]
        function = "find_sources" if call.step is None else "fit_sources"
        steps = [] if call.step is None else call.step.arguments
        arguments = [dataset, *["sources"] * bool(lines), *steps, *changed]
        lines.append(f"sources = mn.{function}({', '.join(arguments)})")
        before = now
    return lines
