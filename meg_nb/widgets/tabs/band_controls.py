"""The choice of a band whose change of power is mapped."""

from typing import Any

import ipywidgets as w
import xarray as xr

from meg_nb import schema
from meg_nb.settings.state import POWERS, State
from meg_nb.signal.bands import BANDS, pass_band
from meg_nb.widgets import controls
from meg_nb.widgets.analysis import Analysis

_NONE, _OWN, _FIRST_OWN = "none", "own", (15.0, 25.0)
_UNUSED = "<small>A band has its own filter: Index, Covariance and Noise do not apply.</small>"


def _edges(rhythm: Any) -> tuple[float | None, ...]:
    return BANDS[rhythm] if isinstance(rhythm, str) else rhythm or _FIRST_OWN


def band_choice(analysis: Analysis) -> w.Widget:
    """The named bands that the recording holds."""
    state, ds = analysis.state, analysis.ds
    lowest, highest = pass_band(ds.attrs, schema.sampling_rate(schema.values(ds, "time")))
    held = {name: (a, b) for name, (a, b) in BANDS.items() if a < highest and b > lowest}
    labels = {_NONE: "Off"} | {name: name.title() for name in held} | {_OWN: "Other"}
    tips = {
        name: f"Map where power at {low:g}–{high:g} Hz rises or falls from the baseline."
        for name, (low, high) in held.items()
    }
    tips |= {_NONE: "Map the activity at all frequencies.", _OWN: "Type a band's edges."}

    def to_control(rhythm: Any) -> str:
        return _NONE if rhythm is None else rhythm if rhythm in held else _OWN

    def to_state(name: str) -> Any:
        if name == _NONE and analysis.box_windows[:1] == (state.active,):  # it goes with its box
            earlier, analysis.box_windows = analysis.box_windows[1], ()
            state.settings = {"rhythm": None, "active": earlier}
        return {_NONE: None, _OWN: _edges(state.rhythm)}.get(name, name)

    def show_picture(change: Any) -> None:
        if change["old"] == _NONE and not choice.is_following:
            state.detail = "time_frequency"

    choice = controls.segments(state, "rhythm", "Power change", labels, tips, to_control, to_state)
    choice.observe(show_picture, "value")
    return choice


def band_details(state: State, ds: xr.Dataset) -> w.Widget:
    def edge(side: int, label: str, tip: str) -> w.Widget:
        def to_state(value: float) -> list[float | None]:
            return [value or None if i == side else e for i, e in enumerate(_edges(state.rhythm))]

        box = w.FloatText()
        controls.bind(box, state, "rhythm", lambda rhythm: _edges(rhythm)[side] or 0, to_state)
        return controls.styled(box, label, tip, 76)

    tip = "Induced power leaves out the average of the trials, and so the evoked response."
    power = controls.choice(state, "power", "Power", tip, POWERS, 96)
    power.disabled = ds.sizes["trial"] < 2
    details = controls.row(
        edge(0, "From (Hz)", "The band's lowest frequency."),
        edge(1, "To (Hz)", "The band's highest frequency."),
        controls.show_when(power, state, lambda: not state.over_time, "over_time"),
        w.HTML(_UNUSED),
    )
    return controls.show_when(details, state, lambda: state.rhythm is not None, "rhythm")
