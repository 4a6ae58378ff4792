"""Noise models: how the sensors are whitened, and the noise level that remains."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meg_nb.covariance.rank import ROUNDING, descending_eigh, find_cliff
from meg_nb.covariance.record import Record, type_scale
from meg_nb.covariance.samples import Samples
from meg_nb.support.checks import Array, check_choice, listing

NOISE_MODELS = {"auto": "Automatic", "white": "White", "diagonal": "Diagonal", "full": "Full"}
# Independent baseline samples that "auto" asks for: per dimension for full, in all for diagonal.
_SAMPLES_FOR_FULL = 10
_SAMPLES_FOR_DIAGONAL = 10
_SAMPLES_TO_INVERT = 2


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


@dataclass(frozen=True, eq=False)
class NoiseLevel:
    """What the papers take from the whitened baseline covariance C0."""

    whitener: Whitener
    covariance: Array
    edge: float = 1.0

    @cached_property
    def variance(self) -> float:
        """sigma0²: the least diagonal entry."""
        return float(np.diag(self.covariance).min())

    @cached_property
    def loadings(self) -> dict[str, float]:
        """The largest eigenvalue, and the least that is above rounding error."""
        values = np.linalg.eigvalsh(self.whitener.restrict(self.covariance))
        least = values[values > ROUNDING * values[-1]][0]
        return {"noise": float(self.edge * values[-1]), "noise_min": float(least)}


def noise_level(whitener: Whitener, record: Record, baseline: Samples | None) -> NoiseLevel:
    """C0 is the baseline's covariance; else noise_cov; else the quietest sensor's variance.

    A stand-in lacks the sampling error that widens a baseline's spectrum, and that the loading
    is there to outweigh. So its largest eigenvalue is raised to the Marchenko-Pastur edge.
    """
    if baseline is not None:
        return NoiseLevel(whitener, whitener.apply_twice(baseline.covariance))
    if record.noise_cov is not None:
        stand_in = whitener.apply_twice(record.noise_cov)
    else:
        quietest = np.diag(whitener.apply_twice(record.samples.covariance)).min()
        stand_in = quietest * np.eye(len(record.names))
    independent = record.samples.independent_count(whitener.matrix)
    return NoiseLevel(whitener, stand_in, (1 + np.sqrt(whitener.rank / independent)) ** 2)


def make_whitener(record: Record, model: str, baseline: Samples | None) -> Whitener:
    check_choice("noise", model, NOISE_MODELS)
    if baseline is not None:
        check_baseline(record, baseline)
    noise = record.noise_cov
    if noise is None and baseline is not None:
        noise = baseline.covariance
    if noise is None:
        if model in ("diagonal", "full"):
            raise ValueError(
                f"noise={model!r} needs a baseline or a noise_cov, and there is neither. Give "
                "baseline=(start, stop), load with noise_cov, or use noise='white'."
            )
        return scaling_whitener("white", record, record.scale)
    variances = np.diag(noise)
    if model == "white":
        return scaling_whitener(model, record, type_scale(variances, record.types))
    if model == "diagonal":
        return scaling_whitener(model, record, variances**-0.5)
    if record.noise_cov is not None or baseline is None:
        return full_whitener(record, noise)
    return _from_baseline(record, baseline, automatic=model == "auto")


def check_baseline(record: Record, baseline: Samples) -> None:
    silent = np.diag(baseline.covariance) <= 1e-20 * record.variances
    if silent.any():
        raise ValueError(
            f"The baseline is flat on {listing(record.names[silent], 3)}, so it gives no noise "
            "level. Choose another baseline, or crop it away: ds.sel(time=slice(0, None))."
        )


def _from_baseline(record: Record, baseline: Samples, automatic: bool) -> Whitener:
    noise, wanted = baseline.covariance, _SAMPLES_FOR_FULL * record.rank
    variances = np.diag(noise)
    if not automatic or baseline.count >= wanted:
        full = full_whitener(record, noise)
        independent = baseline.independent_count(full.matrix)
        if independent >= (wanted if automatic else _SAMPLES_TO_INVERT * record.rank):
            return full
        if not automatic:
            share = min(record.rank / (record.rank + independent), 1.0)
            note = (
                f"The baseline has about {independent:.0f} independent samples for rank "
                f"{record.rank}, too few for noise='full', so its covariance was shrunk. Give a "
                "noise_cov, or use noise='diagonal'."
            )
            shrunk = full_whitener(record, (1 - share) * noise + share * np.diag(variances))
            return replace(shrunk, notes=(note,))
    if baseline.independent_count(np.diag(variances**-0.5)) >= _SAMPLES_FOR_DIAGONAL:
        return scaling_whitener("diagonal", record, variances**-0.5)
    return scaling_whitener("white", record, type_scale(variances, record.types))


def _rescaled_basis(record: Record, scale: Array) -> Array | None:
    if record.basis is None:
        return None
    return np.asarray(np.linalg.qr(record.basis * (scale / record.scale)[:, None])[0])


def scaling_whitener(model: str, record: Record, scale: Array) -> Whitener:
    matrix = np.diag(scale)
    if record.basis is not None:
        # Project before scaling, or a sensor that cleaning has left quiet would lead the fit.
        matrix = (record.basis * (scale / record.scale)[:, None]) @ record.basis.T * record.scale
    basis = _rescaled_basis(record, scale)
    return Whitener(model, matrix, basis, record.rank)


def full_whitener(record: Record, noise: Array) -> Whitener:
    """The symmetric inverse root, within what both the data and the noise span."""
    scale = type_scale(np.diag(noise), record.types)
    basis = _rescaled_basis(record, scale)
    scaled = noise * np.outer(scale, scale)
    eigenvalues, vectors = descending_eigh(scaled if basis is None else basis.T @ scaled @ basis)
    rank = min(find_cliff(eigenvalues), int((eigenvalues > ROUNDING * eigenvalues[0]).sum()))
    vectors = vectors[:, :rank] if basis is None else basis @ vectors[:, :rank]
    matrix = (vectors / np.sqrt(eigenvalues[:rank])) @ vectors.T * scale
    notes = []
    if rank < record.rank:
        notes.append(
            f"The noise covariance has rank {rank}, below the data's {record.rank}; the analysis "
            f"stays within {rank}. Estimate it from more data, processed like the recording."
        )
    return Whitener(
        "full", matrix, vectors if rank < len(noise) else None, min(rank, record.rank), tuple(notes)
    )
