"""Simulated recordings."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.simulation.noise import NoiseMaker, resolve_noise
from meg_nb.simulation.scenarios import SCENARIOS, Experiment
from meg_nb.simulation.sources import Source, source_moments
from meg_nb.simulation.stage import make_stage
from meg_nb.support.checks import (
    Array,
    check_choice,
    check_count,
    check_number,
    listing,
    settle_seed,
)
from meg_nb.support.memory import check_memory

_SPECTRUM = "yao_spectrum"
_PARTS = [field.name for field in fields(Experiment) if field.name != "description"]


def scenarios() -> dict[str, str]:
    """The names that `simulate` knows, each with a line on what it is."""
    named = {name: experiment.description for name, experiment in SCENARIOS.items()}
    return named | {_SPECTRUM: "Spikes of 20, 17, 10 and 7 among 300 sensors; no head"}


def simulate(scenario: str | None = None, *, seed: int | None = 0, **parts: Any) -> xr.Dataset:
    """Simulate a recording, and keep the truth in it.

    Parameters
    ----------
    scenario
        A name from `scenarios()`. By default "demo"; but if `sources` are given, one trial
        of a second's baseline and a second's activity at 500 Hz, with SNR 1, on a 1 cm grid.
    seed
        The same seed gives the same data; None draws a new one.
    **parts
        Replace parts of the scenario:

        - `sources`: a list of `Source`, empty for noise alone.
        - `array`: "neuromag306", "neuromag102", "ctf275", "ctf151", "opm", "radial91" (or any
          other number), or a loaded recording, whose sensors, head and grid are then used.
        - `head`: "template", or "sphere" for the papers' bare sphere of 10 cm.
        - `spacing`: the grid's step in metres.
        - `snr`: mean signal power per sensor over noise power per sensor, in the active part
          of a single trial. None gives noise of a realistic, fixed size.
        - `correlation`: between the sources' time courses, as a number or a matrix.
        - `noise`: "white", "unequal", "correlated", "coloured", "lowpass", "mains", "brain",
          "recorded" (from the `noise_cov` of `array`), or a `Noise`.
        - `trials`: a number, or a dict from condition to number; `sessions` repeats them.
        - `rate` in Hz; `baseline` and `duration` in seconds.
        - `average`: return each condition's average.
        - `noise_cov`: include the true noise covariance.

    Returns
    -------
    xarray.Dataset
        A recording, with `true_x`, `true_y`, `true_z` and `true_direction` along
        `true_source`, and `true_moment(true_source, time, trial)` in A m.

    Examples
    --------
    >>> import meg_nb as mn
    >>> dipole = mn.Source((0.04, 0.0, 0.07), frequency=12)
    >>> mn.simulate(sources=[dipole], array="radial91", snr=0.1).sizes["sensor"]
    91
    """
    seed = settle_seed(seed)
    if unknown := [name for name in parts if name not in _PARTS]:
        raise TypeError(f"Unknown part {listing(unknown)}. The parts are {listing(_PARTS, 20)}.")
    if scenario is None and "sources" in parts:
        name, base = "custom", Experiment()
    elif (name := check_choice("scenario", scenario or "demo", scenarios())) == _SPECTRUM:
        if parts:
            raise TypeError(f"{_SPECTRUM!r} has no head or sources, and takes only a seed.")
        return _spiked_spectrum(seed)
    else:
        base = SCENARIOS[name]
    if "trials" in parts and "sources" not in parts and isinstance(base.trials, Mapping):
        parts = parts | {"trials": _as_conditions(parts["trials"], base.trials)}
    ds = _run(replace(base, **parts), np.random.default_rng(seed))
    return ds.assign_attrs(simulated="yes", scenario=name, seed=seed)


def _as_conditions(trials: int | Mapping[str, int], usual: Mapping[str, int]) -> Mapping[str, int]:
    """A plain number of trials is for each of the scenario's conditions."""
    return trials if isinstance(trials, Mapping) else dict.fromkeys(usual, trials)


def _spiked_spectrum(seed: int) -> xr.Dataset:
    spectrum = np.repeat([20.0, 17, 10, 7, 1], [20, 10, 40, 30, 200])
    white = np.random.default_rng(seed).standard_normal((300, 6000, 1))
    return xr.Dataset(
        {"data": (schema.DIMS["data"], np.sqrt(spectrum)[:, None, None] * white)},
        {
            "sensor": [f"MEG {i + 1:03d}" for i in range(300)],
            "time": np.arange(6000) / 1000,
            "condition": ("trial", ["all"]),
            "true_variance": ("sensor", spectrum),
        },
        {"simulated": "yes", "scenario": _SPECTRUM, "seed": seed},
    )


