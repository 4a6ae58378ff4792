"""Settings that were made for one recording, as far as they fit another."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import traitlets as t
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.scanner import Scanner
from meg_nb.head.anatomy.atlas import read_atlas
from meg_nb.settings import recipe
from meg_nb.settings.state import SETTINGS, State
from meg_nb.signal.bands import check_band, recorded_band
from meg_nb.support.checks import collecting_warnings, listing
from meg_nb.support.memo import digest

_SAMPLED = 32
_ALIKE = 1e-3  # another computer's arithmetic differs by far less
_LABELS = {"excluded": "sensor", "keep_sensors": "sensor"}
_LABELS |= {"drop_trials": "trial", "keep_trials": "trial"}
_OF_ONE_RECORDING = ("drop_trials", "keep_trials", "keep_patterns")
_WORDS = {
    "active": "the active window",
    "baseline": "the baseline",
    "band": "the filter",
    "rhythm": "the band of the power change",
    "noise": "the noise model",
    "excluded": "sensors to leave out",
    "keep_sensors": "sensors to keep",
    "drop_trials": "trials to leave out",
    "keep_trials": "trials to keep",
    "keep_patterns": "patterns to keep",
    "first": "the first condition to compare",
    "second": "the second condition to compare",
    "time": "the time cursor",
    "time_window": "the length of a moment",
    "count_window": "the count over time",
}


def likeness(ds: xr.Dataset) -> dict[str, Any]:
    """A few numbers by which to tell a recording from another, or from itself cut otherwise."""
    names = [name for name in ("sensor", "trial", "condition") if name in ds.variables]
    labels = [str(label) for name in names for label in np.ravel(schema.values(ds, name))]
    found: dict[str, Any] = {"labels": digest(np.frombuffer(ascii(labels).encode(), np.uint8))[:16]}
    for name in ("time", "data", "leadfield", "noise_cov"):
        if name in ds.variables:
            variable = ds.variables[name]
            steps = np.arange(1, _SAMPLED + 1) * (np.sqrt(5) - 1) / 2 % 1
            at = np.unravel_index((steps * variable.size).astype(int), variable.shape)
            values = variable[tuple(xr.Variable("at", one) for one in at)].values
            found[name] = [*variable.shape, *np.nan_to_num(values).tolist()]
    return found


def is_like(ds: xr.Dataset, earlier: Any) -> bool:
    """Whether `earlier` is the `likeness` of this recording."""
    now = likeness(ds)
    if not isinstance(earlier, dict) or now.keys() != earlier.keys():
        return False
    if now.pop("labels") != earlier["labels"]:
        return False
    for name, values in now.items():
        new, old = np.array(values[-_SAMPLED:]), np.array(earlier[name][-_SAMPLED:], dtype=float)
        if values[:-_SAMPLED] != earlier[name][:-_SAMPLED]:
            return False
        if not np.allclose(new, old, _ALIKE, _ALIKE * np.median(np.abs(new))):
            return False
    return True


def _check_against(ds: xr.Dataset, state: State) -> None:
    """What can be told without the data's values."""
    times = schema.values(ds, "time")
    rate, (active, baseline) = schema.sampling_rate(times), state._windows()
    for condition in (state.condition, state.first, state.second):
        schema.trial_indices(ds, condition)
    if active is not None:
        schema.active_slice(times, active)
    schema.baseline_slice(times, baseline)
    if recipe.picked(ds, state).sizes["sensor"] < 2:
        raise ValueError("too few sensors are left")
    if state.band is not None:
        check_band((state.band[0], state.band[1]), rate)
    if state.rhythm is not None:
        recorded_band(state.rhythm, ds.attrs, rate)
    if state.time is not None and not times[0] - 1 / rate <= state.time <= times[-1] + 1 / rate:
        raise ValueError("outside the record")
    if max(state.time_window or 0, state.count_window or 0) > times[-1] - times[0]:
        raise ValueError("longer than the record")
    if state.compare in ("difference", "conditions"):
        recipe.pair(state)
    is_placed = state.crosshair is not None and "leadfield" in ds
    if is_placed and np.linalg.norm(schema.positions(ds) - state.crosshair, axis=1).min() > 0.05:
        raise ValueError("outside the brain")
    if state.atlas is not None:
        read_atlas(state.atlas)


