"""Fit a set of dipoles to whitened field patterns, by alternating projection and Gauss-Newton."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr
from scipy.spatial.distance import pdist, squareform

from meg_nb.dipoles.whitened_tile import FieldWhitener, WhitenedTile
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.geometry import voxel_spacing
from meg_nb.preparation.search_grid import SearchGrid
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo

_RESTARTS, _REFINED, _CANCELLING = 6, 2, 1.5
NUDGE = 1e-5  # metres, for derivatives
_CLOSEST = 0.01
_FARTHEST_SPHERE = 2.5  # cm; a strong field would otherwise pay for any shift
_LINEAR = 1e-4  # the damping that keeps a step of first order small
_SETTLED = 1e-4  # metres


@dataclass(frozen=True, eq=False)
class Dipole:
    position: Array
    direction: Array
    field: Array  # whitened
    region: Array  # the whitened fields (orientation, dimension) of any dipole there


def places_of(dipoles: Sequence[Dipole]) -> Array:
    return np.reshape([dipole.position for dipole in dipoles], (-1, 3))


def directions_of(dipoles: Sequence[Dipole]) -> Array:
    return np.array([dipole.direction for dipole in dipoles])


def span(dipoles: Sequence[Dipole], size: int) -> Array:
    """Orthonormal columns for the dipoles' fields."""
    fields = np.reshape([dipole.field for dipole in dipoles], (len(dipoles), size))
    return np.asarray(np.linalg.qr(fields.T)[0])


def remainder(dipoles: Sequence[Dipole], patterns: Array) -> Array:
    basis = span(dipoles, len(patterns))
    return np.asarray(patterns - basis @ (basis.T @ patterns))


