"""The band's samples in the active window and in whatever it is compared with."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.detection.choice import baseline_apart
from meg_nb.dynamics.empty_room import recorded_seconds, room_segment
from meg_nb.dynamics.rhythm_checks import average_notes
from meg_nb.signal import tapers
from meg_nb.signal.bands import pass_band, resolution_notes, smearing_notes
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded

METHODS = {"lcmv": tapers.band_pass_tapers, "dics": tapers.fourier_tapers}
POWERS = ("total", "induced")


@dataclass(frozen=True, eq=False)
class BandWindows:
    """Samples (sensor, column, trial), scaled so that a trial's squares sum to its power."""

    kind: str  # of the baseline: "window", "empty room" or "noise_cov"
    active: Array
    baseline: Array
    pooled_covariance: Array
    n_samples: float  # the independent ones behind it
    attrs: dict[str, Any]
    notes: list[str]
    room_seconds: float = 0.0

    @property
    def covariances(self) -> tuple[Array, Array]:
        return _covariance(self.active), _covariance(self.baseline)

    def reduced(self, transform: Array) -> tuple[Array, Array]:
        """Both windows in a filter's coordinates."""
        after, before = (np.tensordot(transform.T, one, 1) for one in (self.active, self.baseline))
        return after, before


def _root(covariance: Array) -> Array:
    """Columns (sensor, column, 1) whose products give the covariance back."""
    scale = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return np.asarray((scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))[:, :, None])


def _covariance(samples: Array) -> Array:
    flat = samples.reshape(len(samples), -1)
    return np.asarray(flat @ flat.T / samples.shape[2])


def _samples(
    segment: Segment, seconds: float, band: tuple[float, float], method: str, power: str
) -> tuple[Array, float]:
    """The samples, and about how many independent ones they are."""
    rate = schema.sampling_rate(segment.times)
    length = round(seconds * rate)
    tapers.check_stretch(length, band)
    columns = METHODS[method](length, rate, band)
    samples = tapers.band_samples(segment, columns)
    n_sensors, n_stretches, _, n_trials = samples.shape
    if power == "induced":
        if n_trials < 2:
            raise ValueError(
                worded(
                    "power='induced' subtracts the average",
                    page="Induced power leaves out the average",
                )
                + ", so it needs single trials."
            )
        samples -= samples.mean(axis=3, keepdims=True)
        samples *= np.sqrt(n_trials / (n_trials - 1))
    independent = n_stretches * n_trials * tapers.independent_columns(columns)
    return samples.reshape(n_sensors, -1, n_trials) / np.sqrt(n_stretches), independent


def active_samples(active: Segment, band: tuple[float, float]) -> tuple[Array, float, float]:
    """One window's samples, how many independent ones they are, and a stretch's seconds."""
    seconds = tapers.shared_stretch(active, active, band) / schema.sampling_rate(active.times)
    return *_samples(active, seconds, band, "lcmv", "total"), seconds


def _span(segment: Segment) -> Array:
    return np.asarray(segment.times[segment.window][[0, -1]], dtype=float)


def band_windows(
    ds: xr.Dataset,
    selection: Selection,
    band: tuple[float, float],
    active: schema.Window | None,
    baseline: schema.Window | xr.Dataset | None,
    method: str,
    power: str,
) -> BandWindows:
    after, notes = selection.active(active), average_notes(ds, selection)
    if isinstance(baseline, xr.Dataset):
        room = room_segment(baseline, ds, selection, band)
        return _against_noise(ds, selection, after, room, band, method, power, notes)
    before = selection.baseline(schema.check_window("baseline", baseline))
    if before is None:
        return _against_noise(ds, selection, after, None, band, method, power, notes)
    before = baseline_apart(selection, after, before)
    seconds = tapers.shared_stretch(after, before, band) / schema.sampling_rate(after.times)
    (first, n_first), (second, n_second) = (
        _samples(segment, seconds, band, method, power) for segment in (after, before)
    )
    # A filter suppresses the samples that made it, so every sample must weigh the same.
    total = n_first + n_second
    pooled = (n_first * _covariance(first) + n_second * _covariance(second)) / total
    notes += resolution_notes(band, seconds, "shorter window")
    notes += smearing_notes(ds.attrs, after.times, after.window, before.window)
    attrs = {"active": _span(after), "baseline": _span(before), "stretch": seconds}
    return BandWindows("window", first, second, pooled, total, attrs, notes)


def _against_noise(
    ds: xr.Dataset,
    selection: Selection,
    active: Segment,
    room: Segment | None,
    band: tuple[float, float],
    method: str,
    power: str,
    notes: list[str],
) -> BandWindows:
    """The filter is the recording's alone, since the room's noise is part of that."""
    segments, rate = [active, room or active], schema.sampling_rate(active.times)
    seconds = min(tapers.longest_stretch(s, band) / schema.sampling_rate(s.times) for s in segments)
    if room is not None:
        kind, noise = "empty room", _covariance(_samples(room, seconds, band, method, "total")[0])
    elif selection.noise_cov is not None:
        low, high = pass_band(ds.attrs, rate)
        kind = "noise_cov"
        noise = selection.noise_cov * (min(band[1], high) - max(band[0], low)) / (high - low)
        if band[0] > low or band[1] < high:
            notes.append(
                worded("The noise_cov has no spectrum", page="The noise covariance has no spectrum")
                + ", so its power is taken to be spread evenly over the frequencies"
                + worded(
                    ": give baseline=mn.load(empty_room_file) to measure it in the band.", page="."
                )
            )
    else:
        raise ValueError(
            "There is no time before a stimulus to compare with. "
            + worded(
                "Give baseline=(start, stop) and active=(start, stop); or, for a resting "
                "record, baseline=mn.load(empty_room_file). mn.power_spectrum needs "
                "neither.",
                page="Set Baseline (ms) in the Data tab, and Active window (ms), under More.",
            )
        )
    samples, independent = _samples(active, seconds, band, method, power)
    covariance = _covariance(samples)
    notes += resolution_notes(band, seconds, "window")
    attrs = {"active": _span(active), "against": kind, "stretch": seconds}
    roots, length = (_root(covariance), _root(noise)), recorded_seconds(room) if room else 0.0
    return BandWindows(kind, *roots, covariance, independent, attrs, notes, length)
