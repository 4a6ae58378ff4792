"""The one state that drives every panel."""

import json
import os
from typing import Any

import numpy as np
import traitlets as t

from meg_nb import schema
from meg_nb.beamformers.indices import INDICES
from meg_nb.beamformers.options import C0_RULES, NAMES, Options
from meg_nb.counting.count import METHODS, CountOptions
from meg_nb.counting.whitening import NOISE_ESTIMATORS
from meg_nb.covariance.estimate import LOADINGS
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.covariance.noise import NOISE_MODELS
from meg_nb.covariance.selection import TRIAL_SCHEMES
from meg_nb.dipoles.fit_setup import FitOptions
from meg_nb.dynamics.power_change import ChangeOptions
from meg_nb.preparation.options import TrialOptions
from meg_nb.signal.bands import BANDS
from meg_nb.support.checks import listing
from meg_nb.support.file_errors import FileError, reading
from meg_nb.support.files import PathLike, replacing

SETTINGS_FORMAT = 1
VIEWS = {"slices": "Slices", "mosaic": "Mosaic", "3d": "3-D", "cortex": "Cortex", "glass": "Glass"}
DETAILS = {"course": "Time course", "region": "Region", "time_frequency": "Time–frequency"}
POWERS = {"total": "Total", "induced": "Induced"}
COMPARISONS = {
    "difference": "Difference",
    "conditions": "Papers’ contrast",
    "indices": "Indices",
    "covariances": "Covariances",
}
CONTRAST_MAPS = {"activity": "Log-contrast", "adjusted": "Adjusted", "p_fwe": "Corrected p"}

# The traits that each stage depends on.
OVERRULED = ("keep_sensors", "drop_trials", "keep_trials", "keep_patterns")  # as in `clean`
SELECTION = ("band", "sensor_type", "excluded", "clean", *OVERRULED)
SHARED = TrialOptions.names()
SCAN = (*SELECTION, *NAMES)
COUNT: tuple[str, ...] = (
    *SELECTION,
    *SHARED,
    "noise",
    "count_method",
    "count_noise",
    "false_alarm",
)
COUNT += ("delta", "epsilon")
FIND = (*SELECTION, *SHARED, "noise", "false_alarm")
_PAIR = ("first", "second")
CONTRAST = (*(name for name in SCAN if name != "condition"), *_PAIR, "common_filter", "rhythm")
DIFFERENCE = (*SELECTION, "active", "baseline", "rank", *_PAIR)
BAND_MAP = (*SELECTION, "rhythm", "power", "active", "baseline", "condition", "loading", "rank")
MAP = (*SCAN, "rhythm", "power", "over_time", "time_window")
# The first release's files lack these, and mean their defaults.
_LATER = ("rhythm", "power", "over_time", "time_window", "detail", "atlas", "clean", *OVERRULED)

Numbers = tuple[float | None, ...]


class NumberTuple(t.TraitType[Numbers | None, Any]):
    """None, or a tuple of a fixed length; with `open_ends`, its members may be None."""

    allow_none = True
    default_value = None

    def __init__(self, length: int, open_ends: bool) -> None:
        super().__init__()
        self._length, self._open_ends = length, open_ends
        self.info_text = f"{length} numbers"

    def validate(self, obj: Any, value: Any) -> Numbers:
        try:
            numbers = tuple(None if v is None and self._open_ends else float(v) for v in value)
        except (TypeError, ValueError):
            numbers = ()
        finite = all(number is None or np.isfinite(number) for number in numbers)
        if len(numbers) != self._length or isinstance(value, str) or not finite:
            self.error(obj, value)
        return numbers


class AtlasFiles(t.TraitType[str | tuple[str, ...] | None, Any]):
    """Only files can be named in saved settings."""

    allow_none = True
    default_value = None
    info_text = "a label volume's path, or that and the path of a table of its names"

    def validate(self, obj: Any, value: Any) -> str | tuple[str, ...]:
        paths = tuple(value) if isinstance(value, list | tuple) and len(value) == 2 else (value,)
        if not all(isinstance(path, str | os.PathLike) for path in paths):
            self.error(obj, value)
        return tuple(map(os.fspath, paths)) if len(paths) == 2 else str(os.fspath(value))


def table_key(table: Any, default: Any = t.Undefined) -> Any:
    """A trait that holds the table itself, and so takes what is registered later."""
    return t.Enum(table, default)


def _names(trait: Any, *default: str) -> Any:
    return t.List(trait, list(default))


def _labels() -> Any:
    return _names(t.Union([t.Int(), t.Unicode(), t.CInt()]))


