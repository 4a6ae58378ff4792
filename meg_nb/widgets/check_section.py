"""The table of `check`, and the picture of head, grid and sensors."""

import ipywidgets as w
import xarray as xr

from meg_nb.checking.table import findings
from meg_nb.plots.alignments import alignment_spec
from meg_nb.widgets.live import LiveFigure
from meg_nb.widgets.panel import Guarded


class CheckSection(Guarded):
    """It is about the recording as it was loaded, so no control changes it."""

    def __init__(self, ds: xr.Dataset) -> None:
        super().__init__()
        table, picture = w.HTML(), LiveFigure()
        self.arrange([w.HTML("<b>What was read</b>")], [table, picture])

        def draw() -> None:
            table.value = findings(ds)._repr_html_()
            if (spec := alignment_spec(ds)) is not None:
                picture.show(spec)

        self.attempt(draw)
