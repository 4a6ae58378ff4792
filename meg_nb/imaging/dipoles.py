"""Fit a set of dipoles to whitened field patterns, by alternating projection and Gauss-Newton."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.anywhere import Anywhere
from meg_nb.head.geometry import voxel_spacing
from meg_nb.imaging import blocks
from meg_nb.imaging.fields import Fields, Tile, gram
from meg_nb.support.checks import Array

_SEARCH_VOXELS = 2000  # enough to start from, where the fit can then leave the grid
_RESTARTS, _REFINED = 6, 3
_RIDGE = 1e-4  # keeps a voxel whose field is nulled from scoring 0/0
_NUDGE = 1e-5  # metres, for derivatives
_CLOSEST = 0.01


@dataclass(frozen=True, eq=False)
class Dipole:
    position: Array
    direction: Array
    field: Array  # whitened


def span(dipoles: Sequence[Dipole], size: int) -> Array:
    """Orthonormal columns for the dipoles' fields."""
    fields = np.reshape([dipole.field for dipole in dipoles], (len(dipoles), size))
    return np.asarray(np.linalg.qr(fields.T)[0])


def remainder(dipoles: Sequence[Dipole], patterns: Array) -> Array:
    basis = span(dipoles, len(patterns))
    return np.asarray(patterns - basis @ (basis.T @ patterns))


def orthonormal_tile(reducer: Array, tile: Tile) -> Tile:
    """Whitened fields of unit length; `directions` are the currents that give them."""
    whitened = tile.project(reducer.T)
    root = np.moveaxis(blocks.inverse_root(gram(whitened)), -1, 0)
    return Tile(tile.voxels, root @ tile.directions, root @ whitened)


def tile_gains(tile: Tile, basis: Array, left: Array) -> tuple[Array, Array]:
    """How much of `left` each voxel's best dipole explains, with `basis` projected out."""
    products = tile.project(np.hstack([basis, left]))
    size = products.shape[1]
    free = (1 + _RIDGE) * np.eye(size)[:, :, None] - gram(products[:, :, : basis.shape[1]])
    return blocks.best_ratio(gram(products[:, :, basis.shape[1] :]), free)


def _merged(tiles: Iterable[Tile]) -> list[Tile]:
    by_size: dict[int, list[Tile]] = {}
    for tile in tiles:
        by_size.setdefault(tile.fields.shape[1], []).append(tile)
    return [
        Tile(*(np.concatenate([vars(tile)[name] for tile in same]) for name in vars(same[0])))
        for same in by_size.values()
    ]


