"""Where a field pattern comes from: the brain competes with the eyes, the heart and the room."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.anatomy import template
from meg_nb.head.fields.model import brain_grid
from meg_nb.head.fields.potentials import Electrodes
from meg_nb.head.fields.sphere import sphere_fields
from meg_nb.head.geometry import (
    fit_sphere,
    grid_inside,
    lattice,
    spiral,
    stored_affine,
    transform,
    unit,
)
from meg_nb.head.sensors.coils import Coils
from meg_nb.preparation.cleaning.eeg_origins import eye_potentials, outside_the_skull
from meg_nb.preparation.dipole_scores import orthonormal
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo, digest

FEWEST_SENSORS = 30  # with fewer, any pattern is some dipole's
_FEWEST_ELECTRODES = 16  # these have only the eyes and the muscles to tell from the brain
_SPACING = 0.012
_EYE = np.array([0.033, 0.06, -0.036])  # the right one, in MNI coordinates
_EYE_PLACES = _EYE + lattice(np.array([0, -0.012, -0.012]), np.array([0, 0.012, 0.012]), 0.012)
_CHEST = np.array([-0.02, 0.0, -0.28])
_SHELLS, _ON_A_SHELL = (0.14, 0.2, 0.3, 0.5, 2.0), 60
_CLEAR_OF_THE_BRAIN = 0.02
_CLEAR_OF_THE_SKULL = 0.008  # which in the person's own BEM is not quite the template's
_SPANNED = 0.995  # of the energy of the brain's fields
_MIMICS = {"outside": 1.2, "sensors": 1.5}
_OUT_OF_SAMPLE = 3  # an average may be so much louder than the noise that its whitener saw
_NO_BRAIN = 30.0  # about the most that chance gives any candidate
_LEAD_IN_AN_AVERAGE = 1.3  # where nothing but its field tells a blink from an orbitofrontal source
_OF_THE_EYES = 0.6  # their share of a pattern's energy
_PLACES_AT_ONCE = 12  # whose working arrays stay in the processor's cache
_known: Memo[dict[str, Array]] = Memo(2)


def _dipole_fields(coils: Coils, places: Array, magnetic: bool) -> Array:
    """Of current or magnetic dipoles in free space, as (place, direction, sensor), at any scale.

    At a point r with normal n, and with g = r - q, they are g × n / |g|³ and
    (3g g·n / |g|² - n) / |g|³. A coil's sum over its points is a matrix product.
    """
    points, normals, weights = coils.points, coils.normals, coils.weights[:, :, None]
    ones = np.ones_like(weights)
    # Times (q, 1, |q|²), these give |g|² and g·n.
    squaring = np.dstack([-2 * points, np.vecdot(points, points), ones])
    along = np.dstack([-normals, np.vecdot(points, normals), 0 * ones])
    rest = np.dstack([points, ones]) * 3 if magnetic else np.cross(points, normals)
    of_normals, of_rest = ((weights * part).swapaxes(1, 2).copy() for part in (normals, rest))
    parts = []
    for some in np.array_split(places, 1 + len(places) // _PLACES_AT_ONCE):
        columns = np.vstack([some.T, np.ones(len(some)), np.vecdot(some, some)])
        squares = squaring @ columns
        cubed = 1 / (squares * np.sqrt(squares))
        if magnetic:
            sums = of_rest @ (along @ columns * cubed / squares)
            parts.append(sums[:, :3] - some.T * sums[:, 3:] - of_normals @ cubed)
        else:
            parts.append(of_rest @ cubed - np.cross(some.T[None], of_normals @ cubed, axis=1))
    by_coil = np.concatenate(parts, axis=2).T.astype(np.float32)
    return np.tensordot(by_coil, coils.mixing.T.astype(np.float32), 1)


def _eye_fields(coils: Coils, to_head: Array, origin: Array) -> Array:
    """Both eyes together, alike or mirrored, and each alone."""
    mirror, found = np.array([-1, 1, 1]), []
    # No simple conductor describes the orbits, so several are tried.
    for fields in (
        partial(_dipole_fields, coils, magnetic=False),
        partial(_dipole_fields, coils, magnetic=True),
        partial(sphere_fields, coils, origin),
    ):
        right, left = (fields(transform(to_head, _EYE_PLACES * side)) for side in (1, mirror))
        found += [right + left, right + left * mirror[:, None].astype(np.float32), right, left]
    return np.concatenate(found)


def _magnetic_candidates(
    coils: Coils, to_head: Array, origin: Array, brain: Array, muscles: Array
) -> dict[str, Array]:
    chest = _CHEST + lattice(np.full(3, -0.06), np.full(3, 0.06), 0.06) * [1, 2, 1]
    around = origin + np.concatenate([radius * spiral(_ON_A_SHELL) for radius in _SHELLS])
    return {
        "brain": sphere_fields(coils, origin, brain),
        "eyes": _eye_fields(coils, to_head, origin),
        "heart": np.concatenate([_dipole_fields(coils, chest, kind) for kind in (False, True)]),
        "muscle": _dipole_fields(coils, muscles, magnetic=False),
        "outside": np.concatenate([_dipole_fields(coils, around, kind) for kind in (False, True)]),
    }


def _candidate_fields(
    coils: Coils | None, electrodes: Electrodes | None, head_to_mni: Array, origin: Array | None
) -> dict[str, Array]:
    to_head, skull = np.linalg.inv(head_to_mni), template.inner_skull(head_to_mni)
    origin = fit_sphere(skull[skull[:, 2] > 0.02])[0] if origin is None else origin
    if coils is not None and electrodes is None:
        brain = brain_grid(coils, head_to_mni, _SPACING)
    else:
        brain = grid_inside(skull, _SPACING, _CLEAR_OF_THE_SKULL)
    if coils is not None:
        brain = brain[np.linalg.norm(brain - origin, axis=1) > _SPACING]
    lower = skull[skull[:, 2] < origin[2]][::8]
    muscles = lower + _CLEAR_OF_THE_BRAIN * unit(lower - origin)
    kinds = [] if coils is None else [_magnetic_candidates(coils, to_head, origin, brain, muscles)]
    if electrodes is not None:
        kinds.append(
            {
                "brain": electrodes.fields(brain),
                "eyes": eye_potentials(electrodes, _EYE_PLACES, to_head),
                "muscle": outside_the_skull(electrodes, muscles),
            }
        )
    return _of_like_size(kinds[0]) if len(kinds) == 1 else _side_by_side(*kinds)


def _of_like_size(found: dict[str, Array]) -> dict[str, Array]:
    sizes = {name: np.abs(one).max(axis=(1, 2), keepdims=True) for name, one in found.items()}
    # The brain's places keep their relative strength, as a model of its ongoing activity.
    sizes["brain"] = sizes["brain"].max()
    return {name: (one / sizes[name]).astype(np.float32) for name, one in found.items()}


def _side_by_side(meg: dict[str, Array], eeg: dict[str, Array]) -> dict[str, Array]:
    """With directions of their own, since the skull decides how large one is beside the other."""
    ratio = np.float32(np.sqrt(np.abs(eeg["brain"]).max() / np.abs(meg["brain"]).max()))
    meg, eeg = _of_like_size(meg), _of_like_size(eeg)
    return {
        name: np.hstack([one / ratio, eeg[name] * ratio]) if name in eeg else one
        for name, one in meg.items()
    }


def candidate_fields(ds: xr.Dataset) -> dict[str, Array] | None:
    """By origin, as (place, direction, sensor); None if the sensors' places are not known.

    They come from the sensors and not from the lead field, which may cover only part of the brain.
    """
    is_eeg, head_to_mni = schema.sensor_types(ds) == "eeg", stored_affine(ds, "head_to_mni")
    coils = None if is_eeg.all() else Coils.of_dataset(ds)
    electrodes = Electrodes.of_dataset(ds) if is_eeg.any() else None
    fewest = _FEWEST_ELECTRODES if is_eeg.all() else FEWEST_SENSORS
    is_placed = (coils is not None or is_eeg.all()) and (electrodes is not None or not is_eeg.any())
    if not is_placed or head_to_mni is None or ds.sizes["sensor"] < fewest:
        return None
    origin = ds.attrs.get("sphere_origin")
    arrays = [] if coils is None else list(vars(coils).values())
    arrays += [] if electrodes is None else [electrodes.positions, electrodes.mixing]
    compute = partial(_candidate_fields, coils, electrodes, head_to_mni, origin)
    return _known.get(digest(*arrays, head_to_mni, origin), compute)


def beside(columns: Array) -> Array:
    """Orthonormal rows for all that is orthogonal to these columns."""
    return np.asarray(np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :].T)


@dataclass(frozen=True, eq=False)
class Claims:
    """For each of some patterns, the energy that each origin's best candidate explains."""

    patterns: Array
    energy: Array
    by_origin: dict[str, Array]

    @property
    def brain(self) -> Array:
        return self.by_origin["brain"]

    @property
    def elsewhere(self) -> Array:
        return np.asarray(np.max([e for name, e in self.by_origin.items() if name != "brain"], 0))


