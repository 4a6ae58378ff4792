"""The energy of a difference at every voxel, or at every sensor, in brief shapes of time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg
from scipy.fft import dct

from meg_nb.contrasts.difference.design import Design
from meg_nb.detection.waveforms import Waveforms, atoms
from meg_nb.head.fields.lead_field import LeadField, Tile
from meg_nb.preparation.dipole_scores import orthonormal
from meg_nb.support.checks import Array
from meg_nb.support.tasks import run_threads

_NARROWEST, _WIDEST = 1 / 28, 1 / 6  # of the window
_ALIKE = 0.75  # correlation
_SPANNED = 0.98  # of the fields' energy
_PLACES_AT_ONCE, _ROWS_AT_ONCE = 400, 4  # whose products stay in the processor's cache
_PRIOR_TRIALS = 30  # that a cell's expected variance counts for beside its own


@dataclass(frozen=True, eq=False)
class Shapes:
    """Bumps and waves in time, and the filters that see each best in the trials' noise."""

    shapes: Array  # (time, shape)
    filters: Array

    @classmethod
    def for_noise(cls, noise: Array, rate: float) -> "Shapes":
        """`noise` has time as its last axis."""
        length = noise.shape[-1]
        shapes, widths = atoms(length, rate)
        shares = widths * rate / length
        lowest = min(_NARROWEST, shares.max())
        shapes = shapes[:, (shares >= lowest) & (shares <= max(_WIDEST, shares.min()))]
        filters = matched(shapes, noise, rate)
        kept = _distinct(filters.T @ shapes)
        return cls(shapes[:, kept], filters[:, kept])


def _distinct(products: Array) -> list[int]:
    """Shapes that the noise's spectrum makes alike need not all be tested."""
    sizes, kept = np.sqrt(np.diag(products)) + np.finfo(float).tiny, list[int]()
    for shape, likeness in enumerate(np.abs(products) / np.outer(sizes, sizes)):
        if likeness[kept].max(initial=0) < _ALIKE:
            kept.append(shape)
    return kept


def matched(shapes: Array, noise: Array, rate: float) -> Array:
    """For each column, the weights in time that best tell it from noise of this spectrum."""
    spectrum = np.square(dct(noise, norm="ortho")).reshape(-1, noise.shape[-1]).mean(axis=0)
    waveforms, weights = Waveforms(spectrum, rate), np.zeros(len(spectrum))
    weights[waveforms.passed] = (waveforms.gains / waveforms.gains.max()) ** 2
    cosines = dct(shapes, axis=0, norm="ortho") * weights[:, None]
    return np.asarray(dct(cosines, type=3, axis=0, norm="ortho"))


def _whitened(reducer: Array, tile: Tile) -> tuple[Array, Array]:
    """Orthonormal fields (direction, dimension, voxel)."""
    fields = tile.project(reducer.T)
    fields /= np.abs(fields).max(axis=(1, 2), keepdims=True)
    return tile.voxels, orthonormal(np.ascontiguousarray(fields.transpose(1, 2, 0), np.float32))


def voxel_filters(lead_field: LeadField, reducer: Array) -> tuple[Array, list[tuple[Array, Array]]]:
    """Columns for the whitened subspace that the fields span, and the voxels' filters within it."""
    tiles = list(lead_field.map(partial(_whitened, reducer)))
    if not tiles:
        raise ValueError("The lead field is zero at every voxel. Check the head model.")
    spread = sum(own @ own.T for _, fields in tiles for own in fields)
    sizes, axes = (part[..., ::-1] for part in linalg.eigh(spread, driver="evd"))
    axes = axes[:, : np.searchsorted(np.cumsum(sizes), _SPANNED * sizes.sum()) + 1]
    return axes, [(voxels, axes.T @ fields) for voxels, fields in tiles]


