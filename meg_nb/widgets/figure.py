"""Plotly's figure widget, made safe against slow browsers and reloaded pages."""

from importlib.resources import files
from typing import Any, ClassVar

import ipywidgets as w
import plotly.graph_objects as go
import traitlets as t

from meg_nb.plots.style import Spec


class Figure(go.FigureWidget):
    """A figure that no browser can draw empty or out of date.

    Plotly's own opens its connection before it has content, loses updates that arrive while its
    script loads, and gives a reloaded page its first content. Displaying it renews that content.
    """

    _esm = (files("meg_nb.widgets") / "figure.js").read_text(encoding="utf-8")
    _script_id = t.Unicode().tag(sync=True)
    _script: ClassVar[Any] = None  # never displayed: it carries Plotly's script for all figures
    _complete = _drawn = False

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        if Figure._script is None or Figure._script.comm is None:
            Figure._script = w.Label(str(go.FigureWidget._esm))
        self._script_id, self._complete = Figure._script.model_id, True
        self.open()

    def open(self) -> None:
        if self._complete:
            super().open()

    def set_state(self, sync_data: Any) -> None:
        self._drawn = True  # a browser reports back once it has drawn
        super().set_state(sync_data)

    def get_state(self, key: Any = None, drop_defaults: bool = False) -> Any:
        if key is None and self.comm is not None:
            self._repr_mimebundle_()
        return super().get_state(key, drop_defaults)

    def catch_up(self) -> None:
        if not self._drawn:
            self._repr_mimebundle_()
