"""Controls, each bound to one trait."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import ipywidgets as w
import traitlets

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.options import C0_GRID, C0_RULES
from meg_nb.covariance.estimate import LOADINGS
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.covariance.noise import NOISE_MODELS
from meg_nb.covariance.selection import TRIAL_SCHEMES
from meg_nb.settings.state import State
from meg_nb.settings.windows import edges_of, window_of
from meg_nb.support.checks import Array


def _unchanged(value: Any) -> Any:
    return value


def styled(control: w.Widget, label: str, tip: str, width: int = 148) -> w.Widget:
    control.description, control.tooltip = label, tip
    control.layout.width = f"{width}px"
    # ipywidgets leaves some controls' tooltips off the page, so js/help.js asks their models.
    return control.add_class("meg-control").add_class(f"meg-model-{control.model_id}")


def bind(
    control: w.Widget,
    state: traitlets.HasTraits,
    name: str,
    to_control: Callable[[Any], Any] = _unchanged,
    to_state: Callable[[Any], Any] = _unchanged,
) -> w.Widget:
    """Link both ways. A control that rounds or clips a value does not write it back.

    `control.follow(**traits)` sets other traits of the control, and then shows the value anew.
    """

    def follow(_: Any = None, **traits: Any) -> None:
        control.is_following = True
        try:
            with control.hold_trait_notifications():
                for trait, value in traits.items():
                    setattr(control, trait, value)
            control.value = to_control(getattr(state, name))
        finally:
            control.is_following = False

    def lead(change: Any) -> None:
        if not control.is_following:
            setattr(state, name, to_state(change["new"]))

    follow()
    state.observe(follow, name)
    control.observe(lead, "value")
    control.follow = follow
    return control


def choice(
    state: traitlets.HasTraits,
    name: str,
    label: str,
    tip: str,
    labels: Mapping[Any, str],
    width: int = 148,
) -> w.Widget:
    """A menu, which gains an entry for any other value that is set from Python."""
    nothing = ""  # ipywidgets reads None as no selection
    usual = [(text, nothing if value is None else value) for value, text in labels.items()]
    menu = styled(w.Dropdown(options=usual), label, tip, width)

    def to_menu(value: Any) -> Any:
        text = f"{value:g}" if isinstance(value, float) else str(value)
        extra = [] if value in labels else [(text, value)]
        if len(menu.options) > len(usual) or extra:
            menu.options = usual + extra
        return nothing if value is None and None in labels else value

    return bind(menu, state, name, to_menu, lambda value: None if value == nothing else value)


def segments(
    state: traitlets.HasTraits,
    name: str,
    label: str,
    labels: Mapping[str, str],
    tips: Mapping[str, str],
    *conversions: Callable[[Any], Any],
) -> w.Widget:
    """A row of buttons, of which one is down. `conversions` are those of `bind`."""
    buttons = w.ToggleButtons(
        options=[(text, value) for value, text in labels.items()],
        tooltips=[tips[value] for value in labels],
        description=label,
    )
    return (
        bind(buttons, state, name, *conversions).add_class("meg-control").add_class("meg-segments")
    )


def button(label: str, tip: str, action: Callable[[], None], primary: bool = False) -> w.Widget:
    pressed = w.Button(description=label, tooltip=tip, layout={"width": "auto"})
    pressed.on_click(lambda _: action())
    return (pressed.add_class("meg-primary") if primary else pressed).add_class("meg-button")


def row(*controls: w.Widget) -> w.Widget:
    return w.Box(controls).add_class("meg-row")


class Fold(w.VBox):
    """A button that shows and hides its `body`."""

    def __init__(self, title: str, tip: str, *body: w.Widget) -> None:
        self.switch = w.ToggleButton(description=title, tooltip=tip, layout={"width": "auto"})
        self.body = w.VBox(body)
        show_when(self.body, self.switch, lambda: self.switch.value, "value")
        super().__init__([self.switch.add_class("meg-fold"), self.body])


def fold(title: str, *children: w.Widget, tip: str = "Show or hide this section.") -> Fold:
    return Fold(title, tip, *children)


def show_when(
    control: w.Widget, state: traitlets.HasTraits, applies: Callable[[], Any], *names: str
) -> w.Widget:
    def update(_: Any = None) -> None:
        control.layout.display = None if applies() else "none"

    state.observe(update, list(names))
    update()
    return control


def window_slider(state: State, name: str, label: str, tip: str, times: Array) -> w.Widget:
    first, last = edges_of((None, None), name, times)
    slider = w.FloatRangeSlider(
        min=first, max=last, step=1, readout_format=".0f", continuous_update=False
    )
    conversions = (partial(one, name=name, times=times) for one in (edges_of, window_of))
    bind(slider, state, name, *conversions)
    return styled(slider, label, tip, 304)


def labels_of(table: Mapping[str, Any]) -> dict[str, str]:
    return {name: entry.label for name, entry in table.items()}


def index_menu(state: traitlets.HasTraits) -> w.Widget:
    tip = "What the map shows: power against noise (LCMV, SAM) or rhythm (TAB)."
    return choice(state, "index", "Index", tip, labels_of(INDICES), 120)


def scan_controls(state: State, ds: Any, *beside: w.Widget) -> w.Widget:
    """The controls that all panels share."""
    names, times, has_head = schema.conditions(ds), schema.values(ds, "time"), "leadfield" in ds
    conditions = {None: "All trials"} | {name: name for name in names + schema.condition_tags(ds)}
    c0s = C0_RULES | {value: f"{value:g}" for value in C0_GRID}
    loadings = LOADINGS | {share: f"{share:.0%} of mean" for share in (0.01, 0.05, 0.2)}
    c0 = choice(
        state,
        "c0",
        "Threshold c0",
        "How hard small covariances are cut; or let the map's peak choose.",
        c0s,
        120,
    )
    lags = styled(
        bind(w.IntText(), state, "lags"), "Lags", "How many lags TAB sums, in samples.", 70
    )
    exponent = styled(
        bind(w.FloatText(), state, "exponent"),
        "Exponent",
        "1 shrinks softly; larger values near a hard cut.",
        70,
    )
    sliding = bind(
        w.FloatText(),
        state,
        "time_window",
        lambda seconds: 1000 * (seconds or 0),
        lambda milliseconds: milliseconds / 1000 or None,
    )
    styled(
        sliding, "Moment (ms)", "How long each moment of a map over time is; 0 is automatic.", 90
    )
    trials = choice(
        state,
        "trials",
        "Trials",
        "Averaging first keeps only what is phase-locked; Automatic uses what is there.",
        TRIAL_SCHEMES,
    )
    trials.disabled = ds.sizes["trial"] < 2
    more = Fold(
        "More",
        "Show the windows, the loading and the other settings.",
        row(
            window_slider(
                state,
                "active",
                "Active window (ms)",
                "The time to analyse, from the stimulus.",
                times,
            ),
            trials,
            choice(
                state,
                "loading",
                "Loading",
                "What is added to the eigenvalues to keep the inverse stable.",
                loadings,
            ),
            show_when(lags, state, lambda: INDICES[state.index].uses_lags, "index"),
            show_when(
                exponent, state, lambda: ESTIMATORS[state.covariance].uses_exponent, "covariance"
            ),
            show_when(sliding, state, lambda: state.over_time, "over_time"),
        ),
    )
    condition = choice(state, "condition", "Condition", "Which trials to analyse.", conditions, 128)
    tips = (
        "How the covariance is estimated from the samples.",
        "How the sensors are whitened before the analysis.",
    )
    in_view = row(
        show_when(condition, state, lambda: len(names) > 1 or state.condition, "condition"),
        *[index_menu(state)] * has_head,
        choice(state, "covariance", "Covariance", tips[0], labels_of(ESTIMATORS), 120),
        show_when(c0, state, lambda: ESTIMATORS[state.covariance].uses_c0, "covariance"),
        choice(state, "noise", "Noise model", tips[1], NOISE_MODELS, 120),
        more.switch,
        *beside,
    )
    more.children = [in_view, more.body]
    return more
