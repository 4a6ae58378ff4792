"""Read a continuous record, whole or cut into trials, without holding more than is asked for."""

import os
from itertools import pairwise
from typing import Any

import mne
import numpy as np

from meg_nb.covariance.filtering import Band, filter_array, settling_time
from meg_nb.io.cutting import Cutting
from meg_nb.io.events import find_events
from meg_nb.support.checks import Array
from meg_nb.support.memory import check_memory


def _bad_samples(raw: Any) -> Array:
    bad = np.zeros(raw.n_times, dtype=bool)
    for note in raw.annotations:
        if note["description"].lower().startswith("bad") and note["duration"] > 0:
            start = (note["onset"] - raw.first_time) * raw.info["sfreq"]
            stop = start + note["duration"] * raw.info["sfreq"]
            bad[max(round(start), 0) : max(round(stop), 0)] = True
    return bad


def _seams(raw: Any) -> Array:
    """Samples at which separate stretches of recording were joined."""
    onsets = [
        round((note["onset"] - raw.first_time) * raw.info["sfreq"])
        for note in raw.annotations
        if note["description"].lower().startswith(("edge", "bad")) and note["duration"] == 0
    ]
    clocks = [name for name in raw.ch_names if name.startswith("SCLK")]
    if clocks:  # CTF's system clock jumps between trials
        steps = np.diff(raw.get_data(clocks[:1], verbose="error")[0])
        if np.median(steps) > 0:
            onsets += list(1 + np.flatnonzero(np.abs(steps) > 100 * np.median(steps)))
    return np.array(onsets, dtype=int)


def _good_stretches(raw: Any) -> list[tuple[int, int]]:
    bad = _bad_samples(raw)
    edges = np.unique([0, *(1 + np.flatnonzero(np.diff(bad))), *_seams(raw), raw.n_times])
    edges = edges[(edges >= 0) & (edges <= raw.n_times)]
    return [(int(start), int(stop)) for start, stop in pairwise(edges) if not bad[start]]


def _read(
    raw: Any, picks: Array, span: tuple[int, int], stretch: tuple[int, int], band: Band
) -> Array:
    """Filter with as much of the good stretch around the span as the filter needs."""
    rate = raw.info["sfreq"]
    padding = int(settling_time(band) * rate)
    start, stop = max(span[0] - padding, stretch[0]), min(span[1] + padding, stretch[1])
    data = raw.get_data(picks, start, stop, verbose="error")
    if np.iscomplexobj(data):
        raise ValueError("The data are complex. Load the real signal, not its Hilbert form.")
    return filter_array(data, rate, band)[:, span[0] - start : span[1] - start]


def read_raw(raw: Any, picks: Array, cutting: Cutting, name: str) -> tuple[Array, Array, list[str]]:
    """Data (sensor, time, trial), times and conditions."""
    stretches = _good_stretches(raw)
    if cutting.events is not None:
        return _read_trials(raw, picks, cutting, stretches)
    # One sample is given up at a seam, so that the times show the break.
    ends = {stop for _, stop in stretches}
    stretches = [(start + (start in ends), stop) for start, stop in stretches]
    stretches = [(start, stop) for start, stop in stretches if stop - start > 1]
    if not stretches:
        raise ValueError("The whole record is marked bad. Check its annotations.")
    samples = np.concatenate([np.arange(*stretch) for stretch in stretches])
    check_memory(
        8 * len(picks) * len(samples) * 1.5,
        f"A continuous record of {raw.times[-1]:.0f} s",
        "Cut it into trials with events=..., or crop it in MNE first.",
    )
    data, at = np.empty((len(picks), len(samples), 1)), 0
    step = max(4 * int(settling_time(cutting.band) * raw.info["sfreq"]), 20_000)
    for stretch in stretches:
        for start in range(*stretch, step):
            part = _read(raw, picks, (start, min(start + step, stretch[1])), stretch, cutting.band)
            data[:, at : at + part.shape[1], 0] = part
            at += part.shape[1]
    return data, samples / raw.info["sfreq"], [name]


def _read_trials(
    raw: Any, picks: Array, cutting: Cutting, stretches: list[tuple[int, int]]
) -> tuple[Array, Array, list[str]]:
    events = (
        os.fspath(cutting.events) if isinstance(cutting.events, os.PathLike) else cutting.events
    )
    with mne.use_log_level("error"):
        trials = cutting.plan(*find_events(raw, events), stretches, raw.info["sfreq"], len(picks))
    data = np.empty((len(trials.spans), len(picks), len(trials.times)))
    for trial, span, stretch in zip(data, trials.spans, trials.stretches, strict=True):
        trial[:] = _read(raw, picks, span, stretch, cutting.band)
    return data.transpose(1, 2, 0), trials.times, trials.conditions
