"""The shapes in time that a response is looked for in, under the noise's spectrum."""

from functools import cached_property

import numpy as np
from scipy.fft import dct

from meg_nb.support.checks import Array

_NARROWEST, _WIDENING = 0.006, 1.7  # seconds, and the step from one width to the next
_STEP = 1.3  # between neighbours, in widths
_MOST_PLACES = 70  # for the narrowest atoms, so that a long window costs no more
# Slow noise has louder patterns than quick noise, so each range of widths has its own threshold.
_WIDEST = {"brief": 0.02, "lasting": 0.06, "slow": np.inf}
_BY_CHANCE = 2.5  # a band of the baseline is often this much louder than expected
_STOP_BAND = 0.1  # of the typical noise power; below it a filter has been at work


def atoms(length: int, rate: float) -> tuple[Array, Array]:
    """Gaussian bumps and Gabor waves (time, atom), up to half the window wide; and their widths."""
    width = max(_NARROWEST * rate, length / _MOST_PLACES, 1.0)
    columns: list[Array] = []
    widths: list[float] = []
    while not columns or width <= length / 2:
        centres = np.linspace(0, length - 1, round((length - 1) / width / _STEP) + 1)
        since = (np.arange(length)[:, None] - centres) / width
        bump = np.exp(-(since**2) / 2)
        columns += [bump, bump * np.cos(2 * since), bump * np.sin(2 * since)]
        widths += [width / rate] * 3 * len(centres)
        width *= _WIDENING
    return np.hstack(columns), np.array(widths)


def _without_tail(columns: Array) -> Array:
    """Wide atoms have only low frequencies, so their last rows are all but zero."""
    tails = np.cumsum(columns[::-1] ** 2, axis=0).max(axis=1)
    return np.ascontiguousarray(columns[: max((tails > 1e-3).sum(), 1)], np.float32)


def _discount(loudness: Array) -> Array:
    return np.asarray(np.maximum(loudness * (1 / _BY_CHANCE), 1))


def _in_pairs(squares: Array) -> Array:
    """Two neighbouring cosines hold most of a sinusoid, whatever its phase."""
    return squares[1:] + squares[:-1] if len(squares) > 1 else squares


