"""The map of how weak a further source could have been, and still be found."""

import ipywidgets as w
import xarray as xr

from meg_nb.dipoles.detectable import WHERE_MAPPED, ruled_out
from meg_nb.plots.brain.overlay import sensitivity_map
from meg_nb.settings.state import FIND, VIEWS
from meg_nb.support.memo import Memo
from meg_nb.widgets.live_panel import Panel, paragraphs
from meg_nb.widgets.viewers.map_view import MapView

_HOW_TO_READ = "Bright places are the sensitive ones; elsewhere a source is more easily missed."


class Detectable(Panel):
    displays = (*FIND, "atlas", "_revision")

    def build(self) -> None:
        views = [view for view in VIEWS if view != "3d"]  # a browser has few 3-D scenes
        self.map, self._said = MapView(self.state, self.analysis.pointer, views), w.HTML()
        self._maps: Memo[xr.Dataset | None] = Memo(1)
        self.arrange([], [self._said, self.map])

    def draw(self) -> None:
        model = self.analysis.steps.model
        shown = None
        if model is not None:
            shown = self._maps.get(model, lambda: sensitivity_map(model.sources))
        self.map.layout.display = "none" if shown is None else None
        if model is None or "detectable" not in model.sources:
            self._said.value = ""
            return
        sources = model.sources
        text = ruled_out(sources["detectable"].values, sources.attrs["calibration"] == "trials")
        self._said.value = paragraphs([text.replace(WHERE_MAPPED, _HOW_TO_READ)], "plain")
        if shown is not None:
            self.map.show(self.analysis.head, shown, found=sources)