class Everywhere:
    """Nothing here knows the labels, so a relabelling costs only one product."""

    def __init__(
        self, features: Array, filters: list[tuple[Array, Array]], size: int, design: Design
    ) -> None:
        """`features` are (shape, dimension, trial); each set of `filters` comes with its places."""
        self.size, self._design = size, design
        features = design.centred(features)
        scale = np.sqrt(np.square(features).mean(axis=(1, 2), keepdims=True))
        self.features = (features / np.maximum(scale, np.finfo(float).tiny)).astype(np.float32)
        self.parts = [
            (places[at : at + _PLACES_AT_ONCE], fields[:, :, at : at + _PLACES_AT_ONCE].copy())
            for places, fields in filters
            for at in range(0, len(places), _PLACES_AT_ONCE)
        ]
        self._weights = self._inverse_variances()

    @staticmethod
    def _energies(patterns: Array, fields: Array) -> Iterator[Array]:
        """Of patterns (row, shape, dimension), as (row, shape, place), a few rows at a time."""
        for at in range(0, len(patterns), _ROWS_AT_ONCE):
            rows = patterns[at : at + _ROWS_AT_ONCE]
            passed = rows.reshape(-1, rows.shape[2]) @ fields
            np.square(passed, out=passed)
            for other in passed[1:]:
                passed[0] += other
            yield passed[0].reshape(*rows.shape[:2], -1)

    def _summed(self, features: Array) -> list[Array]:
        """For each part, the energy (shape, place) of all trials."""
        patterns = np.ascontiguousarray(features.transpose(2, 0, 1))

        def total(part: tuple[Array, Array]) -> Array:
            return np.asarray(sum(one.sum(axis=0) for one in self._energies(patterns, part[1])))

        return list(run_threads(total, self.parts))

    def _inverse_variances(self) -> list[Array]:
        """Few trials tell a cell's variance poorly, so it leans on its shape's and its place's."""
        sums, tiny = self._summed(self.features), np.finfo(np.float32).tiny
        freedom = self.features.shape[2] - len(np.unique(self._design.blocks))
        by_shape = np.hstack(sums).mean(axis=1, keepdims=True) + tiny
        weights = []
        for own, (_, fields) in zip(sums, self.parts, strict=True):
            expected = by_shape * (own / by_shape).mean(axis=0) / freedom
            variance = (own + _PRIOR_TRIALS * expected) / (freedom + _PRIOR_TRIALS) / len(fields)
            weights.append((1 / (variance + tiny)).astype(np.float32))
        return weights

    def patterns(self, contrasts: Array) -> Array:
        """Shaped (row, shape, dimension)."""
        flat = self.features.reshape(-1, self.features.shape[2])
        return np.asarray(contrasts.astype("f4") @ flat.T).reshape(
            len(contrasts), *self.features.shape[:2]
        )

    def strongest(self, patterns: Array) -> Array:
        """Each place's most energy in any shape, as (row, place). Noise gives χ²."""

        def tops(number: int) -> Array:
            weights, energies = (
                self._weights[number],
                self._energies(patterns, self.parts[number][1]),
            )
            return np.concatenate([np.multiply(e, weights, out=e).max(axis=1) for e in energies])

        found = np.full((len(patterns), self.size), np.nan)
        numbers = range(len(self.parts))
        for (places, _), part in zip(self.parts, run_threads(tops, numbers), strict=True):
            found[:, places] = part
        return found

    def best_at(self, place: int, patterns: Array) -> tuple[int, Array]:
        """The shape with most energy at a place, and the field there that explains it."""
        number = next(n for n, (places, _) in enumerate(self.parts) if place in places)
        column = int(np.flatnonzero(self.parts[number][0] == place)[0])
        fields = self.parts[number][1][:, :, column]
        passed = patterns @ fields.T
        shape = int((np.square(passed).sum(axis=1) * self._weights[number][:, column]).argmax())
        return shape, passed[shape] @ fields

    def distances(self) -> Array:
        """The squared difference of the two responses over a trial's variance, in the mean shape.

        The part that the noise of the two averages adds is taken off, as each one's own trials
        show it. So it is zero on average without a difference, whatever their numbers.
        """
        design, found = self._design, np.full(self.size, np.nan)
        difference = (design.weights[0] - design.weights[1]).astype(np.float32)
        observed = self._summed((self.features @ difference)[:, :, None])
        by_chance = self._summed(design.residuals(self.features) * difference)
        for (places, _), weights, ours, chance in zip(
            self.parts, self._weights, observed, by_chance, strict=True
        ):
            found[places] = ((ours - chance) * weights).mean(axis=0)
        return found