class Waveforms:
    """Takes time courses to their cosine coefficients in the pass band, each of unit noise."""

    def __init__(self, spectrum: Array, rate: float, baseline_length: int = 0) -> None:
        self.length, self.rate, self.baseline_length = len(spectrum), rate, baseline_length
        width = np.sqrt(spectrum).sum() ** 2 / spectrum.sum()
        typical = np.sort(spectrum)[-1 - int(width / 2)]
        self.passed = np.flatnonzero(spectrum > _STOP_BAND * typical)
        self.gains = (spectrum[self.passed] ** -0.5).astype(np.float32)

    def whiten(self, cosines: Array) -> Array:
        """Along the last axis."""
        return np.asarray(cosines[..., self.passed] * self.gains)

    @cached_property
    def _atoms(self) -> dict[str, Array]:
        """Matched filters (coefficient, atom) of unit length, for the atoms that the band holds."""
        shapes, widths = atoms(self.length, self.rate)
        cosines = dct(shapes.T.astype(np.float32), norm="ortho")
        held = (cosines[:, self.passed] ** 2).sum(axis=1) / (cosines**2).sum(axis=1)
        matched = self.whiten(cosines)
        matched /= np.linalg.norm(matched, axis=1, keepdims=True) + 1e-30
        classes = np.where(held >= 0.5, np.searchsorted(list(_WIDEST.values()), widths), -1)
        by_kind = {kind: matched[classes == number] for number, kind in enumerate(_WIDEST)}
        return {kind: _without_tail(rows.T) for kind, rows in by_kind.items() if len(rows)}

    @cached_property
    def _baseline_bands(self) -> tuple[Array, dict[str, Array]]:
        """The baseline's cosines that matter, and weights (cosine, shape) for each shape's band."""
        nearest = np.clip(self.passed * self.baseline_length / self.length, 1, None)
        cosines = np.arange(1, min(int(nearest[-1]) + 3, self.baseline_length))
        near = np.exp(-((cosines[:, None] - nearest) ** 2) / 2)
        near = (near / near.sum(axis=0) * self.gains**2).astype(np.float32)
        return cosines, {kind: near[:, : len(a)] @ a**2 for kind, a in self._atoms.items()} | {
            "rhythmic": near
        }

    def of_baseline(self, cosines: Array) -> Array:
        return cosines[..., self._baseline_bands[0]]

    def matched(self, series: Array) -> dict[str, Array]:
        """For each kind of atom, the coefficients (row, shape) of a series (row, cosine)."""
        return {kind: series[:, : len(atoms)] @ atoms for kind, atoms in self._atoms.items()}

    def energies(
        self, courses: Array, baseline: Array | None = None, matched: dict[str, Array] | None = None
    ) -> dict[str, Array]:
        """For each kind of phase-locked response, each shape's energy (shape, place).

        `courses` are (direction, cosine, place), and the directions' energies add up. Each counts
        for less in a band where its `baseline` is loud too. If the atoms' coefficients are known,
        give them as `matched` (direction, shape, place), which is overwritten.
        """
        squares = np.square(courses)
        sustained = squares.sum(axis=(0, 1))[None]
        loudness = None if baseline is None else np.square(baseline) * (1 / _BY_CHANCE)

        def total(kind: str, parts: Array) -> Array:
            if loudness is not None:
                discount = self._baseline_bands[1][kind].T @ loudness
                parts /= discount.clip(1, np.inf, out=discount)
            for part in parts[1:]:
                parts[0] += part
            return np.asarray(parts[0])

        found = {}
        for kind, shapes in self._atoms.items():
            parts = shapes.T @ courses[:, : len(shapes)] if matched is None else matched[kind]
            found[kind] = total(kind, np.square(parts, out=parts))
        return found | {"rhythmic": _in_pairs(total("rhythmic", squares)), "sustained": sustained}

    def pattern_energies(self, series: Array, baseline: Array | None) -> dict[str, Array]:
        """Each shape's energy over all rows, discounted by the baseline along its own pattern."""
        found = {}
        for kind, patterns in (self.matched(series) | {"rhythmic": series}).items():
            found[kind] = energy = (patterns**2).sum(axis=0)
            if baseline is not None:
                along = (baseline.T @ patterns) ** 2 / np.maximum(energy, 1e-20)
                discount = _discount((along * self._baseline_bands[1][kind]).sum(axis=0))
                energy -= np.maximum(energy - len(series), 0) * (1 - 1 / discount)
        return found | {"rhythmic": _in_pairs(found["rhythmic"])}

    def _padded(self, columns: Array) -> Array:
        return np.pad(columns, [(0, len(self.passed) - len(columns)), (0, 0)])

    def columns(self, kind: str, shape: int) -> Array:
        """Orthonormal columns for the time courses whose energy `energies` gives there."""
        size = len(self.passed)
        if kind in self._atoms:
            return self._padded(self._atoms[kind][:, [shape]])
        return np.eye(size, min(size, 2), -shape) if kind == "rhythmic" else np.eye(size)

    @cached_property
    def _dictionary(self) -> Array:
        cosines = np.eye(len(self.passed), dtype=np.float32)
        return np.hstack([*map(self._padded, self._atoms.values()), cosines])

    def denoised(self, course: Array) -> Array:
        """What stands out in a time course of unit noise, by matching pursuit."""
        size = len(course)
        dictionary = self._dictionary
        chosen: list[int] = []
        rest = course
        while len(chosen) < min(size, 8):
            energies = (rest.astype(np.float32) @ dictionary) ** 2
            if chosen and energies.max() < 2 * np.log(len(energies)):
                break
            chosen.append(int(energies.argmax()))
            shapes = dictionary[:, chosen].astype(float)
            rest = course - shapes @ np.linalg.lstsq(shapes, course)[0]
        # Of the rest, keep the share that is not noise.
        energy = max(float(rest @ rest), 1e-300)
        return np.asarray(course - rest * min((size + 2 * np.sqrt(2 * size)) / energy, 1))
