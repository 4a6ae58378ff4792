"""`explore`, with a dataset or without."""

import os
from typing import TYPE_CHECKING, Any

import xarray as xr

from meg_nb.support.files import PathLike
from meg_nb.widgets.explorer import Explorer
from meg_nb.widgets.viewers.result_viewer import ResultViewer, is_result

if TYPE_CHECKING:
    from meg_nb.widgets.start.screen import StartScreen


def explore(
    ds: xr.Dataset | PathLike | None = None, **settings: Any
) -> "Explorer | ResultViewer | StartScreen":
    """Look at a recording and its sources, live.

    Parameters
    ----------
    ds
        A recording. Without a lead field, the Data, Covariance and Sources tabs still work.
        The explorer keeps a copy: after changing `ds`, explore it again.

        A result, or people's maps along `subject`, opens in a viewer. That has `result`, and the
        traits `variable`, `subject`, `significant`, `view`, `threshold`, `crosshair` and `time`.

        Without `ds`, a start screen offers examples, a file chooser and upload. A path
        opens that file, after asking how to cut it if it is continuous.
    **settings
        Starting values: the options of `scan`, or any other entry of `Explorer.settings`.

    Returns
    -------
    Explorer
        An ipywidget. Setting a trait, as in `explorer.index = "tab"`, moves its control.
        The start screen has the open recording's explorer as its `explorer`, and None before.
    """
    if ds is None or isinstance(ds, str | os.PathLike):
        from meg_nb.widgets.start.screen import StartScreen  # it imports MNE, which takes a second

        return StartScreen(ds, settings)
    return ResultViewer(ds, **settings) if is_result(ds) else Explorer(ds, **settings)
