"""The one way to add a method or a file format from outside the package."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from meg_nb.beamformers.indices import INDICES, Index, Operator, Values
from meg_nb.counting.count import METHODS
from meg_nb.counting.rules import RULES, Spectrum, Verdict
from meg_nb.counting.whitening import NOISE_ESTIMATORS, Windows
from meg_nb.covariance.estimators import ESTIMATORS, Estimator, Tuning
from meg_nb.covariance.moments import Moments
from meg_nb.covariance.whitener import Whitener, full_whitener
from meg_nb.head.fields.lead_field import Tile
from meg_nb.support.checks import Array, check_choice, check_count

Function = Callable[..., Any]


def _shaped(values: Any, shape: tuple[int, ...], name: str) -> Array:
    if np.shape(values) != shape:
        raise ValueError(f"{name!r} returned the shape {np.shape(values)}. It must be {shape}.")
    return np.asarray(values, dtype=float)


def _estimator(name: str, function: Function) -> Estimator:
    def apply(moments: Moments, lags: int, tuning: Tuning) -> Array:
        entries = moments.products(lags)
        return _shaped(function(entries.copy(), tuning.threshold), entries.shape, name)

    return Estimator(name, apply, uses_c0=True)


def _index(name: str, function: Function) -> Index:
    def compute(tile: Tile, forms: Array, operator: Operator, lags: int) -> Values:
        activity = function(
            tile.project(operator.transform), np.diag(operator.estimate.eigenvalues)
        )
        values = INDICES["lcmv"].compute(tile, forms, operator, lags)
        return values._replace(activity=_shaped(activity, tile.voxels.shape, name))

    return Index(name, name, compute)


def _counting_rule(name: str, function: Function) -> tuple[str, Function]:
    def rule(spectrum: Spectrum, _: object) -> Verdict:
        count = function(spectrum.eigenvalues.copy(), spectrum.n_samples)
        count = check_count(f"The count of {name!r}", count, 0, len(spectrum.eigenvalues))
        return Verdict(count, count)

    METHODS[name] = name
    return name, rule


def _noise_estimator(name: str, function: Function) -> tuple[str, Function]:
    def estimate(windows: Windows) -> Whitener:
        data = windows.active.read().copy()
        noise = _shaped(function(data), (len(data), len(data)), name)
        return replace(full_whitener(windows.selection, noise), model=name)

    return name, estimate


_TABLES: dict[str, tuple[dict[str, Any], Callable[[str, Function], Any]]] = {
    "estimator": (ESTIMATORS, _estimator),
    "index": (INDICES, _index),
    "counting rule": (RULES, _counting_rule),
    "noise estimator": (NOISE_ESTIMATORS, _noise_estimator),
}
_BUILT_IN = {kind: {*table, "auto"} for kind, (table, _) in _TABLES.items()}


def register(kind: str, name: str, function: Function) -> None:
    """Add a method or a file format. Options, error messages and new explorers then offer it.

    Parameters
    ----------
    kind, function
        What to add, and the function that does its work:

        - "estimator", for `scan(covariance=name)`: takes the whitened covariances (lag, sensor,
          sensor) and the threshold that `c0` sets, and returns its estimate of them.
        - "index", for `scan(index=name)`: takes whitened lead fields (voxel, direction,
          dimension) and the loaded covariance (dimension, dimension), and returns a value for
          each voxel. Power, direction and filters are LCMV's.
        - "counting rule", for `count_sources(method=name)`: takes the descending whitened
          eigenvalues and the number of samples, and returns a count.
        - "noise estimator", for `count_sources(noise=name)`: takes the active window (sensor,
          time, trial), and returns a noise covariance.
        - "format", for `load`: takes a path, and returns an MNE Raw, Epochs or Evoked.
    name
        The option's value; for a format, a pattern of file names such as "*.abc". Registering a
        name again replaces it, but the package's own methods cannot be replaced.
    """
    if check_choice("kind", kind, [*_TABLES, "format"]) == "format":
        from meg_nb.io.readers.formats import register_reader
        from meg_nb.io.readers.mne_objects import from_mne

        register_reader(name, lambda path: from_mne(function(path)))
    elif name in _BUILT_IN[kind]:
        raise ValueError(f"{name!r} is a built-in {kind}. Choose another name.")
    else:
        table, entry = _TABLES[kind]
        table[name] = entry(name, function)
