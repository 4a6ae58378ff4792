"""Simulated dipoles and their time courses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from meg_nb.support.checks import Array, check_choice, check_number

_FREQUENCIES = (10.0, 17.0, 6.0, 23.0, 13.0, 29.0, 20.0, 34.0)
WAVEFORMS = ("oscillation", "damped", "gabor", "ar1")


@dataclass(frozen=True)
class Source:
    """A current dipole for `simulate`, active from the stimulus on.

    Parameters
    ----------
    position
        (x, y, z) in metres in the head frame.
    direction
        Of the current; by default the one that the sensors hear best.
    amplitude
        The root mean square moment in A m. For a function `waveform`, a factor on its values.
    waveform
        "oscillation", "damped", "gabor" or "ar1"; or a function of the times and a NumPy
        random generator, called once a trial.
    frequency
        In Hz; by default each source gets its own.
    phase
        Of the cosine, in radians.
    latency, width
        In seconds: the onset and decay time of "damped", the centre and width of "gabor".
    autocorrelation
        The coefficient of "ar1".
    phase_locked
        If false, each trial draws a new phase, or a new AR(1) series.
    on_grid
        Move the source to the nearest voxel.
    gains
        A factor on the amplitude for each condition named; 1 for the others.
    """

    position: Sequence[float] | Array
    direction: Sequence[float] | Array | None = None
    amplitude: float = 20e-9
    waveform: str | Callable[[Array, np.random.Generator], Array] = "oscillation"
    frequency: float | None = None
    phase: float = 0.0
    latency: float = 0.1
    width: float = 0.1
    autocorrelation: float = 0.9
    phase_locked: bool = True
    on_grid: bool = False
    gains: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        for name, vector in (("position", self.position), ("direction", self.direction)):
            if name == "direction" and vector is None:
                continue
            if np.shape(np.asarray(vector)) != (3,) or not np.isfinite(np.array(vector)).all():
                raise ValueError(f"A source's {name} must be (x, y, z), not {vector!r}.")
        if self.direction is not None and not np.any(self.direction):
            raise ValueError("A source's direction cannot be (0, 0, 0).")
        if not callable(self.waveform):
            check_choice("waveform", self.waveform, WAVEFORMS)
        check_number("amplitude", self.amplitude, strict=True)
        check_number("width", self.width, strict=True)
        check_number("autocorrelation", self.autocorrelation, -1, 1, strict=True)


def ar1(white: Array, coefficient: float) -> Array:
    """A stationary AR(1) series of unit variance along the last axis."""
    series = np.moveaxis(white, -1, 0).copy()
    series[1:] *= np.sqrt(1 - coefficient**2)
    for step in range(1, len(series)):
        series[step] += coefficient * series[step - 1]
    return np.moveaxis(series, 0, -1)


def _waves(
    source: Source, number: int, times: Array, n_trials: int, rng: np.random.Generator
) -> Array:
    """Shaped (trial, time), before the amplitude."""
    if callable(source.waveform):
        waves = np.array([source.waveform(times, rng) for _ in range(n_trials)], dtype=float)
        if waves.shape != (n_trials, len(times)) or not np.isfinite(waves).all():
            raise ValueError("A waveform function must return one finite value for each time.")
        return waves
    draws = 1 if source.phase_locked else n_trials
    if source.waveform == "ar1":
        waves = ar1(rng.standard_normal((draws, len(times))), source.autocorrelation)
    else:
        frequency = source.frequency
        if frequency is None:
            frequency = _FREQUENCIES[number] if number < len(_FREQUENCIES) else 5.0 + 4 * number
        check_number("A source's frequency", frequency, 0, 0.5 / (times[1] - times[0]), strict=True)
        phases = np.full((draws, 1), source.phase)
        if not source.phase_locked:
            phases = rng.uniform(0, 2 * np.pi, (draws, 1))
        since = times if source.waveform == "oscillation" else times - source.latency
        waves = np.cos(2 * np.pi * frequency * since + phases)
        if source.waveform == "damped":
            waves *= np.exp(-np.abs(since) / source.width) * (since >= 0)
        elif source.waveform == "gabor":
            waves *= np.exp(-((since / source.width) ** 2))
    sizes = np.sqrt((waves**2).mean(axis=1, keepdims=True))
    if sizes.min() < 1e-6:
        raise ValueError(
            f"Source {number + 1} is silent throughout the trial. Check its latency, in seconds."
        )
    return np.broadcast_to(waves / sizes, (n_trials, len(times)))


def _correlation_root(correlation: float | Array, count: int) -> Array:
    """Lower triangular L with LL' equal to the matrix, which may be singular."""
    matrix = np.array(correlation, dtype=float)
    if matrix.ndim == 0:
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if (
        matrix.shape != (count, count)
        or not np.allclose(matrix, matrix.T)
        or not np.allclose(np.diag(matrix), 1)
        or np.linalg.eigvalsh(matrix)[0] < -1e-9
    ):
        raise ValueError(
            f"correlation must be a number from {-1 / max(count - 1, 1):.2g} to 1, or a valid "
            f"{count} × {count} correlation matrix."
        )
    root = np.zeros((count, count))
    for column in range(count):
        rest = matrix[column:, column] - root[column:] @ root[column]
        if rest[0] > 1e-9:
            root[column:, column] = rest / np.sqrt(rest[0])
    return root


def _correlate(waves: Array, root: Array) -> Array:
    """Mix one trial's (source, time) waves to the exact correlation, keeping their variances."""
    centred = waves - waves.mean(axis=1, keepdims=True)
    sizes, used = np.linalg.norm(centred, axis=1), np.diag(root) > 0
    basis, triangle = np.linalg.qr(centred[used].T)
    if len(triangle) < used.sum() or (np.abs(np.diag(triangle)) <= 1e-6 * sizes[used]).any():
        raise ValueError(
            "These waveforms are too alike to reach that correlation. Give the sources "
            "different frequencies."
        )
    return np.asarray(sizes[:, None] * (root[:, used] @ (basis * np.sign(np.diag(triangle))).T))


def source_moments(
    sources: Sequence[Source],
    times: Array,
    conditions: Array,
    correlation: float | Array | None,
    rng: np.random.Generator,
) -> Array:
    """Moments in A m at the active times, shaped (trial, source, time)."""
    moments = np.empty((len(conditions), len(sources), len(times)))
    for number, source in enumerate(sources):
        moments[:, number] = source.amplitude * _waves(source, number, times, len(conditions), rng)
    if correlation is not None and len(sources) > 1:
        root = _correlation_root(correlation, len(sources))
        moments = np.array([_correlate(trial, root) for trial in moments])
    for number, source in enumerate(sources):
        for name, gain in (source.gains or {}).items():
            check_choice("condition in gains", name, list(dict.fromkeys(conditions.tolist())))
            moments[conditions == name, number] *= gain
    return moments
