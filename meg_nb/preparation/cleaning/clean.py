"""Cleaning, as the analyses do it by default and as the user may direct it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.preparation.cleaning.artefacts import Artefacts
from meg_nb.preparation.cleaning.inspection import Choices, inspect
from meg_nb.preparation.cleaning.removal import without
from meg_nb.preparation.remembered import checked_once, notes_on
from meg_nb.support.checks import Array, check_number, listing, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memo import Memo, checksum, digest
from meg_nb.support.tasks import one_blas_thread, progress_bar
from meg_nb.support.wording import worded

_VALUES_AT_ONCE = 2_000_000
_DEPENDS_ON = (
    *("time", "sensor", "sensor_type", "n_averaged", "between", "reference", "reference_type"),
    *("coil_position", "coil_normal", "coil_weight", "coil_mixing"),
    *("electrode_position", "electrode_mixing"),
    *("noise_cov", "other_sensor"),
)
_NOT_FINITE = "Artefacts were not looked for, since some values are NaN or infinite."
_NOT_WANTED = worded(
    "Artefacts were not looked for (clean=False).",
    page="Artefacts were not looked for: Clean is off, in the Data tab.",
)
_found: Memo[Artefacts] = Memo(4)  # a megabyte or two each


def _fingerprint(ds: xr.Dataset, progress: bool) -> str | None:
    """Of all that the search reads; None if the data are not finite."""
    data = ds.variables["data"]
    # In the order in which it lies in memory, or in a Dask array's chunks.
    by_trial = (
        data.chunks is None and data.shape[2] > 1 and not data[:1, :2].values.flags.c_contiguous
    )
    axis = 1 if data.chunks is not None or data.shape[2] == 1 else 2 if by_trial else 0
    step, parts = max(_VALUES_AT_ONCE * data.shape[axis] // data.size, 1), []
    starts = range(0, data.shape[axis], step)
    for at in progress_bar(starts, len(starts), "Reading the trials", progress):
        block = data.isel({data.dims[axis]: slice(at, at + step)}).values
        if not np.isfinite(block.sum(dtype=float)):
            return None
        parts += [checksum(block), *np.argsort(block.strides)]
    others = [ds.variables[name].values for name in _DEPENDS_ON if name in ds.variables]
    attrs = [ds.attrs.get(name) for name in ("rank", "head_to_mni", "sphere_origin")]
    return digest(parts, data.shape, *others, *attrs)


def find_artefacts(
    ds: xr.Dataset, choices: Choices | None = None, progress: bool = False
) -> Artefacts:
    """For a validated dataset. The last few answers are remembered, by the data's values."""
    choices = choices or Choices()
    key = notes_on(ds).get("fingerprint", lambda: _fingerprint(ds, progress))
    if key is None:
        return Artefacts(limits=(_NOT_FINITE,))
    with one_blas_thread():
        return _found.get((key, choices), lambda: inspect(ds, choices))


@checked_once()
def cleaned(ds: xr.Dataset, wanted: bool = True) -> xr.Dataset:
    """What an analysis works on. A dataset that `clean` has made is taken as it is."""
    ds = schema.validate(ds)
    if "cleaning" in ds.attrs:
        return ds
    if not wanted:
        return notes_on(ds).dataset("as it is", lambda: ds.assign_attrs(cleaning=_NOT_WANTED))
    found = find_artefacts(ds, progress=True)
    part = notes_on(ds).dataset("cleaned", lambda: without(ds, found))
    if not found.is_empty and (lines := found.lines(ds)[: -len(found.limits) or None]):
        warn(
            " ".join(
                [
                    *lines,
                    worded(
                        "mn.clean takes your own choices, and clean=False turns this off.",
                        page="The Data tab takes your own choices, and Clean turns this off.",
                    ),
                ]
            )
        )
    return part


def _positions(ds: xr.Dataset, dim: str, given: Any, argument: str) -> tuple[int, ...]:
    wanted, labels = np.atleast_1d(np.asarray(given)), ds[dim].values
    if wanted.dtype == bool:
        raise ValueError(f"{argument} takes labels along {dim!r}, not True and False.")
    if unknown := [one for one in wanted.tolist() if one not in labels.tolist()]:
        raise ValueError(
            f"{argument} names {listing(unknown)}, but the {dim}s are {listing(labels, 4)}."
        )
    return tuple(np.flatnonzero(np.isin(labels, wanted)).tolist())


