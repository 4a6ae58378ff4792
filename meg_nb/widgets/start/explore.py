"""`explore`, with a dataset or without."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from meg_nb.settings.work.file import ENDING, is_work_file
from meg_nb.settings.work.recent import in_session, resumed
from meg_nb.settings.work.saving import SavedWork
from meg_nb.support.checks import warn
from meg_nb.support.files import PathLike
from meg_nb.widgets.explorer import Explorer
from meg_nb.widgets.kit.scripted_widget import in_kernel
from meg_nb.widgets.reopening import explorer_of
from meg_nb.widgets.viewers.result_viewer import ResultViewer, is_result

if TYPE_CHECKING:
    from meg_nb.widgets.start.screen import StartScreen


def _reopened(name: PathLike, settings: dict[str, Any]) -> Explorer | None:
    """None if that is no saved work, or if there is a user to ask for its missing files."""
    path = Path(name).expanduser()
    if not path.exists() and Path(f"{path}{ENDING}").is_file():
        path = Path(f"{path}{ENDING}")
    if not is_work_file(path):
        return None
    saved = SavedWork(path)
    if saved.missing() and in_kernel() and is_work_file(name):
        return None
    opened = saved.open()
    for note in opened[2]:
        warn(note)
    return explorer_of(saved, opened, settings)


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
        opens that file, after asking how to cut it if it is continuous. The path of saved work
        gives its explorer; if a file of it has moved or changed, the start screen asks for that.
    **settings
        Starting values: the options of `scan`, or any other entry of `Explorer.settings`.

    Returns
    -------
    Explorer
        An ipywidget. Setting a trait, as in `explorer.index = "tab"`, moves its control.
        The start screen has the open recording's explorer as its `explorer`, and None before.
    """
    if ds is None or isinstance(ds, str | os.PathLike):
        if in_session():
            ds = resumed(ds)
        elif ds is not None and (explorer := _reopened(ds, settings)) is not None:
            return explorer
        from meg_nb.widgets.start.screen import StartScreen  # it imports MNE, which takes a second

        return StartScreen(ds, settings)
    return ResultViewer(ds, **settings) if is_result(ds) else Explorer(ds, **settings)
