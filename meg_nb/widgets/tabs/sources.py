"""How many sources there are, and where."""

from functools import partial

import ipywidgets as w
import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.counting.count import METHODS
from meg_nb.counting.whitening import NOISE_ESTIMATORS
from meg_nb.covariance.noise import NOISE_MODELS
from meg_nb.plots.diagnostics import counts
from meg_nb.plots.style import compose
from meg_nb.settings.state import COUNT
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis
from meg_nb.widgets.kit.live_figure import LiveFigure
from meg_nb.widgets.live_panel import Panel
from meg_nb.widgets.tabs.workbench import WorkbenchPanel

_COUNTS = "Sources with one time course count once here."
_RATES = {rate: f"{rate:.0%}" for rate in (0.01, 0.05, 0.1)}


def _whitening(analysis: Analysis, count: xr.Dataset) -> str:
    if count.attrs["method"] == "auto":
        return "its own null"
    if analysis.state.count_noise == "auto" and analysis.state.noise != "auto":
        return f"{NOISE_MODELS[analysis.state.noise]} noise model"
    return NOISE_ESTIMATORS.get(count.attrs["noise"], (count.attrs["noise"],))[0]


def _table_of_counts(analysis: Analysis) -> str:
    cells: dict[str, list[int | str]] = {}
    for method, label in METHODS.items():
        try:
            count = analysis.count(method)
            cells[label] = [int(count["n_sources"]), _whitening(analysis, count)]
        except ValueError:  # the chosen method's own error has been shown already
            cells[label] = ["–", "–"]
    return str(pd.DataFrame(cells, index=["Sources", "Whitened by"]).to_html(border=0))


class SourcesPanel(Panel):
    """The workbench, where there is a head model, above the counts."""

    computes = (*COUNT, "count_window")
    working = "Counting"

    def build(self) -> None:
        state, times = self.state, schema.values(self.analysis.ds, "time")
        length = float(times[-1] - max(times[0], 0))
        lengths = [float(f"{length / parts:.2g}") for parts in (10, 5, 3)]
        windows = {None: "Off"} | {value: f"Every {1000 * value:g} ms" for value in lengths}
        estimators = {name: label for name, (label, _) in NOISE_ESTIMATORS.items()}
        top = controls.row(
            controls.choice(
                state, "count_method", "Method", "The rule whose evidence is drawn.", METHODS
            ),
            controls.choice(
                state,
                "count_noise",
                "Noise estimator",
                "How all but the calibrated count whiten; Automatic follows the Noise model above.",
                estimators,
            ),
            controls.choice(
                state,
                "false_alarm",
                "False alarms",
                "The chance that the fit, or the calibrated count, sees a source in noise.",
                _RATES,
                100,
            ),
            controls.choice(
                state,
                "count_window",
                "Count over time",
                "Also count in successive windows of this length.",
                windows,
            ),
        )
        self._sliders = {
            "delta": self._threshold_slider(
                "delta", "Spike threshold δ", "Eigenvalues above this are spikes."
            ),
            "epsilon": self._threshold_slider(
                "epsilon", "Grouping radius ε", "Spikes this close count as one."
            ),
        }
        relearn = partial(setattr, state, "settings", {"delta": None, "epsilon": None})
        tuning = controls.row(
            *self._sliders.values(),
            controls.button("Learn both", "Let the data choose δ and ε.", relearn),
        )
        controls.show_when(tuning, state, lambda: state.count_method == "spe", "count_method")
        self._spectrum, self._series = LiveFigure(), LiveFigure()
        controls.show_when(self._series, state, lambda: state.count_window, "count_window")
        self._table = w.HTML()
        self._bench = [WorkbenchPanel(self.analysis)] if "leadfield" in self.analysis.ds else []
        heading = w.HTML(f"<p><b>How many, without a head model.</b> {_COUNTS}</p>")
        self.arrange(
            [*self._bench, heading, top, tuning], [self._table, self._spectrum, self._series]
        )

    def set_showing(self, showing: bool) -> None:
        for bench in self._bench:
            bench.set_showing(showing)
        super().set_showing(showing)

    def _threshold_slider(self, name: str, label: str, tip: str) -> w.Widget:
        slider = w.FloatLogSlider(
            min=-2, max=3, step=0.01, readout_format=".3g", continuous_update=False
        )

        def to_slider(value: float | None) -> float:
            value = self._learned.get(name, 1.0) if value is None else value
            return float(np.clip(value, 10**slider.min, 10**slider.max))

        self._learned: dict[str, float] = {}
        return controls.styled(controls.bind(slider, self.state, name, to_slider), label, tip, 280)

    def _fit_sliders(self, count: xr.Dataset) -> None:
        top, noise = np.log10(
            [float(count["eigenvalue"][0]), float(count["noise_level"]) or 1e-300]
        )
        for name, low in (("delta", max(noise, top - 12)), ("epsilon", top - 4)):
            self._learned[name] = float(count[name])
            self._sliders[name].follow(min=float(low), max=float(top + 0.1))

    def prepare(self, analysis: Analysis) -> None:
        analysis.count()
        if analysis.state.count_window:
            analysis.count_series(analysis.state.count_window)
        _table_of_counts(analysis)

    def draw(self) -> list[str]:
        count, notes = self.analysis.count(), []
        if self.state.count_window:
            series = self.analysis.count_series(self.state.count_window)
            self._series.show(compose([[counts.series_chart(series)]], 200))
        self._table.value = _table_of_counts(self.analysis)
        self._spectrum.show(
            compose([[counts.count_chart(count), counts.criterion_chart(count)]], 320)
        )
        if "delta" in count:
            self._fit_sliders(count)
        if self.state.count_method != "auto":
            notes.append("This rule assumes white noise, and overcounts on most real recordings.")
        return [*notes, *([count.attrs["note"]] if "note" in count.attrs else [])]