class State(t.HasTraits):
    """`scan`'s options under their own names and defaults, then those of the other panels."""

    index = table_key(INDICES, Options.index)
    covariance = table_key(ESTIMATORS, Options.covariance)
    c0 = t.Union([t.Enum(list(C0_RULES)), t.CFloat()], default_value=Options.c0)
    noise = t.Enum(list(NOISE_MODELS), Options.noise)
    loading = t.Union([t.Enum(list(LOADINGS)), t.CFloat()], default_value=Options.loading)
    active = NumberTuple(2, open_ends=True)
    baseline = NumberTuple(2, open_ends=True)
    condition = t.CUnicode(None, allow_none=True)
    trials = t.Enum(list(TRIAL_SCHEMES), Options.trials)
    lags = t.CInt(Options.lags)
    exponent = t.CFloat(Options.exponent)
    rank = t.CInt(None, allow_none=True)
    clean = t.Bool(Options.clean)

    band = NumberTuple(2, open_ends=True)
    sensor_type = t.CUnicode(None, allow_none=True)
    excluded = _names(t.CUnicode())
    keep_sensors = _names(t.CUnicode())
    drop_trials = _labels()
    keep_trials = _labels()
    keep_patterns = _names(t.CUnicode())

    rhythm = t.Union(
        [t.Enum(list(BANDS)), NumberTuple(2, True)], default_value=None, allow_none=True
    )
    power = t.Enum(list(POWERS), ChangeOptions.power)
    over_time = t.Bool(False)
    time_window = t.CFloat(None, allow_none=True)

    detail = t.Enum(list(DETAILS), "course")
    atlas = AtlasFiles()
    view = t.Enum(list(VIEWS), "slices")
    threshold = t.Union([t.Enum(["scree"]), t.Float(min=0, max=1)], default_value=0.5)
    crosshair = NumberTuple(3, open_ends=False)
    time = t.CFloat(None, allow_none=True)

    count_method = table_key(METHODS, CountOptions.method)
    count_noise = table_key(NOISE_ESTIMATORS, CountOptions.noise)
    false_alarm = t.CFloat(CountOptions.false_alarm)
    delta = t.CFloat(None, allow_none=True)
    epsilon = t.CFloat(None, allow_none=True)
    count_window = t.CFloat(None, allow_none=True)

    compare = t.Enum(list(COMPARISONS), "indices")
    compared_indices = _names(table_key(INDICES), "lcmv", "tab")
    compared_covariances = _names(table_key(ESTIMATORS), "sample", "shrinkage")
    first = t.CUnicode(None, allow_none=True)
    second = t.CUnicode(None, allow_none=True)
    common_filter = t.Bool(False)
    permutations = t.CInt(200)
    contrast_map = t.Enum(list(CONTRAST_MAPS), "activity")

    # Counts the results that buttons have made, so that panels know to draw them.
    _revision = t.Int(0)

    def _copy(self) -> "State":
        return State(**self.settings)

    def _key(self, names: tuple[str, ...]) -> tuple[Any, ...]:
        values = (getattr(self, name) for name in names)
        return tuple(tuple(value) if isinstance(value, list) else value for value in values)

    def _scan_options(self, **changes: Any) -> Options:
        return Options(**{name: getattr(self, name) for name in NAMES} | changes)

    def _count_options(self, method: str | None = None) -> CountOptions:
        method = method or self.count_method
        return CountOptions(
            method,
            false_alarm=self.false_alarm if method == "auto" else CountOptions.false_alarm,
            noise="auto" if method == "auto" else self.count_noise,
            noise_model="auto" if method == "auto" else self.noise,
            delta=self.delta if method == "spe" else None,
            epsilon=self.epsilon if method == "spe" else None,
            **{name: getattr(self, name) for name in SHARED},
        )

    def _fit_options(self) -> FitOptions:
        return FitOptions.among(self.settings)

    def _windows(self) -> tuple[schema.Window | None, schema.Window | None]:
        active = schema.check_window("active", self.active)
        return active, schema.check_window("baseline", self.baseline)

    @property
    def settings(self) -> dict[str, Any]:
        """Every control's value. Assign such a dict, or part of one, to restore them."""
        return {name: getattr(self, name) for name in SETTINGS}

    @settings.setter
    def settings(self, settings: dict[str, Any]) -> None:
        if unknown := [name for name in settings if name not in SETTINGS]:
            raise TypeError(
                f"Unknown setting {listing(unknown)}. Choose from {listing(SETTINGS, 50)}."
            )
        if isinstance(settings.get("band"), str):
            raise t.TraitError(
                "The setting 'band' filters the data, and takes (low, high) in Hz. To map a band's "
                f"change of power, set 'rhythm' to {settings['band']!r}."
            )
        trial = State()
        for name, value in settings.items():  # so that one bad value changes nothing
            setattr(trial, name, value)
        with self.hold_trait_notifications():
            for name in settings:
                setattr(self, name, getattr(trial, name))

    def _about_recording(self) -> dict[str, Any]:
        """What a file of settings notes beside them."""
        return {}

    def _restore(self, settings: dict[str, Any], stored: dict[str, Any]) -> None:
        self.settings = settings

    def save_settings(self, path: PathLike) -> None:
        """Write `settings` to a JSON file."""
        stored = {"meg_nb_settings": SETTINGS_FORMAT, "settings": self.settings}
        with replacing(path) as scratch:
            text = json.dumps(stored | self._about_recording(), indent=1)
            scratch.write_text(text, encoding="utf-8")

    def load_settings(self, path: PathLike) -> None:
        """Restore what `save_settings` wrote.

        An explorer applies them as far as they fit its recording, and warns of the rest.
        """
        with reading(path, "explorer settings", quiet=False) as file:
            stored = json.loads(file.read_bytes())
            if not isinstance(stored, dict) or "meg_nb_settings" not in stored:
                raise FileError(f"{file} holds no explorer settings. Use one from save_settings.")
            if stored["meg_nb_settings"] > SETTINGS_FORMAT:
                raise FileError(f"{file} is from a newer meg_nb. Upgrade meg_nb to read it.")
            given = {name: self.trait_defaults(name) for name in _LATER} | stored["settings"]
            checked = State()
            checked.settings = given
            self._restore({name: getattr(checked, name) for name in given}, stored)


SETTINGS = tuple(
    name for name in vars(State) if name in State.class_trait_names() and name[0] != "_"
)