def chosen_artefacts(
    ds: xr.Dataset,
    *,
    sensor_threshold: float | None = Choices.sensor_threshold,
    trial_threshold: float | None = Choices.trial_threshold,
    patterns: bool = Choices.patterns,
    progress: bool = False,
    keep_patterns: Sequence[str] | str = (),
    **labels: Any,
) -> Artefacts:
    """What `clean` leaves out for these arguments."""
    for name, value in (
        ("sensor_threshold", sensor_threshold),
        ("trial_threshold", trial_threshold),
    ):
        if value is not None:
            check_number(name, value, 1, strict=True)
    places = {
        name: _positions(ds, name.partition("_")[2][:-1], given, name)
        for name, given in labels.items()
    }
    choices = Choices(sensor_threshold, trial_threshold, bool(patterns), **places)
    if both := {*choices.drop_sensors} & {*choices.keep_sensors} or {*choices.drop_trials} & {
        *choices.keep_trials
    }:
        raise ValueError(f"{len(both)} of the sensors or trials are both to keep and to drop.")
    found = find_artefacts(ds, choices, progress)
    kept = [keep_patterns] if isinstance(keep_patterns, str) else list(keep_patterns)
    names = [pattern.name for pattern in found.patterns]
    if unknown := [name for name in kept if name not in names]:
        there = f"The patterns are {listing(names, 20)}." if names else "None was found."
        warn(f"There is no pattern {listing(unknown)} to keep. {there}")
    return replace(found, patterns=[one for one in found.patterns if one.name not in kept])


@documented(see=["check"])
def clean(
    ds: xr.Dataset,
    *,
    drop_sensors: Sequence[str] | str = (),
    keep_sensors: Sequence[str] | str = (),
    drop_trials: Sequence[int] | Array | int = (),
    keep_trials: Sequence[int] | Array | int = (),
    keep_patterns: Sequence[str] | str = (),
    sensor_threshold: float | None = Choices.sensor_threshold,
    trial_threshold: float | None = Choices.trial_threshold,
    patterns: bool = Choices.patterns,
    progress: bool = True,
) -> xr.Dataset:
    """Leave out bad sensors and trials, and project out what comes from outside the brain.

    Every analysis does this by itself. Call it to see the cleaned data, or to overrule a choice:
    the analyses take its result as it is. It does not look at the conditions.

    Parameters
    ----------
    ds
        A recording. EOG and ECG channels are used if it has them.
    drop_sensors, keep_sensors
        Names of sensors to leave out, or to keep, whatever the data say.
    drop_trials, keep_trials
        The same for labels along `trial`.
    keep_patterns
        Names of patterns to leave in the data, from the result's `artefact_name`.
    sensor_threshold
        A sensor is bad if its own noise is this many times the usual, or its signal this many
        times smaller. None keeps all sensors, reversed and bursting ones too.
    trial_threshold
        A trial is bad if its peak of whitened power is this many times the usual, and far beyond
        the spread of the others. None keeps all trials.
    patterns
        Whether to project out blinks, heartbeats, muscle, mains and stimulus artefacts.
    progress
        Show a bar for a long recording.

    Returns
    -------
    xarray.Dataset
        With `data`, `leadfield`, `noise_cov` and the rank changed together; the trials keep their
        labels. `attrs["cleaning"]` says what was left out and why. Along `artefact`, each removed
        pattern has its `artefact_name`, its `artefact_field`, and the `artefact_filter` that gives
        its time course from the original data. Data of over 200 MB are not copied, but cleaned as
        they are read, so do not change `ds` in place afterwards.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("lifelike", array="neuromag102", spacing=0.02)
    >>> mn.clean(ds, drop_trials=[3]).attrs["cleaning"]
    '1 of 60 trials left out: trial 3 (your choice).'
    """
    arguments = {name: value for name, value in locals().items() if name != "ds"}
    ds = schema.validate(ds)
    if ds.attrs.get("cleaning") and (
        "artefact" in ds.dims or any(f"left_out_{dim}s" in ds.attrs for dim in ("sensor", "trial"))
    ):
        raise ValueError("This dataset is cleaned already. Give all choices with the original one.")
    found = chosen_artefacts(ds, **arguments)
    for sentence in found.uneven_losses(ds):
        warn(sentence)
    return without(ds, found)