class DipoleFitter:
    """Leaves the grid if `off_grid` knows the fields between its voxels."""

    def __init__(
        self,
        ds: xr.Dataset,
        grid: SearchGrid,
        off_grid: OffGridFields | None,
        sensors: Array,
        reducer: Array,
    ) -> None:
        self._sensors, self.reducer, self._off_grid = sensors, reducer, off_grid
        self.refines = off_grid is not None
        self.closest = _CLOSEST if self.refines else max(_CLOSEST, 1.8 * voxel_spacing(ds))
        self._grid, self._positions = grid, grid.positions
        self._effects: Memo[Array] = Memo(4)
        self.whitener = FieldWhitener(reducer)

    @cached_property
    def _tiles(self) -> list[WhitenedTile]:
        return [self.whitener.tile(tile) for tile in self._grid.tiles]

    def _at(self, tile: WhitenedTile, row: int, weights: Array) -> Dipole:
        fields, directions = tile.at(row)
        direction = weights @ directions
        length = np.linalg.norm(direction)
        place = self._positions[tile.voxels[row]]
        return Dipole(place, direction / length, weights @ fields / length, fields)

    def _origin_effects(self, dipoles: Sequence[Dipole]) -> Array:
        """How whitened fields change (dipole, way, dimension) if the sphere lies 1 cm off."""
        if (off_grid := self._off_grid) is None or not dipoles:
            return np.empty((len(dipoles), 0, len(self.reducer)))

        def effects() -> Array:
            found = off_grid.origin_effects(places_of(dipoles), directions_of(dipoles))
            return np.asarray(found[:, :, self._sensors] @ self.reducer.T)

        return self._effects.get(tuple(dipoles), effects)

    def regions(self, dipoles: Sequence[Dipole]) -> Array:
        """Columns for all that a source at each dipole's place may give.

        It may turn; and the sphere that fits the skull near it is not the whole head's.
        """
        columns = [np.empty((len(self.reducer), 0))]
        for dipole, effects in zip(dipoles, self._origin_effects(dipoles), strict=True):
            fields = np.vstack([dipole.region, effects])
            patterns, sizes, _ = np.linalg.svd(fields.T, full_matrices=False)
            columns.append(patterns[:, sizes > 1e-3 * sizes[0]])
        regions = np.hstack(columns)
        # With few sensors, that would leave nothing in which to see another source.
        return regions if 3 * regions.shape[1] <= len(regions) else span(dipoles, len(regions))

    def best_addition(self, others: Sequence[Dipole], patterns: Array) -> tuple[Dipole, float]:
        basis, left = span(others, len(patterns)), remainder(others, patterns)
        found = []
        for tile in self._tiles:
            gains, weights = tile.gains(basis, left)
            for other in others:
                offsets = self._positions[tile.voxels] - other.position
                gains[(offsets**2).sum(axis=1) < self.closest**2] = 0
            row = int(gains.argmax())
            found.append((self._at(tile, row, weights[:, row]), float(gains[row])))
        return max(found, key=lambda pair: pair[1])

    def _alternate(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        """Refit each dipole against the others until none moves."""
        dipoles, misfit = list(dipoles), np.inf
        for _ in range(2 if self.refines else 20):
            for i in range(len(dipoles)):
                dipoles[i] = self.best_addition(dipoles[:i] + dipoles[i + 1 :], patterns)[0]
            misfit, before = misfit_of(dipoles, patterns), misfit
            if misfit > before * (1 - 1e-4) or len(dipoles) == 1:
                break
        return dipoles

    def _random(self, rng: np.random.Generator) -> Dipole:
        tile = max(self._tiles, key=lambda tile: len(tile.voxels))
        row = int(rng.integers(len(tile.voxels)))
        return self._at(tile, row, rng.standard_normal(tile.size))

    def grow(
        self, dipoles: list[Dipole], patterns: Array, rng: np.random.Generator
    ) -> list[Dipole]:
        """The best fit with one more dipole, which is not spent on the sphere's error."""
        regions = np.linalg.qr(self.regions(dipoles))[0]
        rest = patterns - regions @ (regions.T @ patterns)
        greedy = [*dipoles, self.best_addition(dipoles, rest)[0]]
        fits = [self.refit(greedy, patterns)]
        if dipoles and self.refines:
            # Dipoles that stand in for more leave their rest within their own regions.
            moved = self._alternate([*dipoles, self.best_addition(dipoles, patterns)[0]], patterns)
            steps = [a.position - b.position for a, b in zip(greedy, moved, strict=True)]
            if np.linalg.norm(steps, axis=1).max() > 2 * self.closest:
                fits.append(self.refine(moved, patterns))
        misfit = partial(misfit_of, patterns=patterns)
        # Dipoles that cancel each other mark a local optimum, which random starts may leave.
        if dipoles and _cancellation(min(fits, key=misfit), patterns) > _CANCELLING:
            starts = ([self._random(rng) for _ in greedy] for _ in range(_RESTARTS))
            tried = sorted((self._alternate(start, patterns) for start in starts), key=misfit)
            fits += [self.refine(start, patterns) for start in tried[:_REFINED]]
        fits = [fit for fit in fits if not self.crowded(fit).any()] or fits
        if len(fits) == 1:
            return fits[0]
        return min(fits, key=partial(self.misfit_in_any_sphere, patterns=patterns))

    def crowded(self, dipoles: list[Dipole]) -> Array:
        """Two that have run into each other only mimic a field that is no dipole's."""
        gaps = squareform(pdist(places_of(dipoles)))
        return np.asarray((gaps < self.closest).sum(axis=1) > 1)

    def shrink(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        """The best fit that starts from all dipoles but one."""
        fewer = [dipoles[:i] + dipoles[i + 1 :] for i in range(len(dipoles))]
        best = min(fewer, key=lambda fit: misfit_of(fit, patterns))
        return self.refit(best, patterns)

    def without(self, dipoles: list[Dipole], number: int, patterns: Array) -> list[Dipole]:
        """The others, refitted; unless they then mimic it by cancelling each other."""
        others = dipoles[:number] + dipoles[number + 1 :]
        if not others:
            return others
        moved = self.refit(others, patterns)
        limit = _CANCELLING**2 * _cancellation(dipoles, patterns)
        return moved if _cancellation(moved, patterns) < limit else others

    def refit(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        return (self.refine if self.refines else self._alternate)(dipoles, patterns)

    def _fields(self, places: Array) -> Array:
        assert self._off_grid is not None
        fields = self._off_grid.fields(places)[:, :, self._sensors]
        whitened = fields.reshape(-1, len(self._sensors)) @ self.reducer.T
        return np.asarray(whitened.reshape(len(places), 3, -1))

    def _allowed(self, places: Array) -> bool:
        assert self._off_grid is not None
        gaps = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(len(places))
        return bool(self._off_grid.covers(places).all() and gaps.min() >= self.closest / 2)

    def refine(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        """Move and turn all dipoles at once, off the grid (Levenberg-Marquardt)."""
        if self._off_grid is None or not dipoles:
            return dipoles
        places = places_of(dipoles)
        turns = directions_of(dipoles)
        misfit, damping = misfit_of(dipoles, patterns), 1e-3
        for _ in range(30):
            normal, gradient = _normal_equations(dipoles, self._changes(dipoles), patterns)
            scale = _scales(normal)
            while damping < 1e4:
                step = np.linalg.solve(normal + damping * np.diag(scale), gradient).reshape(
                    -1, 2, 3
                )
                moved, turned = places + step[:, 0], turns + step[:, 1]
                if self._allowed(moved):
                    turned /= np.linalg.norm(turned, axis=1, keepdims=True)
                    there = self._fields(moved)
                    trial = [
                        Dipole(p, d, d @ f, f) for p, d, f in zip(moved, turned, there, strict=True)
                    ]
                    if (better := misfit_of(trial, patterns)) < misfit:
                        break
                damping *= 10
            else:
                break
            converged = better > misfit * (1 - 1e-5) or np.abs(step[:, 0]).max() < _SETTLED
            dipoles, places, turns, misfit = trial, moved, turned, better
            damping = max(damping / 10, 1e-7)
            if converged:
                break
        return dipoles

    def position_covariances(self, dipoles: list[Dipole], patterns: Array) -> Array:
        """Shaped (dipole, 3, 3), to first order, for patterns whose noise has unit variance."""
        normal = _normal_equations(dipoles, self._changes(dipoles), patterns)[0]
        # A dipole's length, and a silent turn, leave the fit as it is.
        inverse = np.linalg.inv(normal + 1e-9 * np.diag(_scales(normal)))
        return np.array([inverse[at : at + 3, at : at + 3] for at in range(0, len(normal), 6)])

    def misfit_in_any_sphere(self, dipoles: list[Dipole], patterns: Array) -> float:
        """If each dipole had the sphere that suits it, about 1 cm from ours; to first order."""
        misfit = misfit_of(dipoles, patterns)
        effects = self._origin_effects(dipoles)
        if not effects.size:
            return misfit
        changes = np.concatenate([self._changes(dipoles), effects], axis=1)
        normal, gradient = _normal_equations(dipoles, changes, patterns)
        prior = _LINEAR * _scales(normal).reshape(len(dipoles), -1)
        prior[:, 6:] = 1
        while True:
            step = np.linalg.solve(normal + np.diag(prior.ravel()), gradient)
            shifts = np.linalg.norm(step.reshape(prior.shape)[:, 6:], axis=1)
            if not (shifts > _FARTHEST_SPHERE).any():
                break
            prior[shifts > _FARTHEST_SPHERE, 6:] *= 1.5
        return misfit - float(step @ (2 * gradient - normal @ step) - shifts @ shifts)

    def _nudged_fields(self, dipoles: list[Dipole]) -> Array:
        """A step along each axis, and then in place, as (dipole, 4, orientation, sensor)."""
        assert self._off_grid is not None
        nudged = places_of(dipoles)[:, None] + NUDGE * np.eye(4, 3)
        fields = self._off_grid.fields(nudged.reshape(-1, 3))[:, :, self._sensors]
        return fields.reshape(len(dipoles), 4, 3, -1)

    def _changes(self, dipoles: list[Dipole]) -> Array:
        """How each field changes (dipole, way, dimension) by three shifts and three turns."""
        fields = self._nudged_fields(dipoles)
        along = np.einsum("do,dwos->dws", directions_of(dipoles), fields)
        changes = np.concatenate([(along[:, :3] - along[:, 3:]) / NUDGE, fields[:, 3]], axis=1)
        whitened = changes.reshape(-1, len(self._sensors)) @ self.reducer.T
        return np.asarray(whitened.reshape(len(dipoles), 6, -1))


def _normal_equations(
    dipoles: list[Dipole], changes: Array, patterns: Array
) -> tuple[Array, Array]:
    """With the amplitudes projected out (Kaufman's variable projection)."""
    gains = np.transpose([dipole.field for dipole in dipoles])
    amplitudes = np.repeat(np.linalg.lstsq(gains, patterns)[0], changes.shape[1], axis=0)
    columns = remainder(dipoles, changes.reshape(-1, len(patterns)).T)
    gradient = ((columns.T @ patterns) * amplitudes).sum(axis=1)
    return (columns.T @ columns) * (amplitudes @ amplitudes.T), gradient


def _scales(normal: Array) -> Array:
    """One for a dipole's three shifts and one for its turns, silent ones included."""
    means = np.diag(normal).reshape(-1, 3).mean(axis=1)
    return np.asarray(np.repeat(means, 3) + np.finfo(float).tiny)


def _cancellation(dipoles: Sequence[Dipole], patterns: Array) -> float:
    """The dipoles' energies one by one, over their energy together."""
    gains = np.transpose([dipole.field for dipole in dipoles])
    amplitudes = np.linalg.lstsq(gains, patterns)[0]
    apart = (gains**2).sum(axis=0) @ (amplitudes**2).sum(axis=1)
    return float(apart / max(((gains @ amplitudes) ** 2).sum(), 1e-300))


def misfit_of(dipoles: Sequence[Dipole], patterns: Array) -> float:
    return float((remainder(dipoles, patterns) ** 2).sum())


def misfit_if_one_turns(dipoles: Sequence[Dipole], patterns: Array) -> float:
    """If the one that gains most by it had a second direction, with a time course of its own."""
    misfits = []
    for dipole in dipoles:
        across = np.linalg.svd(remainder([dipole], dipole.region.T), full_matrices=False)[0][:, 0]
        misfits.append(misfit_of([*dipoles, replace(dipole, field=across)], patterns))
    return min(misfits)
