"""Place dipoles, and watch what the methods make of them."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import ipywidgets as w
import numpy as np
import traitlets as t
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.maps import scan
from meg_nb.counting.count import count_sources
from meg_nb.plots.brain import slicing
from meg_nb.plots.brain.overlay import Head, Overlay
from meg_nb.plots.brain.still import still_view
from meg_nb.plots.diagnostics import counts
from meg_nb.plots.style import compose
from meg_nb.readout.peaks import local_peaks
from meg_nb.settings.state import NumberTuple, table_key
from meg_nb.simulation.simulate import simulate
from meg_nb.simulation.sources import Source
from meg_nb.simulation.stage import make_stage
from meg_nb.support.checks import counted, listing
from meg_nb.support.memo import Memo
from meg_nb.widgets import controls
from meg_nb.widgets.kit.live_figure import Click, LiveFigure
from meg_nb.widgets.live_panel import Guarded, framed

_ARRAYS = {
    "radial32": "32 radial",
    "radial91": "91 radial",
    "neuromag102": "Neuromag 102",
    "ctf151": "CTF 151",
    "opm": "OPM 192",
    "neuromag306": "Neuromag 306",
}
_SPARE_PLACES: list[Any] = [
    (-0.05, 0.01, 0.06),
    (0.04, -0.04, 0.06),
    (0.05, 0.03, 0.06),
    (0.0, 0.06, 0.08),
    (0.03, 0.0, 0.1),
]
_SIMULATION = ("dipoles", "snr", "correlation", "array", "n_trials", "seed")
_SETTINGS = (*_SIMULATION, "index")


class Playground(Guarded):
    """The widget that `playground` returns."""

    children: Any
    dipoles = t.List(NumberTuple(3, open_ends=False), _SPARE_PLACES[:2], minlen=1)
    selected = t.Int(0, min=0)
    snr = t.CFloat(0.3)
    correlation = t.CFloat(0.0)
    array = t.Unicode("neuromag102")
    n_trials = t.CInt(1)
    index = table_key(INDICES, "lcmv")
    seed = t.CInt(0)

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        if unknown := [name for name in settings if name not in _SETTINGS]:
            raise TypeError(
                f"Unknown setting {listing(unknown)}. Choose from {listing(_SETTINGS)}."
            )
        for name, value in settings.items():
            setattr(self, name, value)
        self._datasets: Memo[tuple[xr.Dataset, xr.Dataset]] = Memo(1)
        self._brain = LiveFigure(
            lambda click: self._edit(partial(self._move, click)),
            name="slices",
            tip="Click to move the chosen dipole.",
        )
        self._spectrum, self._summary = LiveFigure(), w.HTML()
        self.arrange(self._controls, [self._brain, self._summary, self._spectrum])
        self.children = framed(*self.children)
        self.add_class("meg-nb")
        self.observe(self._refresh, [*_SETTINGS, "selected"])
        self._refresh()

    @cached_property
    def _controls(self) -> list[w.Widget]:
        released = {"continuous_update": False}
        snr = w.FloatLogSlider(min=-3, max=1, step=0.1, readout_format=".2g", **released)
        correlation = w.FloatSlider(min=0, max=1, step=0.05, **released)
        trials = w.IntSlider(min=1, max=20, **released)
        sliders = [
            controls.styled(controls.bind(slider, self, name), label, tip, 250)
            for slider, name, label, tip in (
                (snr, "snr", "SNR", "Signal power over noise power, per sensor."),
                (
                    correlation,
                    "correlation",
                    "Correlation",
                    "How alike the dipoles' time courses are.",
                ),
                (trials, "n_trials", "Trials", "More trials give a better covariance."),
            )
        ]
        self._which = controls.styled(
            w.Dropdown(options=[1]),
            "Click to place dipole",
            "A click on a slice moves this dipole there.",
        )
        controls.bind(self._which, self, "selected", self._offer, lambda number: number - 1)
        return [
            controls.row(
                self._which,
                controls.button("Add", "Add a dipole.", partial(self._edit, self._add)),
                controls.button(
                    "Remove", "Remove the chosen dipole.", partial(self._edit, self._remove)
                ),
                controls.choice(
                    self, "array", "Sensors", "The sensor array around the head.", _ARRAYS
                ),
                controls.index_menu(self),
                controls.button(
                    "New noise",
                    "Draw the noise again.",
                    lambda: setattr(self, "seed", self.seed + 1),
                ),
            ),
            controls.row(*sliders),
        ]

    def _offer(self, selected: int) -> int:
        self._which.options = list(range(1, len(self.dipoles) + 1))
        return min(selected + 1, len(self.dipoles))

    def _edit(self, change: Callable[[], None]) -> None:
        """One that is refused says why, and leaves everything as it was."""
        self.attempt(change, busy=False, draws=False)

    def _add(self) -> None:
        if len(self.dipoles) >= len(_SPARE_PLACES):
            raise ValueError(f"There can be {len(_SPARE_PLACES)} dipoles. Move or remove one.")
        free = next(place for place in _SPARE_PLACES if place not in self.dipoles)
        with self.hold_trait_notifications():
            self.dipoles, self.selected = [*self.dipoles, free], len(self.dipoles)

    def _remove(self) -> None:
        if len(self.dipoles) == 1:
            raise ValueError("The last dipole stays. Click on a slice to move it.")
        with self.hold_trait_notifications():
            self.dipoles = [p for i, p in enumerate(self.dipoles) if i != self._chosen]
            self.selected = 0

    @property
    def _chosen(self) -> int:
        return min(self.selected, len(self.dipoles) - 1)

    def _move(self, click: Click) -> None:
        normal = int((click.axis or "x")[1:] or 1) - 1
        place = np.array(self.dipoles[self._chosen], dtype=float)
        place[list(slicing.VIEWS[normal][:2])] = click.x / 1000, click.y / 1000
        moved = tuple(place.round(4).tolist())
        try:
            make_stage(self.array, "template", 0.01).place(Source(np.array(moved)))
        except ValueError:
            raise ValueError("No dipole can lie there. Click inside the brain.") from None
        self.dipoles = [moved if i == self._chosen else p for i, p in enumerate(self.dipoles)]

    def _simulated(self) -> tuple[xr.Dataset, xr.Dataset]:
        def compute() -> tuple[xr.Dataset, xr.Dataset]:
            ds = simulate(
                sources=[Source(np.array(place)) for place in self.dipoles],
                array=self.array,
                snr=self.snr,
                correlation=self.correlation,
                trials=self.n_trials,
                rate=250,
                duration=1.6,
                noise_cov=True,
                seed=self.seed,
            )
            return ds, count_sources(ds, calibration="noise_cov")

        return self._datasets.get(repr([getattr(self, name) for name in _SIMULATION]), compute)

    @property
    def dataset(self) -> xr.Dataset:
        """The recording that the controls describe."""
        return self._simulated()[0].copy(deep=True)

    def _refresh(self, _: Any = None) -> None:
        self._which.follow()
        self.attempt(self._draw)

    def _draw(self) -> list[str]:
        ds, count = self._simulated()
        result, truth = scan(ds, self.index), schema.positions(ds, "true_")
        head, overlay = Head(result), Overlay(result, threshold=0.4)
        tops = head.points[local_peaks(result, overlay.values)[: len(truth)]]
        at = head.points[head.tree.query(truth[self._chosen])[1]]
        marks = np.pad(tops, ((0, 0), (0, 1)))  # with no radius
        self._brain.show(slicing.slices_spec(head, [("", overlay)], at, marks))
        self._spectrum.show(compose([[counts.count_chart(count)]], 260))
        errors = 1000 * np.linalg.norm(truth[:, None] - tops, axis=2).min(axis=1)
        listed = ", ".join(
            f"dipole {i}: <b>{error:.0f} mm</b>" for i, error in enumerate(errors, 1)
        )
        self._summary.value = (
            f"<p>Localisation error, to the nearest of the {len(tops)} highest peaks (●) on a "
            f"10 mm grid: {listed}. Counted: <b>{int(count['n_sources'])}</b> of {len(truth)}.</p>"
        )
        return []

    def __repr__(self) -> str:
        return (
            f"meg_nb playground of {counted(len(self.dipoles), 'dipole')}. Run it to make it live."
        )

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, Any]:
        bundle: dict[str, Any] = super()._repr_mimebundle_(**kwargs)
        if self.problem is not None:
            return bundle
        result = scan(self._simulated()[0], self.index)
        return bundle | still_view(repr(self), Head(result), result)


def playground(**settings: Any) -> Playground:
    """Place dipoles in the template head, and watch the map, the count and the error respond.

    Parameters
    ----------
    **settings
        Starting values for its traits: `dipoles` (places in metres), `snr`, `correlation`,
        `array`, `n_trials`, `index` and `seed`.

    Returns
    -------
    Playground
        An ipywidget, whose `dataset` is the current simulation.
    """
    return Playground(**settings)
