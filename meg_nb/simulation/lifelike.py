"""Ordinary epochs: patches of cortex under the brain's ongoing activity, in a realistic skull.

The dataset gets a sphere as its head model, and so never the one that made its data.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import fft

from meg_nb import schema
from meg_nb.head import arrays
from meg_nb.head.sphere import sphere_fields
from meg_nb.signal.filtering import Band, band_attrs, check_band
from meg_nb.simulation.cortex import Cortex, cortex_under
from meg_nb.simulation.design import assemble, lay_out
from meg_nb.simulation.stage import make_stage
from meg_nb.support.checks import Array, check_choice, check_count, check_number

RESPONSES = ("evoked", "rhythm")
# Root mean square fields. The brain's are those that Neuromag gradiometers would measure.
_ONGOING, _ALPHA = 35e-13, 20e-13
_SENSOR_NOISE = {"grad": 20e-13, "mag": 22e-15}
_ONGOING_DIPOLES, _ALPHA_DIPOLES, _OCCIPITAL_SHARE = 400, 6, 0.12
_APART = 0.03
_PAUSE = 0.5  # seconds between trials
_FILTER_ORDER = 4


@dataclass(frozen=True, eq=False)
class Lifelike:
    """See `simulate` for the parts."""

    description: str = "Ordinary epochs: cortical patches under ongoing activity, in a BEM head"
    sources: int = 2
    amplitude: float | tuple[float, float] = (20e-9, 50e-9)
    response: str = "evoked"
    change: float = 2.0
    patch: float = 0.006
    gains: Mapping[str, float] | None = None
    ongoing: float = 1.0
    sensor_noise: float = 1.0
    band: Band = (1.0, 40.0)
    array: str = "neuromag306"
    spacing: float = 0.007
    trials: int | Mapping[str, int] = 60
    sessions: int = 1
    rate: float = 250.0
    baseline: float = 0.2
    duration: float = 0.4
    average: bool = False
    noise_cov: bool = False


class _Session:
    """One continuous recording, from which the trials are cut."""

    def __init__(self, times: Array, n_trials: int, band: Band, rng: np.random.Generator) -> None:
        self._rng, self._rate = rng, schema.sampling_rate(times)
        step = len(times) + round(_PAUSE * self._rate)
        self._length = fft.next_fast_len(step * (n_trials + 2), real=True)
        self._cuts = step * np.arange(1, n_trials + 1) + np.arange(len(times))[:, None]
        self.frequencies = fft.rfftfreq(self._length, 1 / self._rate)
        self._gain = self.passing(band)

    def passing(self, band: Band) -> Array:
        """The gain of a Butterworth filter that runs forwards and backwards."""
        low, high, at = band[0] or 0, band[1] or np.inf, np.maximum(self.frequencies, 1e-9)
        order = 2 * _FILTER_ORDER
        return np.asarray(1 / (1 + (low / at) ** order) / (1 + (at / high) ** order))

    def noise(self, count: int, spectrum: Array | float) -> Array:
        """Filtered series (count, time, trial) of unit variance, with this amplitude spectrum."""
        shape = spectrum * self._gain
        white = self._rng.standard_normal((count, len(shape), 2), np.float32).view(np.complex64)
        series = fft.irfft(white[:, :, 0] * shape.astype(np.float32), self._length)
        return np.asarray(series[:, self._cuts] / series.std())

    def filtered(self, trials: Array) -> Array:
        """Trials (count, time, trial) as the recording's filter leaves them."""
        series = np.zeros((len(trials), self._length))
        series[:, self._cuts] = trials
        return np.asarray(fft.irfft(fft.rfft(series) * self._gain, self._length)[:, self._cuts])


def _patches(
    cortex: Cortex, count: int, radius: float, rng: np.random.Generator
) -> list[tuple[Array, Array, Array]]:
    patches: list[tuple[Array, Array, Array]] = []
    for centre in rng.permutation(cortex.visible_walls):
        if len(patches) == count:
            return patches
        patch = cortex.patch(centre, radius)
        if all(np.linalg.norm(patch[0] - other[0]) >= _APART for other in patches):
            patches.append(patch)
    raise ValueError(f"Only {len(patches)} sources fit 3 cm apart on this cortex. Ask for fewer.")


def _evoked(times: Array, n_trials: int, rng: np.random.Generator) -> Array:
    """A damped wave (time, trial) that peaks at 80 to 200 ms, at about 1 in each trial."""
    latency, frequency = rng.uniform(0.08, 0.2), rng.uniform(5, 12)
    rise, decay = rng.uniform(0.015, 0.025), rng.uniform(0.04, 0.08)
    since = times[:, None] - latency - rng.normal(0, 0.008, n_trials)
    envelope = np.exp(-((since / np.where(since < 0, rise, decay)) ** 2) / 2)
    sizes = rng.choice([-1, 1]) * rng.lognormal(-0.045, 0.3, n_trials)
    return np.asarray(sizes * envelope * np.cos(2 * np.pi * frequency * since))


