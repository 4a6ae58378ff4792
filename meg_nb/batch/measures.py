"""A person's rows in the study's table: each condition's response in each region or source."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.contrasts.difference.at_sources import condition_peaks
from meg_nb.dipoles.sources import find_sources
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.head.anatomy.mri import place_columns
from meg_nb.readout.time_courses import time_courses
from meg_nb.settings.state import State
from meg_nb.support.checks import Array, warn

SOURCES = "sources"
COLUMNS = (
    *("condition", "region", "source", "mni_x", "mni_y", "mni_z", "n_trials"),
    *("amplitude_nAm", "latency_ms", "mean_amplitude_nAm"),
)
Places = str | list[str]


def check_places(table: Any) -> Places | None:
    names = [table] if isinstance(table, str) else table
    if table is None or names == [SOURCES]:
        return table and SOURCES
    if not isinstance(names, list | tuple) or {type(name) for name in names} != {str}:
        raise TypeError('table must be "sources", or names such as ["left superior temporal"].')
    return list(dict.fromkeys(names))


def measures(ds: xr.Dataset, state: State, result: xr.Dataset, places: Places) -> pd.DataFrame:
    """`ds` is what the settings select, and `result` what was made of it."""
    if places == SOURCES and "amplitude" in result:
        return _of_difference(result)
    options = {name: getattr(state, name) for name in ("active", "baseline", "clean")}
    if places == SOURCES:
        sources = find_sources(ds, rank=state.rank, **options)
        if not sources.sizes["source"]:
            return _nothing()
        courses = time_courses(ds, sources, average=False)
    else:
        windows = xr.Dataset(attrs=options | {"kind": "filters", "rank_limit": state.rank})
        courses = time_courses(ds, windows, at=places, average=False, atlas=state.atlas)
    names = [result.attrs[side] for side in ("first", "second") if side in result.attrs]
    names = names or ([state.condition] if state.condition else schema.conditions(courses))
    trials = [schema.trial_indices(courses, name) for name in names or [None]]
    times, moments = schema.values(courses, "time"), courses["moment"].values
    active = schema.active_slice(times, state._windows()[0])
    baseline = schema.baseline_slice(times, state._windows()[1]) or active
    moments = moments - moments[:, baseline].mean(axis=1, keepdims=True)
    amplitudes, samples, means = np.stack(
        [condition_peaks(course[active], trials, course[baseline]) for course in moments], axis=2
    )
    latencies = times[active.start] + samples / schema.sampling_rate(times)
    counts, regions = list(map(len, trials)), courses.get("region")
    where = _where(ds, schema.positions(courses), None if places == SOURCES else regions)
    return _rows(names or ["all"], counts, where, amplitudes, latencies, means)


def _nothing() -> pd.DataFrame:
    warn("No source was found, so this person has no row in the table.")
    return pd.DataFrame(columns=COLUMNS)


def _of_difference(result: xr.Dataset) -> pd.DataFrame:
    if not result.sizes["source"]:
        return _nothing()
    active = schema.active_slice(schema.values(result, "time"), tuple(result.attrs["active"]))
    names, counts, amplitudes, latencies, moments = (
        schema.values(result, name)
        for name in ("condition", "n_trials", "amplitude", "latency", "moment")
    )
    where = _where(result, schema.positions(result, "source_"), None)
    means = moments[:, :, active].mean(axis=2)
    return _rows(list(names), list(counts), where, amplitudes, latencies, means)


def _where(ds: xr.Dataset, points: Array, regions: xr.DataArray | None) -> dict[str, Any]:
    if regions is not None:
        return {"region": regions.values, "source": np.nan, **place_columns(ds, points)}
    numbers = np.arange(len(points))
    return {"region": name_places(ds, points).names, "source": numbers, **place_columns(ds, points)}


def _rows(
    names: Sequence[str],
    counts: Sequence[int],
    where: dict[str, Any],
    amplitudes: Array,
    latencies: Array,
    means: Array,
) -> pd.DataFrame:
    """The arrays are (condition, place), in SI units."""
    parts = [
        pd.DataFrame(where).assign(
            condition=str(name),
            n_trials=counts[row],
            amplitude_nAm=1e9 * amplitudes[row],
            latency_ms=1e3 * latencies[row],
            mean_amplitude_nAm=1e9 * means[row],
        )
        for row, name in enumerate(names)
    ]
    return pd.concat(parts, ignore_index=True)[list(COLUMNS)].round(3)
