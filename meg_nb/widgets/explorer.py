"""The explorer."""

from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import ipywidgets as w
import xarray as xr

from meg_nb import schema
from meg_nb.plots.brain.overlay import at_time
from meg_nb.plots.brain.still import still_view
from meg_nb.settings.fitting import is_like, likeness, what_fits
from meg_nb.settings.recipe import opening_settings
from meg_nb.settings.state import SETTINGS, State
from meg_nb.settings.work.recent import in_session
from meg_nb.settings.work.saving import SavedWork, Work, work_path
from meg_nb.support.checks import check_choice, collecting_warnings, counted, warn
from meg_nb.support.files import PathLike
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.autosave import Autosave
from meg_nb.widgets.controls import button, scan_controls
from meg_nb.widgets.headline import Answer
from meg_nb.widgets.live_panel import REFUSALS, Panel, framed
from meg_nb.widgets.tabs.brain import BrainPanel
from meg_nb.widgets.tabs.code import CodePanel, code_of, report_writer
from meg_nb.widgets.tabs.compare import ComparePanel
from meg_nb.widgets.tabs.covariance import CovariancePanel
from meg_nb.widgets.tabs.data import DataPanel
from meg_nb.widgets.tabs.sources import SourcesPanel

PANELS: dict[str, type[Panel]] = {
    "brain": BrainPanel,
    "data": DataPanel,
    "covariance": CovariancePanel,
    "sources": SourcesPanel,
    "compare": ComparePanel,
    "code": CodePanel,
}


def _snapshot(ds: xr.Dataset) -> xr.Dataset:
    """Results are remembered, so later changes to the user's arrays must not reach them."""
    ds = schema.validate(ds)
    held = sum(variable.nbytes for variable in ds.variables.values() if variable.chunks is None)
    check_memory(
        held,
        "The explorer's copy",
        worded(
            "Save the dataset, and load it with lazy=True.",
            page="Open the recording with fewer or shorter trials.",
        ),
    )
    return ds.copy(deep=True)


