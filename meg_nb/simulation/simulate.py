"""Simulated recordings."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.simulation import lifelike
from meg_nb.simulation.caps import CAPS, as_loaded, split_array
from meg_nb.simulation.cortex import array_info
from meg_nb.simulation.design import assemble, averaged, lay_out
from meg_nb.simulation.noise import NoiseMaker, resolve_noise
from meg_nb.simulation.scenarios import SCENARIOS, Experiment
from meg_nb.simulation.sources import Source, source_moments
from meg_nb.simulation.stage import Stage, make_stage
from meg_nb.support.checks import check_choice, check_number, listing, settle_seed
from meg_nb.support.memory import check_limit, check_memory
from meg_nb.support.origin import traced

_SPECTRUM = "yao_spectrum"
_LIFELIKE = "lifelike"


def scenarios() -> dict[str, str]:
    """The names that `simulate` knows, each with a line on what it is."""
    named = {name: experiment.description for name, experiment in SCENARIOS.items()}
    return named | {
        _SPECTRUM: "Spikes of 20, 17, 10 and 7 among 300 sensors; no head",
        _LIFELIKE: lifelike.Lifelike.description,
    }


@traced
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
          other number); an EEG cap, "eeg32", "eeg60" or "eeg128"; both, as "neuromag306+eeg60";
          or a loaded recording, whose sensors, head and grid are then used.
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

        "lifelike" has no `head`, `snr`, `correlation` or `noise`, takes only a named `array`,
        and has these instead:

        - `sources`: how many patches of cortex respond, 2 by default; `patch` is their radius.
          Or a list of MNI places in metres, with None for anywhere; `scatter` is the standard
          deviation by which each misses its place.
        - `person`: a number, which draws a head size, a place in the helmet, and sources. With
          another `seed`, it gives another recording of the same person.
        - `head_size`: a factor on the template's, or one for each axis. `head_shift` (metres)
          and `head_turn` (degrees about x, y and z) move the head in the helmet.
        - `currents`: "tangential", "radial" or "any", against the skull. By default "tangential",
          which MEG sees; for EEG alone, "any".
        - `skull`: for EEG, its conductivity as a share of the brain's; by default it is drawn.
        - `digitised`: if false, EEG alone is known only by its electrodes' names.
        - `amplitude`: their moment in A m, or a range to draw from; 20 to 50 nAm by default.
        - `response`: "evoked" for damped waves of that peak, or "rhythm" for 15 to 25 Hz of that
          root mean square, which the stimulus multiplies by `change`.
        - `gains`: a dict from condition to a factor on the response, such as 0 for none or -1
          for reversed polarity; or to a list, with a factor for each source.
        - `delays`: likewise, the seconds by which the response comes later.
        - `ongoing`, `sensor_noise`: factors on the usual levels of the two kinds of noise.
        - `band`: the recording's filter, (1, 40) Hz by default.
        - `artefacts`: "all", or one or a list of "noisy_sensors", "flat_sensors", "bursts",
          "reversed_sensors", "jumps", "moving_magnet", "blinks", "eye_movements", "heartbeats",
          "muscle", "mains", "locked_mains" and "stimulator". The brain's activity stays the same.
        - `references`: also record EOG and ECG, as `reference(reference_channel, time, trial)`.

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
    recipe = lifelike.Lifelike if scenario == _LIFELIKE else Experiment
    known = [field.name for field in fields(recipe) if field.name != "description"]
    if unknown := [name for name in parts if name not in known]:
        raise TypeError(f"Unknown part {listing(unknown)}. The parts are {listing(known, 20)}.")
    if scenario == _LIFELIKE:
        ds = lifelike.run(lifelike.Lifelike(**parts), seed)
        return ds.assign_attrs(simulated="yes", scenario=scenario, seed=seed)
    if scenario is None and "sources" in parts:
        name, base = "custom", Experiment()
    elif (name := check_choice("scenario", scenario or "demo", scenarios())) == _SPECTRUM:
        if parts:
            raise TypeError(f"{_SPECTRUM!r} has no head or sources, and takes only a seed.")
        return _spiked_spectrum(seed)
    else:
        base = SCENARIOS[name]
    plain_number = "trials" in parts and not isinstance(parts["trials"], Mapping)
    if plain_number and "sources" not in parts and isinstance(base.trials, Mapping):
        parts["trials"] = dict.fromkeys(base.trials, parts["trials"])  # so many of each condition
    ds = _run(replace(base, **parts), np.random.default_rng(seed))
    return ds.assign_attrs(simulated="yes", scenario=name, seed=seed)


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


def _stage(experiment: Experiment) -> Stage:
    array, head, spacing = experiment.array, experiment.head, experiment.spacing
    helmet, cap = split_array(array) if isinstance(array, str) else (None, None)
    if cap is None:
        return make_stage(array, head, spacing)
    if head != "template":
        raise ValueError(f"The array {array!r} is shaped for a head. Use head='template'.")
    return Stage(as_loaded(CAPS[cap], array_info(helmet, 1000.0) if helmet else None, spacing))


def _run(experiment: Experiment, rng: np.random.Generator) -> xr.Dataset:
    sources = experiment.sources
    sources = [sources] if isinstance(sources, Source) else list(sources)
    check_limit("simulated sources", len(sources), "For a diffuse background, use noise='brain'.")
    if not all(isinstance(source, Source) for source in sources):
        raise TypeError("sources must be a list of mn.Source, such as mn.Source((0.04, 0, 0.07)).")
    snr = experiment.snr
    snr = None if snr is None else check_number("snr", snr, strict=True)
    stage = _stage(experiment)
    n_sensors = stage.ds.sizes["sensor"]
    design = lay_out(experiment, n_sensors)
    times, conditions = design.times, design.conditions
    places, directions = np.empty((2, len(sources), 3))
    gains = np.empty((n_sensors, len(sources)))
    for i, source in enumerate(sources):
        places[i], directions[i], gains[:, i] = stage.place(source)

    source_rng, noise_rng = rng.spawn(2)
    active = times >= 0
    shape = (len(conditions), len(sources), len(times))
    check_memory(24.0 * np.prod(shape, dtype=float), "The sources' courses", "Use fewer sources.")
    moments = np.zeros(shape)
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

    truth = (places, directions, moments.transpose(1, 2, 0))
    noise_cov = noise.covariance if experiment.noise_cov else None
    ds = assemble(stage, design, data.transpose(1, 2, 0), truth, noise_cov)
    ds = averaged(ds) if experiment.average else ds
    return ds if snr is None else ds.assign_attrs(snr=snr)
