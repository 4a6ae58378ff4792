"""From the explorer's settings to a result, and to the code for it, with no widget."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.options import NAMES, Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.contrasts.contrast import ContrastTest
from meg_nb.contrasts.difference.difference import DifferenceOptions, DifferenceTest
from meg_nb.dynamics.over_time import maps_over_time
from meg_nb.dynamics.power_change import ChangeOptions, change_of_power
from meg_nb.preparation.cleaning.clean import clean, cleaned
from meg_nb.sensor_types import type_of
from meg_nb.settings.state import OVERRULED, State
from meg_nb.signal.filtering import band_filter
from meg_nb.support.checks import Array, check_choice, counted, listing

_FOR_A_BAND = ("active", "baseline", "condition", "loading", "rank", "clean")
_MOST_FRAMES = 600
_LONGEST_STEP, _LONGEST_BAND_STEP = 0.02, 0.1  # seconds that the usual windows still cover


def _is_picked(ds: xr.Dataset, state: State) -> Array:
    names, types = schema.values(ds, "sensor"), schema.sensor_types(ds)
    if unknown := set(state.excluded) - set(names):
        raise ValueError(f"There is no sensor {listing(sorted(unknown))} to leave out.")
    kept = ~np.isin(names, state.excluded)
    if state.sensor_type is not None:
        kept &= types == check_choice("sensor type", state.sensor_type, sorted(set(types)))
    return kept


def picked(ds: xr.Dataset, state: State) -> xr.Dataset:
    kept = _is_picked(ds, state)
    return ds if kept.all() else ds.isel(sensor=kept)


def left_out_by_hand(ds: xr.Dataset, state: State) -> dict[str, str]:
    """The attribute "left_out", with what the settings add to what loading left out."""
    lines = [ds.attrs.get("left_out")]
    if state.sensor_type is not None and len(set(schema.sensor_types(ds))) > 1:
        lines.append(f"The analyst left out all but the {type_of(state.sensor_type).noun}s.")
    if names := state.excluded:
        lines.append(f"The analyst left out {counted(len(names), 'sensor')}: {', '.join(names)}.")
    return {"left_out": "\n".join(filter(None, lines))} if any(lines) else {}


def cleans(ds: xr.Dataset, state: State) -> bool:
    """A dataset that `clean` has made is taken as it is."""
    return state.clean and "cleaning" not in ds.attrs


def overruled(ds: xr.Dataset, state: State) -> dict[str, Any]:
    """The keywords of `clean`. A sensor that is not picked cannot be kept."""
    choices = {name: list(getattr(state, name)) for name in OVERRULED if state.clean}
    if choices.get("keep_sensors"):
        unpicked = schema.values(ds, "sensor")[~_is_picked(ds, state)]
        choices["keep_sensors"] = [name for name in state.keep_sensors if name not in unpicked]
    return {name: members for name, members in choices.items() if members}


def clean_part(ds: xr.Dataset, state: State) -> xr.Dataset:
    part, choices = picked(ds, state), overruled(ds, state)
    return clean(part, progress=False, **choices) if choices else cleaned(part, state.clean)


def selected(ds: xr.Dataset, state: State) -> xr.Dataset:
    """Picked, cleaned and filtered. The filter comes last, as it would smear a jump or a pulse."""
    ds = clean_part(ds, state)
    return ds if state.band is None else band_filter(ds, *state.band)


def preparation(ds: xr.Dataset, state: State) -> list[str]:
    """Code for `selected`, with {} for the dataset."""
    steps = []
    if state.sensor_type is not None and "sensor_type" in ds.variables:
        steps.append(f"{{}}.isel(sensor=ds.sensor_type.values == {state.sensor_type!r})")
    if state.excluded:
        steps.append(f"{{}}.drop_sel(sensor={list(state.excluded)!r}, errors='ignore')")
    # Without a choice or a filter, each analysis cleans in just this way by itself.
    if (choices := overruled(ds, state)) or (state.band is not None and cleans(ds, state)):
        steps.append(_call("clean", "{}", **choices))
    if state.band is not None:
        steps.append(f"mn.band_filter({{}}, {state.band[0]!r}, {state.band[1]!r})")
    return steps


def _changed(state: State, names: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in state._scan_options().changed.items() if name in names}


def _sliding(ds: xr.Dataset, state: State) -> dict[str, float]:
    """A long record gets longer steps and windows, so that its maps fit in a browser."""
    times, window = schema.values(ds, "time"), state.time_window
    stride = -(-len(times) // _MOST_FRAMES)
    step = float(f"{stride / schema.sampling_rate(times):.3g}") if stride > 2 else None
    longest = _LONGEST_STEP if state.rhythm is None else _LONGEST_BAND_STEP
    if window is None and step is not None and step > longest:
        window = 2 * step
    return {name: value for name, value in (("window", window), ("step", step)) if value}


def map_call(ds: xr.Dataset, state: State) -> tuple[str, dict[str, Any]]:
    """The public function that makes the map, and its keywords."""
    if state.rhythm is None:
        keywords = _changed(state, NAMES)
    else:
        keywords = {"band": state.rhythm} | _changed(state, _FOR_A_BAND)
    if state.over_time:
        return "scan_over_time", keywords | _sliding(ds, state)
    if state.rhythm is None:
        return "scan", keywords
    changed = {} if state.power == ChangeOptions.power else {"power": state.power}
    return "power_change", keywords | changed


def map_of(scanner: Scanner, state: State) -> xr.Dataset:
    function, keywords = map_call(scanner.ds, state)
    if function == "power_change":
        return change_of_power(scanner, ChangeOptions(**keywords))
    if function == "scan":
        return scanner.scan(Options(**keywords))
    own = {name: keywords.pop(name, None) for name in ("window", "step", "band")}
    return maps_over_time(scanner, Options(**keywords), **own)


def picture_keywords(state: State) -> dict[str, Any]:
    """Of `time_frequency`. A band's map over time is of total power, and so is its picture."""
    is_induced = state.power == "induced" and state.rhythm is not None and not state.over_time
    keywords = _changed(state, ("baseline", "condition", "rank", "clean"))
    return keywords | ({"power": state.power} if is_induced else {})


