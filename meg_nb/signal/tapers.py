"""A band's samples: the few numbers that hold a stretch of time's power in that band.

Each stretch is tapered on its own, so nothing reaches from one window into another. Two windows
are cut into stretches of one length, so the same noise gives both the same power.
"""

import numpy as np

from meg_nb import schema
from meg_nb.covariance.segment import Segment, unbroken_runs
from meg_nb.support import wording
from meg_nb.support.checks import Array

_RAMP = 1 / 8  # of a stretch, at each end; the highest orders would leak without it
SHORTEST = 4  # samples
_LONGEST_SECONDS, _LONGEST_RESOLUTIONS = 2.0, 8  # longer stretches would only cost more
_VALUES_AT_ONCE = 4_000_000


def _real_columns(waves: Array) -> Array:
    waves = waves - waves.mean(axis=0)  # an offset is no rhythm
    return np.hstack([waves.real, waves.imag])


def band_pass_tapers(length: int, rate: float, band: tuple[float, float]) -> Array:
    """Columns (time, k) whose squared products with a stretch sum to its mean square in the band.

    They are sine tapers (Riedel and Sidorenko 1995), moved to the band's centre. Together they
    weigh the stretch almost evenly, and yet let in little of a stronger rhythm outside the band.
    """
    count = int(np.clip(round((band[1] - band[0]) * length / rate + 1e-6), 1, length - 1))
    orders, ticks = np.arange(1, count + 1), np.arange(1, length + 1)[:, None]
    windows = np.sin(np.pi * orders * ticks / (length + 1))
    if count * _RAMP >= 2:  # a briefer ramp would widen the band more than it seals it
        from_edge = np.minimum(ticks, length + 1 - ticks) / (length + 1)
        windows *= np.sin(np.pi / 2 * np.minimum(from_edge / _RAMP, 1))
    windows *= np.sqrt(2 * count / length / (windows**2).sum())
    return _real_columns(windows * np.exp(1j * np.pi * sum(band) * ticks / rate))


def fourier_tapers(length: int, rate: float, band: tuple[float, float]) -> Array:
    """The same for the real part of the Hann-tapered cross-spectrum, summed over the band."""
    frequencies = np.fft.rfftfreq(length, 1 / rate)[1:]
    outside = np.maximum(np.maximum(band[0] - frequencies, frequencies - band[1]), 0)
    chosen = frequencies[outside <= outside.min() + 1e-9]
    window = np.hanning(length)
    waves = np.exp(2j * np.pi * np.arange(length)[:, None] * chosen / rate)
    return _real_columns(waves * window[:, None] * np.sqrt(2 / length / (window @ window)))


def independent_columns(tapers: Array) -> float:
    """How many independent samples of white noise the columns are worth."""
    overlaps = tapers.T @ tapers
    return float(np.trace(overlaps) ** 2 / (overlaps**2).sum())


def check_stretch(length: int, band: tuple[float, float]) -> None:
    if length < SHORTEST:
        raise ValueError(
            f"A window of {length} samples is too short to show a rhythm. Use windows of "
            f"{wording.seconds(2 / (band[1] - band[0]), digits=3)} or more for this band."
        )


def longest_stretch(segment: Segment, band: tuple[float, float]) -> int:
    """In samples."""
    seconds = max(_LONGEST_SECONDS, _LONGEST_RESOLUTIONS / (band[1] - band[0]))
    longest = max(run.stop - run.start for run in unbroken_runs(segment.times, segment.window))
    return min(longest, round(seconds * schema.sampling_rate(segment.times)))


def shared_stretch(first: Segment, second: Segment, band: tuple[float, float]) -> int:
    """The length that best measures a difference: long for resolution, and leaving little over."""
    longest = min(longest_stretch(first, band), longest_stretch(second, band))
    lengths = np.arange(longest, longest // 2, -1)
    lost = schema.sampling_rate(first.times) / (2 * (band[1] - band[0]))  # to each one's edges
    pairs = 1 / (1 / (first.length // lengths) + 1 / (second.length // lengths))
    return int(lengths[np.argmax(np.maximum(lengths - lost, 0) * pairs)])


def stretch_starts(segment: Segment, length: int) -> Array:
    """Shaped (stretch, 2): packed against each unbroken run's start, and against its end."""
    starts = [
        np.arange(run.start, run.stop - length + 1, length)[:, None]
        + [0, (run.stop - run.start) % length]
        for run in unbroken_runs(segment.times, segment.window)
    ]
    return np.concatenate(starts)


def band_samples(segment: Segment, tapers: Array) -> Array:
    """Shaped (sensor, stretch, taper, trial).

    Where stretches do not fill the window, half of the trials begin with it and half end with
    it, so that all of it counts.
    """
    length, n_sensors = len(tapers), len(segment.sensors)
    starts = stretch_starts(segment, length)
    samples = np.empty((n_sensors, len(starts), tapers.shape[1], len(segment.trials)))
    # Irregular, so that conditions that take turns do not get one side each.
    at_end = np.arange(len(segment.trials)) * 0.618034 % 1 > 0.5
    step = max(_VALUES_AT_ONCE // (2 * n_sensors * length), 1)
    for number, (early, late) in enumerate(starts):
        sides = [np.pad(tapers, [(at, late - early - at), (0, 0)]).T for at in (0, late - early)]
        for at in range(0, len(segment.trials), step):
            trials = slice(at, at + step)
            block = segment.read(slice(early, late + length), segment.trials[trials])
            part = sides[0] @ block
            if late > early:
                part = np.where(at_end[trials], sides[1] @ block, part)
            samples[:, number, :, trials] = part
    return samples