def _design(experiment: Experiment, n_sensors: int) -> tuple[Array, Array, Array]:
    """Times, and each trial's condition and session."""
    rate = check_number("rate", experiment.rate, strict=True)
    before = round(check_number("baseline", experiment.baseline) * rate)
    after = round(check_number("duration", experiment.duration) * rate)
    check_count("The number of active samples, duration × rate,", after, 2)
    trials = experiment.trials
    named = trials if isinstance(trials, Mapping) else {"all": trials}
    counts = [check_count("trials", count, 1) for count in named.values()]
    n_sessions = check_count("sessions", experiment.sessions, 1)
    check_count("The number of conditions", len(counts), 1)
    check_memory(
        12.0 * n_sensors * (before + after) * sum(counts) * n_sessions,
        "This simulation",
        "Use fewer trials, or check that baseline and duration are in seconds.",
    )
    conditions = np.tile(np.repeat([str(name) for name in named], counts), n_sessions)
    sessions = np.repeat(np.arange(1, n_sessions + 1), sum(counts))
    return np.arange(-before, after) / rate, conditions, sessions


def _run(experiment: Experiment, rng: np.random.Generator) -> xr.Dataset:
    sources = experiment.sources
    sources = [sources] if isinstance(sources, Source) else list(sources)
    if not all(isinstance(source, Source) for source in sources):
        raise TypeError("sources must be a list of mn.Source, such as mn.Source((0.04, 0, 0.07)).")
    snr = experiment.snr
    snr = None if snr is None else check_number("snr", snr, strict=True)
    stage = make_stage(experiment.array, experiment.head, experiment.spacing)
    n_sensors = stage.ds.sizes["sensor"]
    times, conditions, sessions = _design(experiment, n_sensors)
    places, directions = np.empty((2, len(sources), 3))
    gains = np.empty((n_sensors, len(sources)))
    for i, source in enumerate(sources):
        places[i], directions[i], gains[:, i] = stage.place(source)

    source_rng, noise_rng = rng.spawn(2)
    active = times >= 0
    moments = np.zeros((len(conditions), len(sources), len(times)))
    moments[:, :, active] = source_moments(
        sources, times[active], conditions, experiment.correlation, source_rng
    )
    centred = moments[:, :, active] - moments[:, :, active].mean(axis=2, keepdims=True)
    source_cov = (centred @ centred.transpose(0, 2, 1)).mean(axis=0) / active.sum()
    signal_power = ((gains @ source_cov) * gains).sum(axis=1)
    noise = NoiseMaker(resolve_noise(experiment.noise, stage), stage, signal_power, snr, noise_rng)
    data = np.empty((len(conditions), n_sensors, len(times)))
    for trial, moment in zip(data, moments, strict=True):
        trial[:] = gains @ moment + noise.trial(times)

    n_averaged = np.ones(len(conditions), dtype=int)
    if experiment.average:
        starts = np.flatnonzero(
            np.r_[True, (conditions[1:] != conditions[:-1]) | (np.diff(sessions) != 0)]
        )
        n_averaged = np.diff([*starts, len(conditions)])
        data, moments = (
            np.add.reduceat(array, starts) / n_averaged[:, None, None] for array in (data, moments)
        )
        conditions, sessions = conditions[starts], sessions[starts]
    variables: dict[str, Any] = {
        "data": (schema.DIMS["data"], data.transpose(1, 2, 0)),
        "true_moment": (("true_source", "time", "trial"), moments.transpose(1, 2, 0)),
    }
    coords = {
        "time": ("time", times, {"units": "s"}),
        "trial": np.arange(len(conditions)),
        "condition": ("trial", conditions),
        "session": ("trial", sessions),
        "n_averaged": ("trial", n_averaged),
        "axis": schema.AXES,
        "true_direction": (("true_source", "axis"), directions),
        **schema.position_coords(places, "true_source", "true_"),
    }
    if experiment.noise_cov:
        variables["noise_cov"] = (schema.DIMS["noise_cov"], noise.covariance)
        coords["other_sensor"] = schema.values(stage.ds, "sensor")
    ds = stage.ds.copy(deep=True).assign(variables).assign_coords(coords)
    return ds if snr is None else ds.assign_attrs(snr=snr)
