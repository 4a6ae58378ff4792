"""Ordinary epochs: patches of cortex under the brain's ongoing activity, in a realistic skull.

The dataset gets the head model that `load` would give it, and so never the one that made its data.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.fields.sphere import sphere_fields
from meg_nb.head.geometry import transform
from meg_nb.head.sensors import arrays
from meg_nb.signal.filtering import Band, band_attrs, check_band
from meg_nb.simulation.artefacts import artefact_names, with_artefacts
from meg_nb.simulation.caps import (
    Cap,
    as_loaded,
    average_reference,
    on_average_reference,
    split_array,
)
from meg_nb.simulation.cortex import (
    CURRENTS,
    Cortex,
    array_info,
    cortex_of,
    cortex_under,
    with_electrodes,
)
from meg_nb.simulation.design import assemble, averaged, lay_out
from meg_nb.simulation.person import Person
from meg_nb.simulation.stage import Stage, make_stage
from meg_nb.simulation.surroundings import passing
from meg_nb.support.checks import Array, check_choice, check_count, check_number
from meg_nb.support.memory import LIMITS, check_memory

RESPONSES = ("evoked", "rhythm")
# Root mean square fields. The brain's are those that Neuromag gradiometers would measure.
_ONGOING, _ALPHA = 35e-13, 20e-13
_SENSOR_NOISE = {"grad": 20e-13, "mag": 22e-15}
_ELECTRODE_NOISE, _CONTACT_SPREAD = 1e-6, 0.3
_ONGOING_DIPOLES, _ALPHA_DIPOLES, _OCCIPITAL_SHARE = 400, 6, 0.12
_APART = 0.03
_FARTHEST_WALL = 0.015  # from a place that is asked for
_PAUSE = 0.5  # seconds between trials


@dataclass(frozen=True, eq=False)
class Lifelike:
    """See `simulate` for the parts."""

    description: str = "Ordinary epochs: cortical patches under ongoing activity, in a BEM head"
    sources: int | Sequence[ArrayLike | None] = 2
    scatter: float = 0.0
    amplitude: float | tuple[float, float] = (20e-9, 50e-9)
    response: str = "evoked"
    change: float = 2.0
    patch: float = 0.006
    gains: Mapping[str, float | Sequence[float]] | None = None
    delays: Mapping[str, float | Sequence[float]] | None = None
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
    person: int | None = None
    head_size: ArrayLike | None = None
    head_shift: ArrayLike | None = None
    head_turn: ArrayLike | None = None
    artefacts: str | Sequence[str] | None = None
    references: bool = False
    currents: str | None = None
    skull: float | None = None
    digitised: bool = True


class _Session:
    """One continuous recording, from which the trials are cut."""

    def __init__(self, times: Array, n_trials: int, band: Band, rng: np.random.Generator) -> None:
        self._rng, self._rate = rng, schema.sampling_rate(times)
        step = len(times) + round(_PAUSE * self._rate)
        self._length = fft.next_fast_len(step * (n_trials + 2), real=True)
        self._cuts = step * np.arange(1, n_trials + 1) + np.arange(len(times))[:, None]
        self.frequencies = fft.rfftfreq(self._length, 1 / self._rate)
        self._gain = passing(self.frequencies, band)

    def noise(
        self, count: int, spectrum: Array | float, rng: np.random.Generator | None = None
    ) -> Array:
        """Filtered series (count, time, trial) of unit variance, with this amplitude spectrum."""
        check_memory(
            20.0 * count * self._length, "This simulation", "Use fewer trials, or a lower rate."
        )
        shape, rng = spectrum * self._gain, rng or self._rng
        white = rng.standard_normal((count, len(shape), 2), np.float32).view(np.complex64)
        series = fft.irfft(white[:, :, 0] * shape.astype(np.float32), self._length)
        return np.asarray(series[:, self._cuts] / series.std())

    def filtered(self, trials: Array) -> Array:
        """Trials (count, time, trial) as the recording's filter leaves them."""
        series = np.zeros((len(trials), self._length))
        series[:, self._cuts] = trials
        return np.asarray(fft.irfft(fft.rfft(series) * self._gain, self._length)[:, self._cuts])


