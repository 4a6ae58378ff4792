"""The map of how weak a further source could have been, and still be found."""

import ipywidgets as w
import xarray as xr

from meg_nb.dipoles.detectable import ruled_out
from meg_nb.plots.brain.overlay import sensitivity_map
from meg_nb.settings.state import FIND, VIEWS
from meg_nb.support.memo import Memo
from meg_nb.widgets.live_panel import Panel, paragraphs
from meg_nb.widgets.viewers.map_view import MapView

_HOW_TO_READ = "Bright places are the sensitive ones; elsewhere a source is more easily missed."
_NONE = "These sources have no such map."


class Detectable(Panel):
    displays = (*FIND, "atlas", "_revision")

    def build(self) -> None:
        views = [view for view in VIEWS if view != "3d"]  # a browser has few 3-D scenes
        self.map, self._said = MapView(self.state, self.analysis.pointer, views), w.HTML()
        self._maps: Memo[xr.Dataset | None] = Memo(1)
        self.arrange([], [self._said, self.map])

    def draw(self) -> None:
        model = self.analysis.steps.model
        shown = model and self._maps.get(model, lambda: sensitivity_map(model.sources))
        self.map.layout.display = "none" if shown is None else None
        if model is None or shown is None:
            self._said.value = paragraphs([_NONE], "plain")
            return
        text = ruled_out(model.sources["detectable"].values).partition(" The map ")[0]
        self._said.value = paragraphs([f"{text} {_HOW_TO_READ}"], "plain")
        self.map.show(self.analysis.head, shown, found=model.sources)