def _moments(
    recipe: Lifelike, times: Array, conditions: Array, session: _Session, rng: np.random.Generator
) -> Array:
    """Shaped (source, time, trial), in A m."""
    count, gains = recipe.sources, np.ones(len(conditions))
    for name, gain in (recipe.gains or {}).items():
        check_choice("condition in gains", name, list(dict.fromkeys(conditions.tolist())))
        gains[conditions == name] = check_number("A gain", gain)
    limits = [check_number("amplitude, in A m,", a, 0, 1e-3) for a in np.ravel(recipe.amplitude)]
    amplitudes = rng.uniform(min(limits), max(limits), (count, 1, 1))
    if not count:
        return np.empty((0, len(times), len(conditions)))
    if check_choice("response", recipe.response, RESPONSES) == "evoked":
        waves = np.array([_evoked(times, len(conditions), rng) for _ in range(count)])
        return np.asarray(amplitudes * session.filtered(waves * gains))
    onset = np.clip(times[:, None] / 0.1, 0, 1)
    envelope = 1 + (check_number("change", recipe.change) - 1) * onset * gains
    return np.asarray(amplitudes * envelope * session.noise(count, session.passing((15, 25))))


def _background(cortex: Cortex, vertices: Array, level: float, rng: np.random.Generator) -> Array:
    """Fields (sensor, dipole) of uneven strength, which together reach `level`."""
    strengths = rng.lognormal(0, 0.5, len(vertices))
    reference = arrays.named_array("neuromag306", in_template=True)
    assert reference.coils is not None
    free = sphere_fields(reference.coils, arrays.template_origin(), cortex.points[vertices])
    seen = np.einsum("vo,vos->sv", cortex.normals[vertices], free)[reference.types == "grad"]
    size = np.sqrt(((seen * strengths) ** 2).sum(axis=1).mean())
    return np.asarray(cortex.fields[vertices].T * (strengths * level / size))


def run(recipe: Lifelike, rng: np.random.Generator) -> xr.Dataset:
    if not isinstance(recipe.array, str):
        raise TypeError("The lifelike scenario needs a named array, such as 'ctf275'.")
    count = check_count("The lifelike scenario's sources", recipe.sources)
    stage = make_stage(recipe.array, "template", recipe.spacing)
    design = lay_out(recipe, stage.ds.sizes["sensor"])
    times, band = design.times, check_band(recipe.band, recipe.rate)
    source_rng, noise_rng = rng.spawn(2)
    cortex = cortex_under(recipe.array)
    session = _Session(times, len(design.conditions), band, noise_rng)

    ongoing = check_number("ongoing", recipe.ongoing)
    anywhere = noise_rng.choice(len(cortex.points), _ONGOING_DIPOLES, replace=False)
    backmost = np.argsort(cortex.points[:, 1])[: int(_OCCIPITAL_SHARE * len(cortex.points))]
    occipital = noise_rng.choice(backmost, _ALPHA_DIPOLES, replace=False)
    pink = np.maximum(session.frequencies, 0.1) ** -0.5
    alpha = np.exp(-(((session.frequencies - noise_rng.uniform(9, 11.5)) / 2) ** 2))
    levels = np.array([_SENSOR_NOISE[kind] for kind in schema.sensor_types(stage.ds)])
    levels *= check_number("sensor_noise", recipe.sensor_noise, strict=True)
    levels *= noise_rng.lognormal(0, 0.15, len(levels))
    data = levels[:, None, None] * session.noise(len(levels), 1.0)
    covariance = np.diag(levels**2)
    for vertices, level, spectrum in ((anywhere, _ONGOING, pink), (occipital, _ALPHA, alpha)):
        fields = _background(cortex, vertices, ongoing * level, noise_rng)
        data += np.tensordot(fields.astype(np.float32), session.noise(len(vertices), spectrum), 1)
        covariance += fields @ fields.T

    radius = check_number("patch, in metres,", recipe.patch, 0, 0.03)
    patches = _patches(cortex, count, radius, source_rng)
    places, directions, gains = (
        np.reshape([patch[part] for patch in patches], (count, size))
        for part, size in enumerate((3, 3, len(levels)))
    )
    moments = _moments(recipe, times, design.conditions, session, source_rng)
    data += np.tensordot(gains.T, moments, 1)
    if (before := times < 0).any():
        data -= data[:, before].mean(axis=1, keepdims=True)
        moments -= moments[:, before].mean(axis=1, keepdims=True)
    truth = (places, directions, moments)
    noise_cov = covariance if recipe.noise_cov else None
    ds = assemble(stage, design, data, truth, recipe.average, noise_cov)
    return ds.assign_attrs(band_attrs({}, band))