def _call(function: str, *arguments: str, **keywords: Any) -> str:
    named = [f"{name}={value!r}" for name, value in keywords.items()]
    return f"mn.{function}({', '.join([*arguments, *named])})"


def code_lines(ds: xr.Dataset, state: State) -> list[str]:
    """Python that assigns the map to `result`, and then what else the Brain tab has of it."""
    lines, name = [], "ds"
    for step in preparation(ds, state):
        lines.append("part = " + step.replace("{}", name, 1))
        name = "part"
    function, keywords = map_call(ds, state)
    lines.append(f"result = {_call(function, name, **keywords)}")
    if state.over_time and state.time is not None:
        lines.append(f"moment = result.sel(time={state.time!r}, method='nearest')")
    if state.detail == "time_frequency":
        at = f"at={'result' if state.crosshair is None else state.crosshair}"
        lines.append(f"power = {_call('time_frequency', name, at, **picture_keywords(state))}")
    return lines


def pair(state: State) -> tuple[str, str]:
    if state.first is None or state.second is None:
        raise ValueError("A comparison needs two conditions, and this recording has fewer.")
    return state.first, state.second


def _contrast_keywords(state: State) -> dict[str, Any]:
    """Those of `scan`. A band has its own filter, as in the Brain tab."""
    return _changed(state, set(NAMES if state.rhythm is None else _FOR_A_BAND) - {"condition"})


def difference_keywords(state: State) -> dict[str, Any]:
    return _changed(state, ("active", "baseline", "rank", "clean"))


def contrast_test(ds: xr.Dataset, state: State, permutations: int) -> ContrastTest:
    options, side = Options(**_contrast_keywords(state)), "two-sided" if permutations else "greater"
    return ContrastTest(
        ds, pair(state), options, permutations, 0, state.common_filter, side, band=state.rhythm
    )


def difference_test(ds: xr.Dataset, state: State, permutations: int) -> DifferenceTest:
    options = DifferenceOptions(permutations=permutations, **difference_keywords(state))
    return DifferenceTest(ds, *pair(state), options)


def comparison_line(name: str, state: State, kind: str, permutations: int) -> str:
    """Python that assigns the test to `difference` or to `contrast`, which is its `kind`."""
    keywords: dict[str, Any] = {"permutations": permutations, "seed": 0}
    if kind == "difference":
        keywords |= difference_keywords(state)
    else:
        own = {"band": state.rhythm, "common_filter": state.common_filter}
        keywords |= {option: value for option, value in own.items() if value}
        keywords |= {"alternative": "two-sided"} | _contrast_keywords(state)
    return f"{kind} = {_call(kind, name, *map(repr, pair(state)), **keywords)}"


def starting_settings(ds: xr.Dataset, settings: Mapping[str, Any]) -> dict[str, Any]:
    """A contrast is of the first two conditions, unless the settings name others."""
    return dict(zip(("first", "second"), schema.conditions(ds), strict=False)) | dict(settings)


def opening_settings(ds: xr.Dataset, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Compare opens on the difference of two conditions, unless they are only averages."""
    counts = [len(schema.trial_indices(ds, name)) for name in schema.conditions(ds)[:2]]
    has_trials = len(counts) == 2 and min(counts) > 1
    return ({"compare": "difference"} if has_trials else {}) | starting_settings(ds, settings)


def result_of(part: xr.Dataset, state: State, *, contrast: bool = False) -> xr.Dataset:
    """The explorer's `result`, or its `contrast`, from the `part` that the state has `selected`.

    The settings that bear on them are `state.MAP` and `state.CONTRAST`.
    """
    if contrast:
        return contrast_test(part, state, 0).result()
    return map_of(Scanner(part, state.clean), state)