class DipoleFitter:
    def __init__(self, ds: xr.Dataset, sensors: Array, reducer: Array, refine: bool) -> None:
        self._sensors, self._reducer = sensors, reducer
        anywhere = Anywhere(ds) if refine else None
        self._anywhere = anywhere if anywhere and anywhere.available else None
        self.refines = self._anywhere is not None
        self.closest = _CLOSEST if self.refines else max(_CLOSEST, 1.8 * voxel_spacing(ds))
        if self.refines and ds.sizes["voxel"] > _SEARCH_VOXELS:
            cell = voxel_spacing(ds) * np.cbrt(ds.sizes["voxel"] / _SEARCH_VOXELS)
            cells = np.floor(schema.positions(ds) / cell) @ [1e8, 1e4, 1]
            ds = ds.isel(voxel=np.sort(np.unique(cells, return_index=True)[1]))
        self._positions = schema.positions(ds)
        self._tiles = _merged(Fields(ds, sensors).map(lambda tile: orthonormal_tile(reducer, tile)))
        if not self._tiles:
            raise ValueError("The lead field is zero at every voxel. Check the head model.")

    def _at(self, tile: Tile, row: int, weights: Array) -> Dipole:
        direction = weights @ tile.directions[row]
        length = np.linalg.norm(direction)
        field = weights @ tile.fields[row] / length
        return Dipole(self._positions[tile.voxels[row]], direction / length, field)

    def best_addition(self, others: Sequence[Dipole], patterns: Array) -> tuple[Dipole, float]:
        basis, left = span(others, len(patterns)), remainder(others, patterns)
        found = []
        for tile in self._tiles:
            gains, weights = tile_gains(tile, basis, left)
            for other in others:
                offsets = self._positions[tile.voxels] - other.position
                gains[(offsets**2).sum(axis=1) < self.closest**2] = 0
            row = int(gains.argmax())
            found.append((self._at(tile, row, weights[:, row]), float(gains[row])))
        return max(found, key=lambda pair: pair[1])

    def _random(self, rng: np.random.Generator) -> Dipole:
        tile = max(self._tiles, key=lambda tile: len(tile.voxels))
        row = int(rng.integers(len(tile.voxels)))
        return self._at(tile, row, rng.standard_normal(tile.fields.shape[1:2]))

    def _alternate(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        """Refit each dipole against the others until none moves."""
        dipoles, misfit = list(dipoles), np.inf
        for _ in range(3 if self.refines else 20):
            for i in range(len(dipoles)):
                dipoles[i] = self.best_addition(dipoles[:i] + dipoles[i + 1 :], patterns)[0]
            misfit, before = misfit_of(dipoles, patterns), misfit
            if misfit > before * (1 - 1e-4) or len(dipoles) == 1:
                break
        return dipoles

    def grow(
        self, dipoles: list[Dipole], patterns: Array, rng: np.random.Generator
    ) -> list[Dipole]:
        """The best fit with one more dipole. Random starts guard against local optima."""
        greedy = [*dipoles, self.best_addition(dipoles, patterns)[0]]
        starts = [greedy]
        for restart in range(_RESTARTS if dipoles else 0):
            # Half the starts keep all but one of the earlier dipoles.
            kept = [dipoles[i] for i in rng.permutation(len(dipoles))[1:]] if restart % 2 else []
            starts.append([*kept, *(self._random(rng) for _ in range(len(greedy) - len(kept)))])
        fits = {
            misfit_of(fit, patterns): fit for fit in (self._alternate(s, patterns) for s in starts)
        }
        best = [greedy, *(fits[misfit] for misfit in sorted(fits)[:_REFINED])]
        return min(
            (self.refine(fit, patterns) for fit in best), key=lambda f: misfit_of(f, patterns)
        )

    def shrink(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        """The best fit that starts from all dipoles but one."""
        fewer = [dipoles[:i] + dipoles[i + 1 :] for i in range(len(dipoles))]
        best = min(fewer, key=lambda fit: misfit_of(fit, patterns))
        return self.refine(best if self.refines else self._alternate(best, patterns), patterns)

    def _fields(self, places: Array) -> Array:
        assert self._anywhere is not None
        return np.asarray(self._anywhere.fields(places)[:, :, self._sensors] @ self._reducer.T)

    def _allowed(self, places: Array) -> bool:
        assert self._anywhere is not None
        gaps = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(len(places))
        return bool(self._anywhere.covers(places).all() and gaps.min() >= self.closest / 2)

    def refine(self, dipoles: list[Dipole], patterns: Array) -> list[Dipole]:
        """Move and turn all dipoles at once, off the grid (Levenberg-Marquardt)."""
        if self._anywhere is None or not dipoles:
            return dipoles
        places = np.array([dipole.position for dipole in dipoles])
        turns = np.array([dipole.direction for dipole in dipoles])
        fields, misfit, damping = self._fields(places), misfit_of(dipoles, patterns), 1e-3
        for _ in range(30):
            normal, gradient = self._normal_equations(dipoles, fields, patterns)
            # One scale for a dipole's three shifts and one for its turns, silent ones included.
            scale = np.repeat(np.diag(normal).reshape(-1, 3).mean(axis=1), 3) + np.finfo(float).tiny
            while damping < 1e4:
                step = np.linalg.solve(normal + damping * np.diag(scale), gradient).reshape(
                    -1, 2, 3
                )
                moved, turned = places + step[:, 0], turns + step[:, 1]
                if self._allowed(moved):
                    turned /= np.linalg.norm(turned, axis=1, keepdims=True)
                    there = self._fields(moved)
                    trial = [
                        Dipole(p, d, d @ f) for p, d, f in zip(moved, turned, there, strict=True)
                    ]
                    if (better := misfit_of(trial, patterns)) < misfit:
                        break
                damping *= 10
            else:
                break
            converged = better > misfit * (1 - 1e-4)
            dipoles, places, turns, fields, misfit = trial, moved, turned, there, better
            damping = max(damping / 10, 1e-7)
            if converged:
                break
        return dipoles

    def _normal_equations(
        self, dipoles: list[Dipole], fields: Array, patterns: Array
    ) -> tuple[Array, Array]:
        """With the amplitudes projected out (Kaufman's variable projection)."""
        nudged = np.array([dipole.position + _NUDGE * np.eye(3) for dipole in dipoles])
        shifted = self._fields(nudged.reshape(-1, 3)).reshape(len(dipoles), 3, *fields.shape[1:])
        changes = np.concatenate(
            [
                np.vstack([dipole.direction @ (near - here) / _NUDGE, here])
                for dipole, near, here in zip(dipoles, shifted, fields, strict=True)
            ]
        )
        changes = remainder(dipoles, changes.T)
        gains = np.transpose([dipole.field for dipole in dipoles])
        amplitudes = np.repeat(np.linalg.lstsq(gains, patterns)[0], 6, axis=0)
        gradient = ((changes.T @ patterns) * amplitudes).sum(axis=1)
        return (changes.T @ changes) * (amplitudes @ amplitudes.T), gradient


def misfit_of(dipoles: Sequence[Dipole], patterns: Array) -> float:
    return float((remainder(dipoles, patterns) ** 2).sum())
