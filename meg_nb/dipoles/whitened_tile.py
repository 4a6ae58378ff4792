"""What each voxel's best dipole explains. Only a search keeps the whitened fields."""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import blas

from meg_nb.head.fields.lead_field import TILE_VOXELS, Span, Tile, gram
from meg_nb.head.fields.single_tiles import other_tiles, single_tile
from meg_nb.support import small_matrices
from meg_nb.support.checks import Array
from meg_nb.support.memo import Memo

_RIDGE = 1e-4  # keeps a voxel whose field is nulled from scoring 0/0
_MOST_LOSS = 300.0  # times single precision's rounding, which makes 2e-5


class FieldWhitener:
    """Only the lengths of whitened fields take a large product, and single precision serves it."""

    def __init__(self, reducer: Array) -> None:
        self.reducer = reducer
        self._lengths = np.linalg.norm(reducer, axis=0)

    @cached_property
    def _factor(self) -> Array:
        """It gives the same lengths as the reducer; as a triangle, for half the work."""
        unit = self.reducer / np.where(self._lengths > 0, self._lengths, 1)
        return np.asfortranarray(np.linalg.qr(unit, mode="r"), np.float32)

    def _rough_gram(self, fields: Array) -> tuple[Array, Array]:
        """H'H after whitening, and its trace if whitening cancelled nothing."""
        size = np.abs(fields[:: 1 + len(fields) // 8] * self._lengths).max() or 1.0
        single = np.empty(fields.shape, np.float32)
        scale = (self._lengths / size).astype(fields.dtype)
        np.multiply(fields, scale, out=single, casting="same_kind")
        whole = np.vecdot(single, single).sum(axis=1, dtype=float)
        flat, factor = single.reshape(-1, fields.shape[2]).T, self._factor
        is_square = len(factor) == len(flat)
        whitened = (
            blas.strmm(1, factor, flat, overwrite_b=True).T if is_square else flat.T @ factor.T
        )
        return gram(whitened.reshape(*fields.shape[:2], -1)) * size**2, whole * size**2

    def checked_gram(self, fields: Array) -> tuple[Array, Array]:
        """H'H after whitening, as (k, k, voxel); and the voxels at which rounding could matter."""
        with np.errstate(all="ignore"):
            forms, whole = self._rough_gram(fields)
            sizes = small_matrices.trace(forms)
            least = sizes * np.linalg.det(np.moveaxis(forms / sizes, -1, 0))
            return forms, ~(least * _MOST_LOSS > np.maximum(sizes, whole / _MOST_LOSS))

    def tile(self, tile: Tile) -> "WhitenedTile":
        """Of one in double precision, which serves the voxels that need it."""
        forms, doubtful = self.checked_gram(tile.fields)
        if doubtful.any():
            fields = tile.fields[doubtful]
            forms[:, :, doubtful] = gram(np.tensordot(fields, self.reducer.T, 1))
        return WhitenedTile(tile, self.reducer, forms)

    def tiles(self, span: Span) -> list["WhitenedTile"]:
        """Their fields are in single precision too, as far as that serves."""
        known = span.remember("whitened", lambda: Memo[list[WhitenedTile]](1))
        return known.get(self, partial(self._tiles, span))

    def _tiles(self, span: Span) -> list["WhitenedTile"]:
        single = single_tile(span)
        if single is not None:
            forms, doubtful = self.checked_gram(single.fields)
        if single is None or doubtful.any():
            return [self.tile(tile) for tile in span.tiles()]
        others = map(self.tile, other_tiles(span, single))
        return [WhitenedTile(single, self.reducer, forms), *others]


class WhitenedTile:
    """A tile whose fields, once whitened, are orthonormal at each voxel."""

    def __init__(self, tile: Tile, reducer: Array, forms: Array) -> None:
        self._tile, self._reducer, self.voxels = tile, reducer, tile.voxels
        self._forms, self._root = forms, small_matrices.inverse_root(forms)
        self.size = len(self._root)

    def at(self, row: int) -> tuple[Array, Array]:
        """One voxel's whitened fields (k, dimension), and the currents that give them."""
        root = self._root[:, :, row]
        return root @ self._tile.fields[row] @ self._reducer.T, root @ self._tile.directions[row]

    def project(self, columns: Array) -> Array:
        """Each field's product with each whitened column, as (column, k, voxel)."""
        filters = self._reducer.T @ columns
        size = np.abs(filters).max() or 1.0
        products = self._tile.project((filters / size).astype(self._tile.fields.dtype))
        products = np.ascontiguousarray(products.T, dtype=float)
        return np.asarray(np.einsum("ijv,cjv->civ", size * self._root, products))

    def field_sizes(self, nulled: Array) -> Array:
        """The whitened field of a unit moment beside orthonormal columns, as (voxel, k).

        Along the voxel's principal directions, the strongest first.
        """
        forms = (1 + _RIDGE) * self._forms
        if nulled.shape[1]:
            along = np.einsum("ijv,kjv,ckv->civ", self._forms, self._root, self.project(nulled))
            forms = forms - np.einsum("civ,cjv->ijv", along, along)
        squares = np.linalg.eigvalsh(forms.T)[:, ::-1]
        return np.asarray(np.sqrt(np.maximum(squares, np.finfo(float).tiny)))

    @cached_property
    def _orthonormal(self) -> Array:
        """As (k, dimension, voxel), for a search. Once whitened, they do in single precision."""
        fields = self._tile.fields
        found = np.empty((self.size, len(self._reducer), len(fields)), np.float32)
        for at in range(0, len(fields), TILE_VOXELS):
            part = slice(at, at + TILE_VOXELS)
            turned = self._root[:, :, part].transpose(2, 0, 1) @ fields[part]
            found[:, :, part] = self._reducer @ turned.transpose(1, 2, 0)
        return found

    def gains(self, basis: Array, left: Array) -> tuple[Array, Array]:
        """How much of `left` each voxel's best dipole explains, with `basis` projected out."""
        size = np.abs(left).max(initial=0) or 1.0
        columns = np.hstack([basis, left / size]).T.astype(np.float32)
        products = (columns @ self._orthonormal).swapaxes(0, 1).astype(float)
        gains, weights = best_gains(products, basis.shape[1])
        return gains * size**2, weights


def best_gains(products: Array, n_nulled: int) -> tuple[Array, Array]:
    """From the products with the nulled columns and then the rest; with the fields' weights."""
    nulled, left = (np.einsum("civ,cjv->ijv", p, p) for p in np.split(products, [n_nulled]))
    return small_matrices.best_ratio(left, (1 + _RIDGE) * np.eye(len(left))[:, :, None] - nulled)
