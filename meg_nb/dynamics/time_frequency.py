"""Power over time and frequency, at places in the brain or at the sensors."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter
from meg_nb.covariance.segment import unbroken_runs
from meg_nb.dynamics.rhythm_checks import average_notes, baseline_notes
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.readout.places import Places
from meg_nb.signal.bands import pass_band
from meg_nb.signal.wavelets import REACH, Wavelets
from meg_nb.support import wording
from meg_nb.support.checks import Array, check_choice, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded

POWERS = {"total": "Total", "induced": "Induced", "phase_locked": "Phase-locked"}
_MEASURES = {"db": "dB", "percent": "%", "absolute": None}
_MOST_TIMES = 2000
_VALUES_AT_ONCE = 200_000


@documented(see=("power_change", "time_courses"))
def time_frequency(
    ds: xr.Dataset,
    at: Any = "sensors",
    *,
    power: str = "total",
    frequencies: ArrayLike | None = None,
    cycles: ArrayLike | None = None,
    baseline: schema.Window | None = None,
    measure: str = "db",
    condition: str | None = None,
    rank: int | None = None,
    clean: bool = TrialOptions.clean,
) -> xr.Dataset:
    """Map power over time and frequency, by Morlet wavelets.

    Parameters
    ----------
    ds
        A recording; with a lead field, unless `at` is "sensors".
    at
        (x, y, z) in metres, or several such; a `voxel` label; rows of `peaks`; a map, for its
        peak; the result of `find_sources`; or "sensors".
    power
        "total"; "phase_locked", which is the average's; or "induced", which is the rest.
    frequencies, cycles
        In Hz, and each wavelet's length as in MNE. By default they span the recording's pass
        band, with 2 to 7 cycles, as far as the baseline is long enough for them.
    baseline
        (start, stop) in seconds. By default the time before the stimulus that each wavelet sees
        without reaching the response; in a resting record, all of it.
    measure
        "db" or "percent" against the baseline's power, or "absolute". Phase-locked power is
        measured against what the baseline leaves in an average.

    Returns
    -------
    xarray.Dataset
        `power(frequency, time, place)`, with `x`, `y` and `z` along `place`; or `power(frequency,
        time, sensor)`. `baseline_power` is in (A m)², or the sensors' unit squared.
        `near_edge(frequency, time)` marks where a wavelet reaches beyond the trial.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("lifelike", response="rhythm", array="neuromag102", spacing=0.01)
    >>> mn.time_frequency(ds, at=mn.power_change(ds)).power.dims
    ('frequency', 'time', 'place')
    """
    options = TrialOptions(baseline=baseline, condition=condition, rank=rank, clean=clean)
    return TimeFrequency(PreparedRecording(ds, clean), options).at(
        at, power, frequencies, cycles, measure
    )


class TimeFrequency:
    """Keeps the filter's covariance, so that another place costs only its wavelet transform."""

    def __init__(self, prepared: PreparedRecording, options: TrialOptions) -> None:
        self._prepared, self._options = prepared, options
        self._selection = prepared.single_trials(options)
        self._common: CommonFilter | None = None

    def _courses(self, places: Places | None) -> Iterator[tuple[Array, Array | None]]:
        """Blocks (row, trial, time). A place's rows are its directions, with their noise gains."""
        segment = self._selection.segment
        if places is None:
            step = max(_VALUES_AT_ONCE // segment.count, 1)
            for at in range(0, len(segment.sensors), step):
                part = replace(segment, sensors=segment.sensors[at : at + step])
                yield part.read().swapaxes(1, 2), None
            return
        self._common = self._common or CommonFilter.broadband(self._selection)
        lead_field = self._prepared.lead_field(self._options)
        for rows in places.filters(self._prepared.ds, lead_field, self._common):
            scaled = rows / self._common.scale
            yield segment.filtered(rows, average=False).swapaxes(1, 2), scaled @ scaled.T

    def at(
        self,
        at: Any = "sensors",
        power: str = "total",
        frequencies: ArrayLike | None = None,
        cycles: ArrayLike | None = None,
        measure: str = "db",
    ) -> xr.Dataset:
        ds, selection, times = self._prepared.ds, self._selection, self._selection.times
        check_choice("power", power, POWERS)
        unit, n_trials = (
            _MEASURES[check_choice("measure", measure, _MEASURES)],
            len(selection.segment.trials),
        )
        if power == "induced" and n_trials < 2:
            raise ValueError(
                worded(
                    "power='induced' subtracts the average",
                    page="Induced power leaves out the average",
                )
                + ", so it needs single trials."
            )
        is_sensors = at is None or (isinstance(at, str) and at == "sensors")
        places = None if is_sensors else Places.of(schema.validate(ds, head=True), at).on_grid(ds)
        rate, window = (
            schema.sampling_rate(times),
            schema.baseline_slice(times, self._options.baseline),
        )
        seconds = len(times[window or slice(None)]) / rate
        passed, longest = pass_band(ds.attrs, rate), len(times) / rate
        wavelets = Wavelets.of(frequencies, cycles, rate, passed, seconds, longest)
        weights, notes = _baseline_weights(times, window, wavelets, self._options.baseline is None)
        if measure != "absolute":
            notes += baseline_notes(selection, window)
            notes += average_notes(ds, selection) if power != "phase_locked" else []
        stride, size = (
            -(-len(times) // _MOST_TIMES),
            len(selection.names if places is None else places.voxels),
        )
        remedy = "Use fewer places or frequencies."
        check_memory(32 * size * weights[:, ::stride].size, "The transform", remedy)
        parts = [
            _powers(courses, gains, times, wavelets, weights, stride)
            for courses, gains in self._courses(places)
        ]
        total, locked, quiet, quiet_locked = (
            np.concatenate(p, axis=-1) for p in zip(*parts, strict=True)
        )
        spread = n_trials / max(n_trials - 1, 1)  # the average has taken its share of the noise
        values, level = {
            "total": (total, quiet),
            "induced": ((total - locked) * spread, (quiet - quiet_locked) * spread),
            "phase_locked": (locked, quiet / n_trials),
        }[power]
        if measure != "absolute":
            ratio = np.maximum(values / level[:, None], 1e-12)
            values = 10 * np.log10(ratio) if measure == "db" else 100 * (ratio - 1)
        for note in [*selection.notes, *(notes if measure != "absolute" else [])]:
            warn(note)
        dim, own_unit = ("sensor", "(sensor unit)^2") if places is None else ("place", "(A m)^2")
        name = f"{POWERS[power]} power" + (f" change ({unit})" if unit else "")
        labels = {"long_name": name, "units": unit or own_unit, "signed": int(unit is not None)}
        from_edge = _from_edge(times)[::stride]
        coords: dict[str, Any] = {
            "frequency": ("frequency", wavelets.frequencies, {"units": "Hz"}),
            "cycles": ("frequency", wavelets.cycles),
            "time": ("time", times[::stride], {"units": "s"}),
            "near_edge": (("frequency", "time"), from_edge < REACH * wavelets.widths[:, None]),
        }
        if places is None:
            coords |= {"sensor": selection.names, "sensor_type": ("sensor", selection.types)}
        else:
            coords |= {"place": np.arange(size), **schema.position_coords(places.points, "place")}
        attrs = {
            "kind": "time_frequency",
            "power": power,
            "measure": measure,
            "baseline": times[window or slice(None)][[0, -1]].astype(float),
            "condition": self._options.condition,
            "n_trials": n_trials,
            **schema.head_attrs(ds),
        }
        variables = {
            "power": (("frequency", "time", dim), values, labels),
            "baseline_power": (("frequency", dim), level, {"units": own_unit}),
        }
        return xr.Dataset(variables, coords, {k: v for k, v in attrs.items() if v is not None})


def _from_edge(times: Array) -> Array:
    runs = [times[run] for run in unbroken_runs(times, slice(None))]
    return np.concatenate([np.minimum(run - run[0], run[-1] - run) for run in runs])


def _baseline_weights(
    times: Array, window: slice | None, wavelets: Wavelets, is_default: bool
) -> tuple[Array, list[str]]:
    """For each frequency, weights on the times that give the baseline's mean."""
    chosen = np.zeros((len(wavelets.frequencies), len(times)), dtype=bool)
    chosen[:, window or slice(None)] = True
    notes = []
    if window is not None and times[window.start] < 0:
        reach = REACH * wavelets.widths
        clear = chosen & (times <= -reach[:, None])
        smeared = clear.sum(axis=1) < 0.75 * chosen.sum(axis=1)
        if is_default:
            smeared = ~clear.any(axis=1)
            chosen = clear | (np.arange(len(times)) == window.start)
        if smeared.any():
            notes.append(
                f"Up to {wavelets.frequencies[smeared].max():.3g} Hz, the wavelets reach from the "
                "response into the baseline, which makes a change look smaller: use a baseline "
                f"that ends by {wording.seconds(-reach[smeared].max(), digits=2)}, or fewer "
                "cycles."
            )
    return chosen / chosen.sum(axis=1, keepdims=True), notes


def _powers(
    courses: Array,
    gains: Array | None,
    times: Array,
    wavelets: Wavelets,
    weights: Array,
    stride: int,
) -> tuple[Array, Array, Array, Array]:
    """Total and phase-locked power (frequency, time, row), and then their baselines."""
    courses = courses - courses.mean(axis=2, keepdims=True)
    scale = max(float(courses.std()), np.finfo(float).tiny)  # for single precision's range
    courses, runs = (courses / scale).astype(np.float32), unbroken_runs(times, slice(None))
    found = []
    for number, weight in enumerate(weights):
        waves = np.concatenate([wavelets.transform(courses[..., run], number) for run in runs], -1)
        if gains is not None:
            waves = np.tensordot(_loudest_direction(waves, gains)[None], waves, 1)
        total = (waves.real**2 + waves.imag**2).mean(axis=1, dtype=float).T * scale**2
        locked = np.abs(waves.mean(axis=1, dtype=complex).T) ** 2 * scale**2
        found.append((total[::stride], locked[::stride], weight @ total, weight @ locked))
    total, locked, quiet, quiet_locked = map(np.array, zip(*found, strict=True))
    return total, locked, quiet, quiet_locked


def _loudest_direction(waves: Array, gains: Array) -> Array:
    """At this frequency, the one with most power for the noise that it passes."""
    flat = waves.reshape(len(waves), -1)
    best = linalg.eigh((flat @ flat.conj().T).real.astype(float), gains / np.trace(gains))[1][:, -1]
    return np.asarray(best / np.linalg.norm(best), dtype=np.float32)
