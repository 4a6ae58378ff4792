"""A Plotly figure that is built once, and then sent only what changes."""

from collections.abc import Callable, Iterator
from typing import Any

import ipywidgets as w
import numpy as np
import plotly.graph_objects as go

from meg_nb.plots.style import CLEAR, Spec
from meg_nb.widgets.figure import Figure

Path = tuple[str | int, ...]


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, np.ndarray) or isinstance(new, np.ndarray):
        return old is not None and new is not None and np.array_equal(old, new, equal_nan=True)
    return bool(old == new)


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def changes(old: Any, new: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The leaves that differ; one that is gone becomes None."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            yield from changes(old.get(key), new.get(key), (*path, key))
    elif _is_records(old) and _is_records(new) and len(old) == len(new):
        for number, pair in enumerate(zip(old, new, strict=True)):
            yield from changes(*pair, (*path, number))
    elif not _same(old, new):
        yield path, new


def _shape(spec: Spec) -> list[Any]:
    return [(trace["type"], trace.get("xaxis")) for trace in spec["data"]]


class LiveFigure(w.Box):
    """`connect` attaches handlers to the figure, whenever one is built."""

    def __init__(self, connect: Callable[[go.FigureWidget], None] | None = None) -> None:
        super().__init__()
        self.add_class("meg-figure")
        self._connect = connect
        self._spec: Spec | None = None
        self._figure: Any = None

    def show(self, spec: Spec) -> None:
        spec = {"data": spec["data"], "layout": spec["layout"] | {"paper_bgcolor": CLEAR}}
        if self._spec is None or _shape(spec) != _shape(self._spec):
            self._build(spec)
        else:
            figure = self._figure
            with figure.batch_update():
                for trace, old, new in zip(
                    figure.data, self._spec["data"], spec["data"], strict=True
                ):
                    for path, value in changes(old, new):
                        trace[path] = value
                for path, value in changes(self._spec["layout"], spec["layout"]):
                    figure.layout[path] = value
            figure.catch_up()
        self._spec = spec

    def _build(self, spec: Spec) -> None:
        # Traces that are added later can go missing, so a new shape gets a new figure.
        figure, old = Figure(spec), self._figure
        if self._connect is not None:
            self._connect(figure)
        self._figure, self.children = figure, [figure]
        if old is not None:
            old.close()


def on_click(trace: Any, handle: Callable[[Any], None]) -> None:
    """Plotly tells every trace of a click; this passes on only the trace's own."""
    trace.on_click(lambda _, points, __: handle(points) if points.point_inds else None)
