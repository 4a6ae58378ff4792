"""Each voxel's spectrum, as of a resting record."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter
from meg_nb.covariance.segment import Segment, unbroken_runs
from meg_nb.dynamics.empty_room import recorded_seconds, room_doubt, room_segment
from meg_nb.head.fields.lead_field import Tile
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.signal.bands import Band, pass_band, recorded_band
from meg_nb.support.checks import Array, check_number, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import check_memory

_HIGHEST = 100.0  # Hz, unless a band is given
_VALUES_AT_ONCE = 8_000_000


@documented(see=("power_change", "time_frequency"))
def power_spectrum(
    ds: xr.Dataset,
    band: Band | str | None = None,
    active: schema.Window | None = None,
    baseline: xr.Dataset | None = None,
    *,
    resolution: float | None = None,
    condition: str | None = None,
    rank: int | None = None,
    clean: bool = TrialOptions.clean,
) -> xr.Dataset:
    """The spectrum at every voxel, by Welch's method through one beamformer.

    Parameters
    ----------
    ds
        A recording with a lead field, usually a resting one.
    band
        (low, high) in Hz; by default the recording's pass band, up to 100 Hz.
    baseline
        An empty room's dataset, from `load`. Without one, the noise is taken to be white.
    resolution
        In Hz; by default 1, or as fine as a shorter window allows.

    Returns
    -------
    xarray.Dataset
        `power(voxel, frequency)` in (A m)²/Hz, which grows with depth as the noise does; and
        `activity(voxel, frequency)`, that power over the noise's, in dB.
        `result.sel(frequency=10, method="nearest")` is an ordinary map.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("lifelike", array="neuromag102", spacing=0.01)
    >>> mn.power_spectrum(ds).power.dims
    ('voxel', 'frequency')
    """
    prepared, options = (
        PreparedRecording(ds, clean),
        TrialOptions(active=active, condition=condition, rank=rank, clean=clean),
    )
    ds, lead_field = prepared.ds, prepared.lead_field(options)
    selection = prepared.single_trials(options)
    segment, rate = selection.active(options.active), schema.sampling_rate(selection.times)
    low, high = pass_band(ds.attrs, rate)
    edges = (low, min(high, max(_HIGHEST, 2 * low)))
    edges = edges if band is None else recorded_band(band, ds.attrs, rate)
    if not isinstance(baseline, xr.Dataset | None):
        raise TypeError("baseline must be an empty room's dataset, from mn.load, or None.")
    room = None if baseline is None else room_segment(baseline, ds, selection, edges)
    longest = min(_longest_seconds(one) for one in (segment, room) if one is not None)
    seconds = min(1.0, longest)
    if resolution is not None:
        seconds = 1 / check_number("resolution, in Hz,", resolution, 0, rate, strict=True)
        if seconds > longest * (1 + 1e-9):
            raise ValueError(
                f"A window of {longest:.3g} s resolves {1 / longest:.3g} Hz at best. Ask for that "
                "resolution, or use a longer record."
            )
    frequencies = np.fft.rfftfreq(round(seconds * rate), 1 / rate)[1:-1]
    frequencies = frequencies[(frequencies >= edges[0] - 1e-9) & (frequencies <= edges[1] + 1e-9)]
    if not len(frequencies):
        raise ValueError(
            f"No frequency of a {1 / seconds:.3g} Hz grid lies in the band. Widen it, or use a "
            "finer resolution."
        )
    size = len(frequencies) * (len(selection.names) ** 2 + ds.sizes["voxel"])
    check_memory(40 * size, "The spectra", "Use a narrower band or a coarser resolution.")
    spectra, n_stretches = _cross_spectra(segment, seconds, frequencies)
    independent = n_stretches * len(frequencies)
    common = CommonFilter.of(selection, spectra.mean(axis=0), independent, "floor")
    noise = None if room is None else _cross_spectra(room, seconds, frequencies)[0]
    reduced = [
        common.transform.T @ one @ common.transform for one in (spectra, noise) if one is not None
    ]
    powers = lead_field.filled(partial(_voxel_spectra, common, reduced), axis=1)
    for note in selection.notes:
        warn(note)
    dims, labels = ("voxel", "frequency"), {"long_name": "Power over noise (dB)", "units": "dB"}
    variables: dict[str, Any] = {
        "activity": (dims, 10 * np.log10(powers[0] / powers[1]), labels),
        "power": (dims, powers[0].copy(), {"long_name": "Power density", "units": "(A m)^2/Hz"}),
    }
    attrs = {
        "kind": "power_spectrum",
        "band": np.array(edges),
        "active": selection.times[segment.window][[0, -1]].astype(float),
        "against": "white noise" if room is None else "empty room",
        "resolution": 1 / seconds,
        "condition": options.condition,
        "rank": common.rank,
        **schema.head_attrs(ds),
    }
    if room is not None and noise is not None:
        pair = spectra.mean(axis=0), noise.mean(axis=0)
        if doubt := room_doubt(common, pair, recorded_seconds(room), 1 / seconds, independent):
            attrs["note"] = doubt
            warn(doubt)
    attrs = {name: value for name, value in attrs.items() if value is not None}
    result = xr.Dataset(variables, schema.head_coords(ds), attrs)
    return result.assign_coords(frequency=("frequency", frequencies, {"units": "Hz"}))


def _longest_seconds(segment: Segment) -> float:
    longest = max(run.stop - run.start for run in unbroken_runs(segment.times, segment.window))
    return int(longest) / schema.sampling_rate(segment.times)


def _cross_spectra(segment: Segment, seconds: float, frequencies: Array) -> tuple[Array, int]:
    """Real parts (frequency, sensor, sensor) per Hz, from Hann windows that overlap by half."""
    from scipy.signal import get_window

    rate, n_sensors = schema.sampling_rate(segment.times), len(segment.sensors)
    length = round(seconds * rate)
    window = get_window("hann", length)
    waves = np.exp(2j * np.pi * frequencies[:, None] * np.arange(length) / rate) * window
    waves -= waves.mean(axis=1, keepdims=True)
    rows = np.stack([waves.real, waves.imag], axis=1).reshape(-1, length)
    pieces = [
        (slice(at, at + length), trials)
        for run in unbroken_runs(segment.times, segment.window)
        for at in range(run.start, run.stop - length + 1, length - length // 2)
        for trials in segment.trial_groups()
    ]
    step = max(_VALUES_AT_ONCE // (n_sensors * length * len(pieces[0][1])), 1)
    total = np.zeros((len(frequencies), n_sensors, n_sensors))
    for at in range(0, len(pieces), step):
        block = np.concatenate([segment.read(*piece) for piece in pieces[at : at + step]], axis=2)
        parts = (rows @ block).reshape(n_sensors, len(frequencies), -1).swapaxes(0, 1)
        total += parts @ parts.swapaxes(1, 2)
    count = sum(len(trials) for _, trials in pieces)
    return 2 * total / (count * rate * (window @ window)), count


def _voxel_spectra(common: CommonFilter, spectra: list[Array], tile: Tile) -> tuple[Array, Array]:
    """The recording's and then the noise's, as (2, voxel, frequency)."""
    rows = common.scalar(tile)[0]
    powers = np.empty((2, len(rows), len(spectra[0])))
    powers[1] = common.noise_variance * np.vecdot(rows, rows)[:, None]
    for which, stack in enumerate(spectra):
        powers[which] = np.column_stack([np.vecdot(rows @ matrix, rows) for matrix in stack])
    return tile.voxels, powers