class Origins:
    """The candidates as a whitener shows them."""

    def __init__(self, fields: dict[str, Array], reducer: Array) -> None:
        self._fields, self.are_electrodes = fields, "outside" not in fields
        self._reducer = (reducer / np.abs(reducer).max()).astype(np.float32)

    def under(self, reducer: Array) -> "Origins":
        return Origins(self._fields, reducer)

    @cached_property
    def _filters(self) -> dict[str, Array]:
        found = {}
        for name, fields in self._fields.items():
            whitened = self._reducer @ np.ascontiguousarray(fields.swapaxes(0, 1)).swapaxes(1, 2)
            whitened /= np.maximum(whitened.max(axis=(0, 1)), -whitened.min(axis=(0, 1)))
            found[name] = orthonormal(whitened)
        return found

    @cached_property
    def _brain_axes(self) -> tuple[Array, Array]:
        """The shares of the brain's energy, ascending, and the patterns that hold them."""
        sizes, axes = np.linalg.eigh(sum(own @ own.T for own in self._filters["brain"]))
        return np.maximum(sizes, 0) / sizes.sum(), axes

    def claims(self, patterns: Array) -> Claims:
        """For whitened columns, whose noise has unit variance."""
        patterns, (shares, axes) = patterns.astype(np.float32), self._brain_axes
        beyond = axes[:, np.cumsum(shares) < 1 - _SPANNED]
        by_origin = {
            name: np.square(patterns.T @ filters).sum(axis=0).max(axis=1)
            for name, filters in self._filters.items()
        }
        # Pick-up in the electronics has a pattern that no source in space has.
        unlike, size = np.square(beyond.T @ patterns).sum(axis=0), beyond.shape[1]
        by_origin["sensors"] = unlike - _OUT_OF_SAMPLE * (size + 4 * np.sqrt(2 * size))
        noise = np.clip(unlike / max(size, 1), 1, _OUT_OF_SAMPLE) * len(patterns)
        return Claims(patterns, np.square(patterns).sum(axis=0) - noise, by_origin)

    def _beside_any_brain(self, name: str, pattern: Array, energy: float) -> float:
        """The best candidate's energy if currents all over the brain had made the pattern."""
        (shares, axes), filters = self._brain_axes, self._filters[name]
        best = filters[:, :, np.square(pattern @ filters).sum(axis=0).argmax()]
        whitener = axes / np.sqrt(1 + energy * shares)
        basis, sizes, _ = np.linalg.svd((best @ whitener).T, full_matrices=False)
        return float(np.square(pattern @ whitener @ basis[:, sizes > 1e-3 * sizes[0]]).sum())

    def outside(self, claims: Claims, at: int = 0, in_average: bool = False) -> str | None:
        """The origin of one of the patterns; None if the brain could have made it."""
        if claims.brain[at] >= claims.elsewhere[at]:
            return None
        energies = {name: one[at] for name, one in claims.by_origin.items() if name != "brain"}
        # Something in the room can mimic the heart or the eyes, so these need only come close.
        name = max(energies, key=lambda name: energies[name] / _MIMICS.get(name, 1))
        energy = max(float(claims.energy[at]), energies[name])
        if name == "eyes":  # so near the brain that currents spread over it could match them
            lead = _LEAD_IN_AN_AVERAGE if in_average else 1
            return (
                name
                if energies[name] > max(_OF_THE_EYES * energy, claims.brain[at] * lead + _NO_BRAIN)
                else None
            )
        gain, left = claims.elsewhere[at] - claims.brain[at], energy - claims.brain[at]
        if name == "sensors":
            return name if gain > claims.brain[at] else None
        # To lose a source is worse than to keep an artefact. Sources that are active together
        # can pass for one far away, but then much is left, or currents all over the brain serve.
        is_clear = gain > max(left / 2, claims.elsewhere[at] / 5)
        pattern = claims.patterns[:, at]
        return (
            name if is_clear and self._beside_any_brain(name, pattern, energy) > _NO_BRAIN else None
        )
