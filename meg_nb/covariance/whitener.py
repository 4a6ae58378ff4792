"""Whiteners: maps under which the noise is alike and independent on all sensors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meg_nb.covariance.rank import ROUNDING, descending_eigh, find_cliff
from meg_nb.covariance.selection import Selection, type_scale
from meg_nb.support.checks import Array


@dataclass(frozen=True, eq=False)
class Whitener:
    """A map from sensors to whitened sensors, and the subspace that they then span."""

    model: str
    matrix: Array
    basis: Array | None
    rank: int
    notes: tuple[str, ...] = ()

    @cached_property
    def _diagonal(self) -> Array | None:
        diagonal = np.diag(self.matrix)
        return diagonal if np.count_nonzero(self.matrix) == np.count_nonzero(diagonal) else None

    @cached_property
    def reducer(self) -> Array:
        """From sensors to coordinates in the whitened subspace."""
        return self.matrix if self.basis is None else self.basis.T @ self.matrix

    @property
    def projector(self) -> Array:
        """Onto the whitened subspace."""
        return np.eye(len(self.matrix)) if self.basis is None else self.basis @ self.basis.T

    def apply(self, block: Array) -> Array:
        """Whiten along the first axis."""
        if self._diagonal is not None:
            return np.asarray(block * self._diagonal.reshape(-1, *[1] * (block.ndim - 1)))
        return np.tensordot(self.matrix, block, 1)

    def apply_twice(self, covariance: Array) -> Array:
        return self.apply(self.apply(covariance).T).T

    def fold(self, vectors: Array) -> Array:
        """Filters on the sensors that equal `vectors` on the whitened sensors."""
        return self.apply(vectors) if self._diagonal is not None else self.matrix.T @ vectors

    def restrict(self, whitened: Array) -> Array:
        return whitened if self.basis is None else self.basis.T @ whitened @ self.basis


def _rescaled_basis(selection: Selection, scale: Array) -> Array | None:
    if selection.basis is None:
        return None
    return np.asarray(np.linalg.qr(selection.basis * (scale / selection.scale)[:, None])[0])


def scaling_whitener(model: str, selection: Selection, scale: Array) -> Whitener:
    matrix = np.diag(scale)
    if selection.basis is not None:
        # Project before scaling, or a sensor that cleaning has left quiet would lead the fit.
        matrix = (
            (selection.basis * (scale / selection.scale)[:, None])
            @ selection.basis.T
            * selection.scale
        )
    basis = _rescaled_basis(selection, scale)
    return Whitener(model, matrix, basis, selection.rank)


def full_whitener(selection: Selection, noise: Array) -> Whitener:
    """The symmetric inverse root, within what both the data and the noise span.

    With that root each whitened channel still stands for one sensor, which thresholding needs.
    """
    scale = type_scale(np.diag(noise), selection.types)
    basis = _rescaled_basis(selection, scale)
    scaled = noise * np.outer(scale, scale)
    eigenvalues, vectors = descending_eigh(scaled if basis is None else basis.T @ scaled @ basis)
    rank = min(find_cliff(eigenvalues), int((eigenvalues > ROUNDING * eigenvalues[0]).sum()))
    vectors = vectors[:, :rank] if basis is None else basis @ vectors[:, :rank]
    matrix = (vectors / np.sqrt(eigenvalues[:rank])) @ vectors.T * scale
    notes = []
    if rank < selection.rank:
        notes.append(
            f"The noise covariance has rank {rank}, below the data's {selection.rank}; the "
            f"analysis stays within {rank}. Estimate it from more data, processed like the "
            "recording."
        )
    spanned = vectors if rank < len(noise) else None
    return Whitener("full", matrix, spanned, min(rank, selection.rank), tuple(notes))


def given_whitener(selection: Selection) -> Whitener:
    """By the noise_cov as it is."""
    noise, key = selection.noise_cov, ("given", len(selection.segment.trials))
    assert noise is not None
    whitener: Whitener = selection.learned.get(key, lambda: full_whitener(selection, noise))
    return whitener


def inverse_root(loaded: Array, inverted: bool = True) -> Array:
    """L⁻¹, or else L, for a loaded covariance LL'. It is overwritten.

    H'C⁻¹H is the sum of squares of L⁻¹H, so a map that needs no more is spared the eigenvectors.
    """
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(loaded.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("A loaded covariance is singular.")
    return np.asarray(lapack.dtrtri(root, lower=1, overwrite_c=1)[0] if inverted else root)
