"""A Plotly figure that follows its container, and is sent only what changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import anywidget
import plotly.graph_objects as go
import traitlets as t
from plotly.colors import get_colorscale
from plotly.offline import get_plotlyjs

from meg_nb.plots.style import CLEAR, Spec
from meg_nb.widgets.kit.save_buttons import answer_saves
from meg_nb.widgets.kit.scripted_widget import Bundle, Pointer, Shelf, packed, script

Path = tuple[str | int, ...]


@dataclass(frozen=True)
class Click:
    """Anywhere inside a pair of axes, or on a point of a 3-D scene, in the axes' units."""

    axis: str | None  # "x", "x2", ...; None in 3-D
    x: float
    y: float
    z: float | None = None
    trace: int | None = None  # with `point`, the marker under the mouse
    point: int | None = None


@dataclass(frozen=True)
class Box:
    axis: str
    x: tuple[float, float]
    y: tuple[float, float]


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def changes(old: Any, new: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The parts of a packed spec to replace, for it to equal another."""
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key in new:
            yield from changes(old[key], new[key], (*path, key))
    elif _is_records(old) and _is_records(new) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, (*path, number))
    elif old != new:
        yield path, new


def _weight(value: Any) -> int:
    """About the bytes that it takes to send."""
    if isinstance(value, dict | list | tuple):
        return sum(map(_weight, value.values() if isinstance(value, dict) else value))
    return len(value) if isinstance(value, bytes | str) else 8


def _for_plotly_js(value: Any) -> Any:
    """Spells out the shorthands that only Plotly's Python side knows."""
    if _is_records(value):
        return [_for_plotly_js(one) for one in value]
    if not isinstance(value, dict):
        return value
    spelled = {key: _for_plotly_js(one) for key, one in value.items()}
    if isinstance(value.get("colorscale"), str):
        spelled["colorscale"] = get_colorscale(value["colorscale"])
    if isinstance(value.get("title"), str):
        spelled["title"] = {"text": value["title"]}
    return spelled


class LiveFigure(anywidget.AnyWidget):
    """`clicked` hears of clicks, and `dragged` of boxes; unless `boxes`, these are full height.

    `name` is for a saved file, and `tip` for the help line.
    All that it shows is in its traits, so a late or reloaded page misses nothing.
    """

    _esm = script("figure")
    _plotly: ClassVar[Shelf | None] = None
    _script = t.Unicode().tag(sync=True)
    _base = t.Dict().tag(sync=True)
    _patch: Any = t.List().tag(sync=True)
    _listens: Any = t.List().tag(sync=True)
    _tip = t.Unicode().tag(sync=True)
    _pointer = t.Unicode().tag(sync=True)
    _usual_time = t.Float(None, allow_none=True).tag(sync=True)

    def __init__(
        self,
        clicked: Callable[[Click], None] | None = None,
        dragged: Callable[[Box], None] | None = None,
        boxes: bool = False,
        *,
        name: str = "figure",
        tip: str = "",
    ) -> None:
        if LiveFigure._plotly is None or LiveFigure._plotly.comm is None:
            LiveFigure._plotly = Bundle.of_bytes(get_plotlyjs().encode()).shelf
        listens = ["click"] * bool(clicked) + ["drag xy" if boxes else "drag x"] * bool(dragged)
        super().__init__(
            _script=LiveFigure._plotly.model_id,
            _listens=listens,
            _tip=tip,
            _dom_classes=["meg-figure"],
        )
        self._clicked, self._dragged = clicked, dragged
        self.spec: Spec | None = None
        self.on_msg(self._heard)
        answer_saves(self, lambda: self.spec, lambda: name)

    def follow_time(self, pointer: Pointer) -> "LiveFigure":
        """Draw the time cursor on each axis titled "Time (ms)". Call it before displaying."""
        self._pointer = pointer.model_id
        return self

    def show(self, spec: Spec, usual_time: float | None = None) -> None:
        """The time cursor stands at `usual_time` while no time is chosen."""
        self.spec = spec
        width = spec["layout"].get("width") or spec["layout"]["meta"]["width"]
        layout = spec["layout"] | {"paper_bgcolor": CLEAR, "width": width, "autosize": False}
        whole = packed(_for_plotly_js({"data": spec["data"], "layout": layout}))
        patch = [[list(path), value] for path, value in changes(self._base, whole)]
        with self.hold_sync():
            if not self._base or _weight(patch) > _weight(whole) / 2:
                self._base, patch = whole, []
            self._patch, self._usual_time = patch, usual_time

    @property
    def _figure(self) -> go.Figure:
        return go.Figure(self.spec)

    def _heard(self, _: Any, message: dict[str, Any], __: Any) -> None:
        fields = {name: value for name, value in message.items() if name != "event"}
        if message["event"] == "click" and self._clicked:
            self._clicked(Click(**fields))
        elif message["event"] == "drag" and self._dragged:
            self._dragged(Box(fields["axis"], tuple(fields["x"]), tuple(fields["y"])))