class Explorer(State, w.VBox):
    """The widget that `explore` returns. Its traits are the controls' values."""

    def __init__(
        self, ds: xr.Dataset, *, _saved: tuple[SavedWork, Work] | None = None, **settings: Any
    ) -> None:
        super().__init__()
        saved, work = _saved or (None, None)
        self._analysis = Analysis(_snapshot(ds), self, work)
        ds = self._analysis.ds
        self.settings = opening_settings(ds, settings)
        self._answer = Answer(self._analysis)
        self._panels: dict[str, Panel] = {}
        self._tabs = w.Tab([w.Box() for _ in PANELS], titles=[name.title() for name in PANELS])
        self._tabs.selected_index = 0 if "leadfield" in ds else 1
        if saved is not None and work is not None:
            self._analysis.origin, self._analysis.writer.title = saved.recording.code, saved.title
            self._analysis.own_files |= {saved.path.resolve()}
            self.tab = work.tab if work.tab in PANELS else self.tab
        self._tabs.observe(self._open_tab, "selected_index")
        self._open_tab()
        credit = (
            [w.HTML(f"<small>{escape(ds.attrs['credit'])}</small>")] if "credit" in ds.attrs else []
        )
        save = button(
            "Save…", "Save the work, or write a report.", partial(setattr, self, "tab", "code")
        )
        parts = [self._answer, scan_controls(self, ds, save), self._tabs, *credit]
        self.children = framed(*[self._autosave(saved)] if in_session() else [], *parts)
        self.add_class("meg-nb")

    def _autosave(self, saved: SavedWork | None) -> Autosave:
        autosave = Autosave(self._analysis.writer, self._analysis.work)
        if saved is not None:
            autosave.go_on_with(saved.as_read)
        self.observe(autosave.changed, [*SETTINGS, "_revision"])
        self._tabs.observe(autosave.changed, "selected_index")
        autosave.changed()
        return autosave

    def _open_tab(self, _: Any = None) -> None:
        """A tab's figures are built when it is first opened."""
        number = self._tabs.selected_index
        chosen = None if number is None else list(PANELS)[number]
        self._analysis.tab = self.tab
        if chosen is not None and chosen not in self._panels:
            self._panels[chosen] = PANELS[chosen](self._analysis)
            self._tabs.children[number].children = [self._panels[chosen]]
        for name, panel in self._panels.items():
            panel.set_showing(name == chosen)

    @property
    def tab(self) -> str:
        """The open tab: "brain", "data", "covariance", "sources", "compare" or "code"."""
        return list(PANELS)[int(self._tabs.selected_index or 0)]

    @tab.setter
    def tab(self, name: str) -> None:
        self._tabs.selected_index = list(PANELS).index(check_choice("tab", name, PANELS))

    @property
    def result(self) -> xr.Dataset:
        """The Brain tab's map, as from `scan`, `power_change` or `scan_over_time`.

        Where that function would raise, so does this.
        """
        return self._analysis.result().copy(deep=True)

    @property
    def code(self) -> str:
        """Python that, given `ds`, assigns the same map to `result`."""
        return code_of(self._analysis)

    @property
    def sources(self) -> xr.Dataset | None:
        """The sources that the explorer shows for these settings; None until it has found them."""
        return self._analysis.sources

    @property
    def contrast(self) -> xr.Dataset:
        """The Compare tab's contrast, with its permutations if they have been made."""
        return self._analysis.contrast().copy(deep=True)

    @property
    def difference(self) -> xr.Dataset:
        """What `difference` gives for the Compare tab's conditions; it is tested if need be."""
        result = self._analysis.difference().copy(deep=True)
        self._revision += 1
        return result

    def panel(self, name: str) -> w.Widget:
        """One tab, or the shared "controls", for a cell of its own. It stays linked."""
        if check_choice("panel", name, ["controls", *PANELS]) == "controls":
            alone = scan_controls(self, self._analysis.ds)
        else:
            alone = PANELS[name](self._analysis)
            alone.set_showing(True)
        return w.VBox(framed(alone)).add_class("meg-nb")

    def report(self, path: PathLike, title: str = "MEG source analysis") -> None:
        """Write a self-contained HTML report for the current controls."""
        report_writer(self._analysis, title)(path)

    def save_work(self, path: PathLike) -> Path:
        """Write all the work to one small file, which `mn.explore(path)` opens again.

        It holds the settings, your own sources with their history, the finished tests and the
        view. It names the recording's files, and how they were loaded. A recording that did not
        come from files as it is now is saved beside the work, as `NAME.recording.nc`.

        Parameters
        ----------
        path
            The file; the ending `.megwork` is added. One that exists is replaced.

        Returns
        -------
        pathlib.Path
            The file that was written.
        """
        path = work_path(path)
        self._analysis.writer.write(path, self._analysis.work())
        self._analysis.own_files.add(path.resolve())
        return path

    def _about_recording(self) -> dict[str, Any]:
        return {"recording": likeness(self._analysis.ds)}

    def _restore(self, settings: dict[str, Any], stored: dict[str, Any]) -> None:
        ds = self._analysis.ds
        is_same = is_like(ds, stored["recording"]) if "recording" in stored else None
        self.settings, notes = what_fits(ds, settings, is_same)
        for note in notes:
            warn(note)
        self._analysis.has_foreign_settings = is_same is False

    def __repr__(self) -> str:
        if not hasattr(self, "_tabs"):
            return "meg_nb explorer"
        sizes = self._analysis.ds.sizes
        return (
            f"meg_nb explorer of {sizes['sensor']} sensors and {counted(sizes['trial'], 'trial')}, "
            f"with index={self.index!r}, covariance={self.covariance!r}. Run it to make it live."
        )

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, Any]:
        """With a picture and a summary, for readers who have no kernel."""
        bundle: dict[str, Any] = super()._repr_mimebundle_(**kwargs)
        try:
            with collecting_warnings():  # the widget shows them
                result = at_time(self._analysis.result(), None)
            return bundle | still_view(repr(self), self._analysis.head, result)
        except REFUSALS as error:
            return bundle | {"text/plain": f"{self!r}\nNo map: {error}"}
