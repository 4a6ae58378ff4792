"""The statistic of the fit: the most energy that any one dipole explains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from meg_nb.covariance.rank import descending_eigh
from meg_nb.detection.evidence import Draws
from meg_nb.detection.null import NullComparison, WhitenedData
from meg_nb.dipoles.fitting import Dipole
from meg_nb.dipoles.grid import SearchGrid
from meg_nb.support.checks import Array

# No head model is exact, and no source is a point. So this share of a found dipole's energy may
# pass for another dipole anywhere, and more within reach of it.
_ERROR_ANYWHERE, _ERROR_NEARBY, _REACH = 0.01, 0.12, 0.032
_ERROR_OF_THE_GRID = 0.03
_RIDGE = 1e-4  # keeps a voxel whose field is projected out from scoring 0/0
_SPANNED = 0.99  # of the fields' energy
_VOXELS_AT_ONCE = 256


def orthonormal(fields: Array) -> Array:
    """Fields (direction, voxel, dimension), made orthonormal at each voxel, in place."""
    ridge = _RIDGE * np.median(np.vecdot(fields, fields).max(axis=0)) + 1e-30
    for number, own in enumerate(fields):
        for earlier in fields[:number]:
            own -= np.vecdot(own, earlier)[:, None] * earlier
        own /= np.sqrt(np.vecdot(own, own) + ridge)[:, None]
    return fields


def _times(filters: Array, matrix: Array) -> Array:
    return np.asarray((filters.reshape(-1, len(matrix)) @ matrix).reshape(*filters.shape[:2], -1))


def energies(filters: Array, view: WhitenedData) -> dict[str, Array]:
    """By kind of response, what each voxel's filters pass, as (voxel, shape)."""
    found = {}
    if view.series is not None:
        baseline = None if view.baseline is None else _times(filters, view.baseline)
        by_direction = view.waveforms.energies(_times(filters, view.series), baseline)
        found = {kind: energy.sum(axis=0) for kind, energy in by_direction.items()}
    if view.power is not None:
        found["power"] = np.vecdot(_times(filters, view.power), filters).sum(axis=0)[:, None]
    return found


@dataclass(frozen=True, eq=False)
class ModelError:
    """The energy that the found dipoles may leave behind, by place and by shape in time."""

    places: Array
    carried: dict[str, Array]  # (dipole, shape)
    on_grid: bool

    @classmethod
    def of(cls, dipoles: Sequence[Dipole], view: WhitenedData, on_grid: bool) -> "ModelError":
        fields = np.array([[dipole.field / np.linalg.norm(dipole.field) for dipole in dipoles]])
        carried = energies(fields.astype(np.float32), replace(view.restored(), baseline=None))
        return cls(np.array([dipole.position for dipole in dipoles]), carried, on_grid)

    def at(self, places: Array, kind: str) -> Array:
        """For each shape, at its own place."""
        nearness = np.exp(-((cdist(self.places, places) / _REACH) ** 4))
        shares = _ERROR_ANYWHERE + self.on_grid * _ERROR_OF_THE_GRID + _ERROR_NEARBY * nearness
        return np.asarray((shares * self.carried[kind]).max(axis=0, initial=0))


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


def statistics(best: dict[str, BestDipole]) -> dict[str, float]:
    return {kind: one.energy for kind, one in best.items()}


class DipoleScorer:
    """Works within the subspace that the grid's fields span, far smaller than the data's."""

    def __init__(self, grid: SearchGrid, reducer: Array) -> None:
        tiles = []
        for tile in grid.tiles:
            scale = np.abs(tile.fields).max(axis=(1, 2), keepdims=True) * np.abs(reducer).max()
            fields = np.ascontiguousarray((tile.fields / scale).swapaxes(0, 1), np.float32)
            tiles.append(orthonormal(_times(fields, reducer.T.astype(np.float32))))
        rows = np.concatenate([fields.reshape(-1, len(reducer)) for fields in tiles])
        sizes, axes = descending_eigh(rows.T @ rows)
        self._axes = axes[:, : np.searchsorted(np.cumsum(sizes), _SPANNED * sizes.sum()) + 1]
        self._fields = [
            _times(fields[:, at : at + _VOXELS_AT_ONCE], self._axes)
            for fields in tiles
            for at in range(0, fields.shape[1], _VOXELS_AT_ONCE)
        ]
        self._rows = [
            (i, row) for i, part in enumerate(self._fields) for row in range(part.shape[1])
        ]
        self._places = grid.positions[np.concatenate([tile.voxels for tile in grid.tiles])]
        self._last: tuple[WhitenedData, Array, list[Array]] | None = None

    def _filters(self, view: WhitenedData) -> tuple[Array, list[Array]]:
        """Orthonormal columns for the subspace in this view, and the voxels' filters within it."""
        if self._last is None or not self._last[0].is_whitened_like(view):
            axes = self._axes if view.transform is None else view.transform @ self._axes
            basis, triangle = np.linalg.qr(view.beside_removed(axes.astype(np.float32)))
            self._last = view, basis, [orthonormal(_times(f, triangle.T)) for f in self._fields]
        return self._last[1:]

    def best(self, view: WhitenedData, error: ModelError | None = None) -> dict[str, BestDipole]:
        """Each shape's best dipole competes with what it explains beyond the `error`."""
        basis, parts = self._filters(view)
        within = view.within(basis)
        by_part = [energies(filters, within) for filters in parts]
        best = {}
        for kind in by_part[0]:
            energy = np.concatenate([part[kind] for part in by_part])
            tops = energy.max(axis=0)
            if error is not None:
                tops = tops - error.at(self._places[energy.argmax(axis=0)], kind)
            shape = int(tops.argmax())
            number, row = self._rows[energy[:, shape].argmax()]
            field = partial(_field, parts[number][:, row], basis, within, kind, shape)
            best[kind] = BestDipole(float(tops[shape]), field)
        return best

    def statistics(self, view: WhitenedData) -> dict[str, float]:
        return statistics(self.best(view))

    def draws(self, comparison: NullComparison) -> Draws:
        return Draws(lambda number: self.statistics(comparison.draw(number)))