def _wanted(sources: int | Sequence[ArrayLike | None]) -> list[Array | None]:
    """Each source's MNI place, or None for anywhere."""
    if not isinstance(sources, list | tuple | np.ndarray):
        most = LIMITS["simulated sources"]
        return [None] * check_count("The lifelike scenario's sources", sources, 0, most)
    try:
        return [None if at is None else np.array(at, dtype=float).reshape(3) for at in sources]
    except (TypeError, ValueError):
        raise ValueError(
            "The lifelike scenario's sources must be a number, or a list of MNI places in metres "
            f"such as [(-0.05, -0.02, 0.01)], not {sources!r}."
        ) from None


def _patch_near(
    cortex: Cortex, mni: Array, radius: float, scatter: float, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    offset = rng.normal(0, scatter, 3)
    if cortex.is_cerebellar(mni):
        while not cortex.is_cerebellar(mni + offset):
            offset = rng.normal(0, scatter, 3)
        return cortex.cerebellar_patch(mni + offset, radius, rng)
    for vertices in (cortex.visible_walls, cortex.walls):
        walls = transform(template.default_head_to_mni(), cortex.points[vertices])
        if np.linalg.norm(walls - mni, axis=1).min() <= _FARTHEST_WALL:
            nearest = vertices[np.linalg.norm(walls - mni - offset, axis=1).argmin()]
            return cortex.patch(int(nearest), radius)
    raise ValueError(
        f"No cortex with {cortex.currents} currents lies within {1000 * _FARTHEST_WALL:.0f} mm of "
        f"{mni.tolist()}. Give an MNI place in metres, within 3 cm of the skull."
    )


def _patches(
    cortex: Cortex, recipe: Lifelike, wanted: list[Array | None], rng: np.random.Generator
) -> list[tuple[Array, Array, Array]]:
    radius = check_number("patch, in metres,", recipe.patch, 0, 0.03)
    scatter = check_number("scatter, in metres,", recipe.scatter, 0, 0.03)
    patches = {
        number: _patch_near(cortex, mni, radius, scatter, rng)
        for number, mni in enumerate(wanted)
        if mni is not None
    }
    free = [number for number in range(len(wanted)) if number not in patches]
    for centre in rng.permutation(cortex.visible_walls):
        if not free:
            return [patches[number] for number in range(len(wanted))]
        patch = cortex.patch(centre, radius)
        if all(np.linalg.norm(patch[0] - other[0]) >= _APART for other in patches.values()):
            patches[free.pop(0)] = patch
    raise ValueError(f"Only {len(patches)} sources fit 3 cm apart on this cortex. Ask for fewer.")


def _evoked(times: Array, rng: np.random.Generator) -> Array:
    """A damped wave that peaks at 80 to 200 ms, at about 1. `times` is (time, trial)."""
    n_trials = times.shape[1]
    latency, frequency = rng.uniform(0.08, 0.2), rng.uniform(5, 12)
    rise, decay = rng.uniform(0.015, 0.025), rng.uniform(0.04, 0.08)
    since = times - latency - rng.normal(0, 0.008, n_trials)
    envelope = np.exp(-((since / np.where(since < 0, rise, decay)) ** 2) / 2)
    sizes = rng.choice([-1, 1]) * rng.lognormal(-0.045, 0.3, n_trials)
    return np.asarray(sizes * envelope * np.cos(2 * np.pi * frequency * since))


def _by_condition(
    part: str, recipe: Lifelike, conditions: Array, usual: float, limit: float
) -> Array:
    """A part that gives some conditions a number, or one for each source, as (source, 1, trial)."""
    count, given = len(_wanted(recipe.sources)), getattr(recipe, part) or {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{part} must be a dict from condition to number, not {given!r}.")
    values = np.full((count, 1, len(conditions)), usual)
    for name, numbers in given.items():
        check_choice(f"condition in {part}", name, list(dict.fromkeys(conditions.tolist())))
        if np.ndim(numbers) and np.shape(numbers) != (count,):
            raise ValueError(
                f"{part}[{name!r}] must be one number, or one for each of the {count} sources."
            )
        each = [check_number(f"Each of {part}", one, -limit, limit) for one in np.ravel(numbers)]
        values[:, :, conditions == name] = np.reshape(each, (-1, 1, 1))
    return values


def _moments(
    recipe: Lifelike, times: Array, conditions: Array, session: _Session, rng: np.random.Generator
) -> Array:
    """Shaped (source, time, trial), in A m."""
    gains = _by_condition("gains", recipe, conditions, 1.0, np.inf)
    delayed = times[:, None] - _by_condition("delays", recipe, conditions, 0.0, recipe.duration)
    count = len(gains)
    limits = [check_number("amplitude, in A m,", a, 0, 1e-3) for a in np.ravel(recipe.amplitude)]
    amplitudes = rng.uniform(min(limits), max(limits), (count, 1, 1))
    if not count:
        return np.empty((0, len(times), len(conditions)))
    if check_choice("response", recipe.response, RESPONSES) == "evoked":
        waves = np.array([_evoked(own, rng) for own in delayed])
        return np.asarray(amplitudes * session.filtered(waves * gains))
    onset = np.clip(delayed / 0.1, 0, 1)
    envelope = 1 + (check_number("change", recipe.change) - 1) * onset * gains
    beta = passing(session.frequencies, (15, 25))
    return np.asarray(amplitudes * envelope * session.noise(count, beta))


def _background(cortex: Cortex, vertices: Array, level: float, rng: np.random.Generator) -> Array:
    """Fields (sensor, dipole) of uneven strength, which together reach `level`."""
    strengths = rng.lognormal(0, 0.5, len(vertices))
    reference = arrays.named_array("neuromag306", in_template=True)
    assert reference.coils is not None
    free = sphere_fields(reference.coils, arrays.template_origin(), cortex.points[vertices])
    seen = np.einsum("vo,vos->sv", cortex.normals[vertices], free)[reference.types == "grad"]
    size = np.sqrt(((seen * strengths) ** 2).sum(axis=1).mean())
    return np.asarray(cortex.fields(vertices).T * (strengths * level / size))


def _head(recipe: Lifelike, helmet: str | None, rng: np.random.Generator) -> Person | None:
    """None for the template in its usual place."""
    changes = (recipe.head_size, recipe.head_shift, recipe.head_turn)
    if recipe.person is not None:
        return Person.drawn(helmet, rng).changed(*changes)
    if all(change is None for change in changes):
        return None
    return Person.usual(helmet).changed(*changes)


def _capped(recipe: Lifelike, person: Person, name: str) -> tuple[Stage, Cap]:
    """The cap has random numbers of its own, so that it changes nothing in the MEG."""
    rng = np.random.default_rng([3] if recipe.person is None else [recipe.person, 0, 3])
    skull = recipe.skull
    if skull is not None:
        skull = check_number("skull, as a share of the brain's conductivity,", skull, 0.002, 1)
    cap = Cap.worn(name, person.size, skull, rng)
    shape, (left, nasion, right) = person.digitised(cap.head.shells[2], rng)
    known = {"lpa": left, "nasion": nasion, "rpa": right}
    known["ch_pos"] = dict(zip(cap.names, cap.digitised, strict=True))
    if person.array is None:
        return Stage(
            as_loaded(cap.names, None, recipe.spacing, known if recipe.digitised else None)
        ), cap
    helmet = array_info(person.array, 1000.0, person)
    return Stage(as_loaded(cap.names, helmet, recipe.spacing, known | {"hsp": shape})), cap


def _setting(
    recipe: Lifelike, rng: np.random.Generator
) -> tuple[Person | None, Stage, Callable[[], Cortex]]:
    """The cortex is made when called for, as it can take long."""
    helmet, cap_name = split_array(recipe.array)
    currents = recipe.currents or ("any" if helmet is None else "tangential")
    currents = check_choice("currents", currents, CURRENTS)
    if recipe.skull is not None and cap_name is None:
        raise ValueError("skull is for EEG. Give an array such as 'eeg60' or 'neuromag306+eeg60'.")
    if not recipe.digitised and helmet is not None:
        raise ValueError("digitised=False is for EEG alone. Give an array such as 'eeg60'.")
    person, cap = _head(recipe, helmet, rng), None
    wearer = person or Person.usual(helmet)
    if cap_name is not None:
        stage, cap = _capped(recipe, wearer, cap_name)
    elif person is None:
        stage = make_stage(recipe.array, "template", recipe.spacing)
    else:
        stage = person.stage(recipe.spacing, rng)

    def cortex() -> Cortex:
        seen = None
        if helmet is not None:
            seen = cortex_under(helmet) if person is None else cortex_of(person)
        if cap is not None:
            seen = with_electrodes(seen, wearer.size, cap.voltages())
        assert seen is not None
        return replace(seen, currents=currents)

    return person, stage, cortex


def _sensor_noise(
    types: Array,
    factor: float,
    session: _Session,
    trait_rng: np.random.Generator,
    entropy: list[int],
) -> tuple[Array, Array]:
    """Each sensor's level, and its noise. An electrode's contact differs between sessions."""
    levels, series = [], []
    if len(coils := types[types != "eeg"]):
        usual = np.array([_SENSOR_NOISE[kind] for kind in coils]) * factor
        levels.append(usual * trait_rng.lognormal(0, 0.15, len(coils)))
        series.append(session.noise(len(coils), 1.0))
    if count := len(types) - len(coils):
        rng = np.random.default_rng([*entropy, 0, 4])
        levels.append(_ELECTRODE_NOISE * factor * rng.lognormal(0, _CONTACT_SPREAD, count))
        series.append(session.noise(count, np.maximum(session.frequencies, 0.1) ** -0.25, rng))
    joined = np.concatenate(levels)
    return joined, joined[:, None, None] * np.concatenate(series)


def run(recipe: Lifelike, seed: int) -> xr.Dataset:
    if not isinstance(recipe.array, str):
        raise TypeError("The lifelike scenario needs a named array, such as 'ctf275'.")
    wanted, meg = _wanted(recipe.sources), split_array(recipe.array)[0] is not None
    count, artefacts, entropy = len(wanted), artefact_names(recipe.artefacts, meg), [seed]
    source_rng, noise_rng, head_rng = np.random.default_rng(seed).spawn(3)
    trait_rng = noise_rng  # for what stays the same in all of a person's recordings
    if recipe.person is not None:
        number = check_count("person", recipe.person)
        source_rng, trait_rng, head_rng = np.random.default_rng([number, 0, 1]).spawn(3)
        noise_rng = np.random.default_rng([number, seed, 2])
        entropy.append(number + 1)
    person, stage, make_cortex = _setting(recipe, head_rng)
    design = lay_out(recipe, stage.ds.sizes["sensor"])
    times, band = design.times, check_band(recipe.band, recipe.rate)
    cortex, types = make_cortex(), schema.sensor_types(stage.ds)
    session = _Session(times, len(design.conditions), band, noise_rng)

    ongoing = check_number("ongoing", recipe.ongoing)
    anywhere = trait_rng.choice(len(cortex.points), _ONGOING_DIPOLES, replace=False)
    backmost = np.argsort(cortex.points[:, 1])[: int(_OCCIPITAL_SHARE * len(cortex.points))]
    occipital = trait_rng.choice(backmost, _ALPHA_DIPOLES, replace=False)
    pink = np.maximum(session.frequencies, 0.1) ** -0.5
    alpha = np.exp(-(((session.frequencies - trait_rng.uniform(9, 11.5)) / 2) ** 2))
    factor = check_number("sensor_noise", recipe.sensor_noise, strict=True)
    levels, data = _sensor_noise(types, factor, session, trait_rng, entropy)
    covariance = np.diag(levels**2)
    for vertices, level, spectrum in ((anywhere, _ONGOING, pink), (occipital, _ALPHA, alpha)):
        fields = _background(cortex, vertices, ongoing * level, trait_rng)
        data += np.tensordot(fields.astype(np.float32), session.noise(len(vertices), spectrum), 1)
        covariance += fields @ fields.T

    patches = _patches(cortex, recipe, wanted, source_rng)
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
    referred = average_reference(types)
    noise_cov = referred @ covariance @ referred if recipe.noise_cov else None
    ds = assemble(stage, design, data, truth, noise_cov).assign_attrs(band_attrs({}, band))
    if person is not None:  # the dataset's own head_to_mni is only fitted
        mni = transform(person.head_to_mni, places)
        ds = ds.assign_coords(true_mni=(("true_source", "axis"), mni, {"units": "m"}))
    ds = on_average_reference(with_artefacts(ds, artefacts, recipe.references, entropy))
    return averaged(ds) if recipe.average else ds
