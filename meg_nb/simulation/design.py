"""The times and trials of a simulated experiment, and the dataset that it becomes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.simulation.stage import Stage
from meg_nb.support.checks import Array, check_count, check_number
from meg_nb.support.memory import check_memory


class Plan(Protocol):
    @property
    def rate(self) -> float: ...
    @property
    def baseline(self) -> float: ...
    @property
    def duration(self) -> float: ...
    @property
    def trials(self) -> int | Mapping[str, int]: ...
    @property
    def sessions(self) -> int: ...


@dataclass(frozen=True, eq=False)
class Design:
    times: Array
    conditions: Array
    sessions: Array


def lay_out(plan: Plan, n_sensors: int) -> Design:
    rate = check_number("rate", plan.rate, strict=True)
    before = round(check_number("baseline", plan.baseline) * rate)
    after = round(check_number("duration", plan.duration) * rate)
    check_count("The number of active samples, duration × rate,", after, 2)
    named = plan.trials if isinstance(plan.trials, Mapping) else {"all": plan.trials}
    counts = [check_count("trials", count, 1) for count in named.values()]
    n_sessions = check_count("sessions", plan.sessions, 1)
    check_count("The number of conditions", len(counts), 1)
    check_memory(
        12.0 * n_sensors * (before + after) * sum(counts) * n_sessions,
        "This simulation",
        "Use fewer trials, or check that baseline and duration are in seconds.",
    )
    conditions = np.tile(np.repeat([str(name) for name in named], counts), n_sessions)
    sessions = np.repeat(np.arange(1, n_sessions + 1), sum(counts))
    return Design(np.arange(-before, after) / rate, conditions, sessions)


def assemble(
    stage: Stage,
    design: Design,
    data: Array,
    truth: tuple[Array, Array, Array],
    noise_cov: Array | None,
) -> xr.Dataset:
    """`truth` is the places, directions and moments. Moments and data are (row, time, trial)."""
    places, directions, moments = truth
    conditions, sessions = design.conditions, design.sessions
    n_averaged = np.ones(len(conditions), dtype=int)
    variables: dict[str, Any] = {
        "data": (schema.DIMS["data"], data),
        "true_moment": (("true_source", "time", "trial"), moments),
    }
    coords = {
        "time": ("time", design.times, {"units": "s"}),
        "trial": np.arange(len(conditions)),
        "condition": ("trial", conditions),
        "session": ("trial", sessions),
        "n_averaged": ("trial", n_averaged),
        "axis": schema.AXES,
        "true_direction": (("true_source", "axis"), directions),
        **schema.position_coords(places, "true_source", "true_"),
    }
    if noise_cov is not None:
        variables["noise_cov"] = (schema.DIMS["noise_cov"], noise_cov)
        coords["other_sensor"] = schema.values(stage.ds, "sensor")
    return stage.ds.copy(deep=True).assign(variables).assign_coords(coords)


def averaged(ds: xr.Dataset) -> xr.Dataset:
    """One average for each condition of each session."""
    conditions, sessions = schema.values(ds, "condition"), schema.values(ds, "session")
    changes = (conditions[1:] != conditions[:-1]) | (np.diff(sessions) != 0)
    starts = np.flatnonzero(np.r_[True, changes])
    counts = np.diff([*starts, len(conditions)])
    means = {
        name: (rows.dims, np.add.reduceat(rows.values, starts, axis=2) / counts, rows.attrs)
        for name, rows in ds.data_vars.items()
        if "trial" in rows.dims
    }
    first = ds.isel(trial=starts).drop_vars("true_trial_artefacts", errors="ignore").assign(means)
    return first.assign_coords(trial=np.arange(len(starts)), n_averaged=("trial", counts))
