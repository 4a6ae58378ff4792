"""The subspace that SSS, SSP or ICA has left to the data."""

import numpy as np

from meg_nb.covariance.segment import Segment
from meg_nb.support.checks import Array
from meg_nb.support.tasks import one_blas_thread

ROUNDING = 1e-13  # eigenvalues below this share of the largest are rounding error
_CLIFF = 1e-3  # a step this steep between neighbours does not occur in noise
_DEPTH = 1e-6  # and what lies below a true cliff is at least this far under the top
_OUTSIDE = 1e-9  # of the data's variance, which files in single precision may leave beside a span
_FEWEST = 10  # a cliff after fewer components marks strong sources, not lost rank


def find_cliff(eigenvalues: Array) -> int:
    """The number of descending eigenvalues before the first cliff, or all of them."""
    shares = np.maximum(eigenvalues / eigenvalues[0], ROUNDING)
    cliffs = 1 + np.flatnonzero((shares[1:] < _CLIFF * shares[:-1]) & (shares[1:] < _DEPTH))
    cliffs = cliffs[cliffs >= min(_FEWEST, len(shares) // 2)]
    return int(cliffs[0]) if len(cliffs) else len(shares)


def floor_variance(spectrum: Array, independent: float) -> float:
    """Brain activity fills few directions, so the typical one holds the sensors' own noise."""
    seen = int(np.clip(independent, 1, len(spectrum)))
    return float(np.median(spectrum[:seen]) * seen / len(spectrum))


def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    with one_blas_thread():  # threads gain nothing at this size, and on a busy machine lose much
        eigenvalues, vectors = np.linalg.eigh(matrix)
    return eigenvalues[::-1], np.ascontiguousarray(vectors[:, ::-1])


def _is_well_conditioned(matrix: Array) -> bool:
    """A Cholesky factor shows, at a tenth of the cost of eigenvalues, that no cliff exists."""
    try:
        np.linalg.cholesky(matrix - _DEPTH * np.linalg.norm(matrix) * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def _distinct_share(segment: Segment, whitener: Array) -> float:
    """Trials that overlap in time repeat their samples, which adds no rank."""
    steps = np.diff(np.tensordot(whitener[:2], next(segment.demeaned_blocks())[0], 1), axis=1)
    return len(np.unique(steps.reshape(len(steps), -1).round(4), axis=1).T) / max(steps[0].size, 1)


def data_subspace(
    segment: Segment, scale: Array, stated: int, noise: Array | None = None
) -> Array | None:
    """An orthonormal basis of the scaled data; None where they span, or may span, everything.

    Data that are too short to show their own lie within that of a `noise` covariance which was
    processed as they were. The header's `stated` rank does not know of ICA.
    """
    own = _own_subspace(segment, scale, stated)
    if noise is None or (own is not None and own.shape[1] < stated):
        return own
    if not np.isfinite(noise).all() or not noise.any():  # which its own check reports
        return own
    noise, scaled = (one * np.outer(scale, scale) for one in (noise, segment.covariance))
    if _is_well_conditioned(noise if own is None else own.T @ noise @ own):
        return own
    eigenvalues, vectors = descending_eigh(noise)
    rank = find_cliff(eigenvalues)
    if rank > min(stated, len(noise) - 1):
        return own
    basis = vectors[:, :rank]
    outside = np.trace(scaled) - np.vecdot(basis.T @ scaled, basis.T).sum()
    return basis if outside < _OUTSIDE * np.trace(scaled) else own


def _own_subspace(segment: Segment, scale: Array, stated: int) -> Array | None:
    """A short or narrow-band segment has few components however many its sensors could show, so
    a cliff counts only if there are more independent samples than components.
    """
    scaled = segment.covariance * np.outer(scale, scale)
    if stated >= len(scaled) and _is_well_conditioned(scaled):
        return None
    eigenvalues, vectors = descending_eigh(scaled)
    rank = min(find_cliff(eigenvalues), stated)
    if rank == len(scaled) or eigenvalues[rank - 1] < ROUNDING * eigenvalues[0]:
        return None
    basis = vectors[:, :rank]
    if rank < stated:
        whitener = (basis / np.sqrt(eigenvalues[:rank])).T * scale
        distinct = _distinct_share(segment, whitener)
        # A few components suffice to show that there are plenty.
        plenty = segment.independent_count(whitener[:: 1 + rank // 16]) * distinct > 2 * rank
        if not plenty and segment.independent_count(whitener) * distinct < 1.1 * rank:
            return None
    return basis