def _passes(check: Callable[[State], Any], settings: Mapping[str, Any]) -> bool:
    try:
        with collecting_warnings():
            check(State(**settings))
    except (ValueError, OSError, t.TraitError):
        return False
    return True


def _passing(
    check: Callable[[State], Any], usual: dict[str, Any], wanted: dict[str, Any]
) -> dict[str, Any]:
    """As many of the `wanted` as pass. One may need another, so those left get a second turn."""
    if _passes(check, usual | wanted) or not _passes(check, usual):
        return wanted
    kept: dict[str, Any] = {}
    for name in [*wanted, *wanted]:
        if name not in kept and _passes(check, usual | kept | {name: wanted[name]}):
            kept[name] = wanted[name]
    return kept


def _in_words(name: str, value: Any) -> str:
    if name in ("active", "baseline", "time", "time_window", "count_window"):
        edges = value if isinstance(value, tuple) else (value,)
        value = " to ".join("the end" if e is None else f"{1000 * e:g} ms" for e in edges)
    elif name in ("band", "rhythm") and isinstance(value, tuple):
        value = f"{value[0] or 0:g}–{value[1]:g} Hz" if value[1] else f"above {value[0] or 0:g} Hz"
    elif isinstance(value, list):
        value = listing(value, 4)
    what = _WORDS.get(name, f"the {name.replace('_', ' ')}")
    return what if name == "crosshair" else f"{what} ({value})"


def understood(settings: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The settings that this version knows, and a note on any others, such as an index's."""
    state, unknown = State(), []
    for name, value in settings.items():
        with suppress(t.TraitError):
            if name in SETTINGS:
                setattr(state, name, value)
                continue
        unknown.append(f"{name} = {value!r:.40}")
    note = f"These settings are unknown here, and keep their defaults: {', '.join(unknown)}."
    return state.settings, [note] * bool(unknown)


def what_fits(
    ds: xr.Dataset, settings: Mapping[str, Any], is_same: bool | None
) -> tuple[dict[str, Any], list[str]]:
    """Valid settings, with defaults for those that the recording cannot take; and notes on that.

    `is_same` tells whether they were made for this recording, where that is known.
    """
    usual = State(**recipe.opening_settings(ds, {})).settings
    wanted = {name: value for name, value in settings.items() if value != usual[name]}
    if len(schema.conditions(ds)) > 1:  # the pair that a recording of one condition lacked
        wanted = {n: v for n, v in wanted.items() if n not in ("first", "second") or v is not None}
    lost: dict[str, Any] = {}
    for name in _OF_ONE_RECORDING if is_same is False else ():
        if name in wanted:
            lost[name] = wanted.pop(name)
    for name in [name for name in _LABELS if name in wanted]:
        there = ds[_LABELS[name]].values.tolist()
        if absent := [label for label in wanted[name] if label not in there]:
            lost[name], wanted[name] = absent, [one for one in wanted[name] if one in there]
    scanner = Scanner(ds, False)
    kept = _passing(lambda state: _check_against(ds, state), usual, wanted)
    if not is_same:
        kept = _passing(lambda state: scanner.notes(state._scan_options(clean=False)), usual, kept)
    lost |= {name: value for name, value in wanted.items() if name not in kept}
    listed = "; ".join(_in_words(name, value) for name, value in lost.items())
    note = f"These settings do not fit this recording, and were not applied: {listed}."
    return {name: (usual | kept)[name] for name in settings}, [note] * bool(lost)
