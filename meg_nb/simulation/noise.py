"""Simulated noise."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.selection import type_scale
from meg_nb.signal.filtering import check_band, filter_array, settling_time
from meg_nb.simulation.caps import average_reference
from meg_nb.simulation.sources import ar1
from meg_nb.simulation.stage import Stage
from meg_nb.support.checks import Array, check_choice, check_number
from meg_nb.support.memory import check_memory

_LEVELS = {"grad": 4e-12, "eeg": 5e-6}  # T/m and V; every other type gets _TESLA
_TESLA = 1.5e-13
_BRAIN_DIPOLES = 200


@dataclass(frozen=True, eq=False)
class Noise:
    """The make-up of the noise for `simulate`. The parts combine; by default it is white.

    Parameters
    ----------
    unequal
        The spread of the sensors' standard deviations, as that of their logarithm.
    correlation_length
        The distance in metres over which the sensors' correlation falls to 1/e.
    autocorrelation
        An AR(1) coefficient, which colours the noise in time.
    lowpass
        An edge in Hz.
    mains, mains_frequency
        The share of the noise power that is hum, and its frequency in Hz.
    brain
        The share that comes from 200 random dipoles, each with noise of its own.
    covariance
        Draw from this covariance between the sensors, as an array or a dataset's `noise_cov`.
    follows_signal
        Give each sensor noise in proportion to its own signal, as Yao et al. do.
    """

    unequal: float = 0.0
    correlation_length: float = 0.0
    autocorrelation: float = 0.0
    lowpass: float | None = None
    mains: float = 0.0
    mains_frequency: float = 50.0
    brain: float = 0.0
    covariance: Array | xr.DataArray | None = None
    follows_signal: bool = False

    def __post_init__(self) -> None:
        check_number("unequal", self.unequal, 0, 5)
        check_number("correlation_length, in metres,", self.correlation_length, 0, 1)
        check_number("autocorrelation", self.autocorrelation, -1, 1, strict=True)
        check_number("mains", self.mains, 0, 1)
        check_number("brain", self.brain, 0, 1 - self.mains)


PRESETS = {
    "white": Noise(),
    "unequal": Noise(unequal=0.5),
    "correlated": Noise(correlation_length=0.04),
    "coloured": Noise(autocorrelation=0.8),
    "lowpass": Noise(lowpass=40),
    "mains": Noise(mains=0.3),
    "brain": Noise(brain=0.7),
}


def resolve_noise(noise: str | Noise, stage: Stage) -> Noise:
    if isinstance(noise, Noise):
        return noise
    if check_choice("noise", noise, [*PRESETS, "recorded"]) != "recorded":
        return PRESETS[noise]
    if stage.noise_cov is None:
        raise ValueError("noise='recorded' needs array=ds, a recording loaded with a noise_cov.")
    return Noise(covariance=stage.noise_cov)


def _given_covariance(covariance: Array | xr.DataArray, ds: xr.Dataset) -> Array:
    names = schema.values(ds, "sensor")
    if isinstance(covariance, xr.DataArray):
        if not all(set(names) <= set(covariance[dim].values) for dim in covariance.dims):
            raise ValueError("The noise covariance is for other sensors than the array's.")
        covariance = covariance.sel(dict.fromkeys(covariance.dims, names))
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape != (len(names),) * 2 or not (np.diag(matrix) > 0).all():
        raise ValueError(
            f"The noise covariance must be {len(names)} × {len(names)} with a positive diagonal."
        )
    return matrix


def _root(covariance: Array, types: Array) -> Array:
    scale = type_scale(np.diag(covariance), types)
    eigenvalues, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    eigenvalues[eigenvalues < 1e-12 * eigenvalues[-1]] = 0
    return np.asarray((vectors * np.sqrt(eigenvalues)) @ vectors.T / scale[:, None])


def _type_means(values: Array, types: Array) -> Array:
    same = types[:, None] == types
    return np.asarray(same @ values / same.sum(axis=1))


class NoiseMaker:
    """Draws trials of noise whose expected power meets the SNR."""

    def __init__(
        self,
        noise: Noise,
        stage: Stage,
        signal_power: Array,
        snr: float | None,
        rng: np.random.Generator,
    ) -> None:
        self._noise, self._rng = noise, rng
        types, count = schema.sensor_types(stage.ds), len(signal_power)
        if noise.covariance is not None:
            mixing = _root(_given_covariance(noise.covariance, stage.ds), types)
        elif noise.correlation_length:
            if "sensor_position" not in stage.ds.variables:
                raise ValueError("Noise that is correlated in space needs sensor positions.")
            places = schema.values(stage.ds, "sensor_position")
            distances = np.linalg.norm(places[:, None] - places, axis=2)
            # A tenth stays each sensor's own, as sensors at one place would else be identical.
            shared = np.exp(-distances / noise.correlation_length) * (types[:, None] == types)
            mixing = _root(0.9 * shared + 0.1 * np.eye(count), types)
        else:
            mixing = np.eye(count)
        mixing = mixing * np.exp(noise.unequal * rng.standard_normal((count, 1)))
        if noise.follows_signal and signal_power.any():
            mixing = mixing * np.sqrt(signal_power)[:, None]
        own_power = _type_means((mixing**2).sum(axis=1), types)
        if snr is None or not signal_power.any():
            usual = np.array([_LEVELS.get(kind, _TESLA) for kind in types]) ** 2
            power = usual if noise.covariance is None else own_power
        elif noise.covariance is None:
            power = _type_means(signal_power, types) / snr
        else:  # one factor for all types keeps the real covariance's shape
            power = own_power * np.mean(signal_power / own_power) / snr

        def scaled(matrix: Array, share: float) -> Array:
            matrix = average_reference(types) @ matrix if "eeg" in types else matrix
            present = _type_means((matrix**2).sum(axis=1), types)
            return np.asarray(matrix * np.sqrt(share * power / present)[:, None])

        self._mixing = scaled(mixing, 1 - noise.brain - noise.mains)
        if noise.brain:
            brain = scaled(stage.random_fields(_BRAIN_DIPOLES, rng), noise.brain)
            self._mixing = np.hstack([self._mixing, brain])
        self._independent = np.count_nonzero(self._mixing) == count == self._mixing.shape[1]
        self._hum = scaled(rng.standard_normal((count, 1)), noise.mains)

    @property
    def covariance(self) -> Array:
        return np.asarray(self._mixing @ self._mixing.T + self._hum @ self._hum.T)

    def trial(self, times: Array) -> Array:
        noise, rate = self._noise, 1 / (times[1] - times[0])
        band = check_band((None, noise.lowpass), rate)
        padding = int(settling_time(band) * rate)
        shape = (self._mixing.shape[1], len(times) + 2 * padding)
        if padding > 100 * len(times):
            check_memory(
                40.0 * shape[0] * shape[1], "This noise", "Give it a higher lowpass, in Hz."
            )
        series = self._rng.standard_normal(shape)
        if noise.autocorrelation:
            series = ar1(series, noise.autocorrelation)
        if padding:
            series = filter_array(series, rate, band)[:, padding:-padding]
            series /= np.sqrt((series**2).mean())
        trial = (
            np.diag(self._mixing)[:, None] * series if self._independent else self._mixing @ series
        )
        if noise.mains:
            frequency = check_number("mains_frequency", noise.mains_frequency, 0, rate / 2)
            angle = 2 * np.pi * (frequency * times + self._rng.uniform())
            trial += self._hum * np.sqrt(2) * np.cos(angle)
        return np.asarray(trial)
