"""The statistic of the fit: the most energy that any one dipole explains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from meg_nb.detection.evidence import Draws
from meg_nb.detection.null import NullComparison, WhitenedData
from meg_nb.preparation.search_grid import SearchGrid
from meg_nb.support.checks import Array

_RIDGE = 1e-4  # keeps a voxel whose field is projected out from scoring 0/0
_SPANNED = 0.99  # of the fields' energy
_VOXELS_AT_ONCE = 320


def _dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("...kv,...kv->...v", first, second))


def orthonormal(fields: Array) -> Array:
    """Fields (direction, dimension, voxel), made orthonormal at each voxel, in place."""
    lengths = _dots(fields, fields)
    longest = np.sort(lengths.max(axis=0))
    ridge = _RIDGE * longest[len(longest) // 2] + 1e-30
    for number, own in enumerate(fields):
        for earlier in fields[:number]:
            own -= _dots(own, earlier) * earlier
        own *= ((_dots(own, own) if number else lengths[0]) + ridge) ** -0.5
    return fields


def _scoring(view: WhitenedData, n_voxels: int) -> Callable[[Array], dict[str, Array]]:
    """`energies`, for the filters of so many voxels, a part at a time."""
    series, waveforms, shaped = view.series, view.waveforms, None
    # With more cosines than dimensions, the shapes cost less on the series than on every course.
    if series is not None and n_voxels > len(series) < series.shape[1]:
        shaped = waveforms.matched(series)

    def score(filters: Array) -> dict[str, Array]:
        found = {}
        if series is not None:
            baseline = None if view.baseline is None else view.baseline.T @ filters
            matched = shaped and {kind: one.T @ filters for kind, one in shaped.items()}
            found = waveforms.energies(series.T @ filters, baseline, matched)
        if view.power is not None:
            found["power"] = _dots(view.power @ filters, filters).sum(axis=0)[None]
        return found

    return score


def energies(filters: Array, view: WhitenedData) -> dict[str, Array]:
    """By kind of response, what each voxel's filters pass, as (shape, voxel)."""
    return _scoring(view, filters.shape[2])(filters)


@dataclass(frozen=True, eq=False)
class BestDipole:
    """The dipole that explains most of one kind of response."""

    energy: float
    field: Callable[[], Array]  # at its best orientation, in the view's coordinates


def _field(filters: Array, basis: Array, view: WhitenedData, kind: str, shape: int) -> Array:
    if kind == "power":
        form = filters @ view.power @ filters.T
    else:
        seen = filters @ view.series @ view.waveforms.columns(kind, shape)
        form = seen @ seen.T
    return np.asarray(basis @ (np.linalg.eigh(form)[1][:, -1] @ filters))


def _tops(found: dict[str, Array]) -> dict[str, tuple[Array, Array]]:
    """For each shape, the most energy and its voxel."""
    rows = {kind: energy.argmax(axis=1) for kind, energy in found.items()}
    return {kind: (found[kind][np.arange(len(at)), at], at) for kind, at in rows.items()}


def statistics(best: dict[str, BestDipole]) -> dict[str, float]:
    return {kind: one.energy for kind, one in best.items()}


class DipoleScorer:
    """Works within the subspace that the grid's fields span, far smaller than the data's."""

    def __init__(self, grid: SearchGrid, reducer: Array) -> None:
        tiles = []
        for tile in grid.tiles:
            scale = np.abs(tile.fields).max(axis=(1, 2), keepdims=True) * np.abs(reducer).max()
            fields = np.empty(tile.fields.shape, np.float32)
            np.divide(tile.fields, scale, out=fields, casting="same_kind")
            tiles.append(orthonormal(reducer.astype(np.float32) @ fields.transpose(1, 2, 0)))
        spread = sum(own @ own.T for fields in tiles for own in fields)
        sizes, axes = (part[..., ::-1] for part in linalg.eigh(spread, driver="evd"))
        count = np.searchsorted(np.cumsum(sizes), _SPANNED * sizes.sum()) + 1
        self._axes = np.ascontiguousarray(axes[:, :count])
        self._fields = [
            self._axes.T @ fields[:, :, at : at + _VOXELS_AT_ONCE]
            for fields in tiles
            for at in range(0, fields.shape[2], _VOXELS_AT_ONCE)
        ]
        self._starts = np.cumsum([0, *(part.shape[2] for part in self._fields)])
        self._places = grid.positions[np.concatenate([tile.voxels for tile in grid.tiles])]
        self._last: tuple[WhitenedData, Array, list[Array]] | None = None

    def _filters(self, view: WhitenedData) -> tuple[Array, list[Array]]:
        """Orthonormal columns for the subspace in this view, and the voxels' filters within it."""
        last = self._last  # which another thread may replace
        if last is None or not last[0].is_whitened_like(view):
            axes = self._axes if view.transform is None else view.transform @ self._axes
            axes = view.beside_removed(axes.astype(np.float32))
            basis, triangle = linalg.qr(axes, mode="economic", check_finite=False)
            self._last = last = view, basis, [orthonormal(triangle @ f) for f in self._fields]
        return last[1:]

    def best(
        self, view: WhitenedData, error: Callable[[Array, str], Array] | None = None
    ) -> dict[str, BestDipole]:
        """Each shape's best dipole competes with what it explains beyond `error(places, kind)`."""
        basis, parts = self._filters(view)
        within = view.within(basis)
        by_part = [*map(_tops, map(_scoring(within, len(self._places)), parts))]
        best = {}
        for kind in by_part[0]:
            highest, rows = (np.array(one) for one in zip(*(p[kind] for p in by_part), strict=True))
            numbers, tops = highest.argmax(axis=0), highest.max(axis=0)
            rows = rows[numbers, np.arange(len(tops))]
            if error is not None:
                tops = tops - error(self._places[self._starts[numbers] + rows], kind)
            shape = int(tops.argmax())
            filters = parts[numbers[shape]][:, :, rows[shape]]
            field = partial(_field, filters, basis, within, kind, shape)
            best[kind] = BestDipole(float(tops[shape]), field)
        return best

    def statistics(self, view: WhitenedData) -> dict[str, float]:
        """The energies of `best`, without the search for their places."""
        basis, parts = self._filters(view)
        within = view.within(basis)
        found: dict[str, float] = {}
        for part in map(_scoring(within, len(self._places)), parts):
            for kind, energy in part.items():
                found[kind] = max(float(energy.max()), found.get(kind, -np.inf))
        return found

    def draws(self, comparison: NullComparison) -> Draws:
        return Draws(lambda number: self.statistics(comparison.draw(number)))
