"""The null of a recording without a baseline: whitened sensors share nothing.

Each draw is independent noise with the spectrum of what the sources leave. Without a noise
covariance nothing tells correlated noise from a source, so such noise is counted too.
"""

import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter

from meg_nb.counting.calibration import Candidate
from meg_nb.counting.lanczos import top_eigenvalue
from meg_nb.counting.whitening import Windows, cosine_power
from meg_nb.covariance.noise import Whitener, scaling_whitener
from meg_nb.covariance.rank import descending_eigh
from meg_nb.support.checks import Array

_FACTOR_STEPS = 4  # for each component, each starting from the last
_LINE_WIDTH = 11  # frequencies; a narrower peak is a rhythm, not the noise's colour


def _wishart(size: int, freedom: float, rng: np.random.Generator) -> Array:
    """The covariance of `freedom` white samples, by Bartlett's factor where that is smaller."""
    if freedom <= size:
        root = rng.standard_normal((size, max(round(freedom), 1)))
        return np.asarray(root @ root.T / root.shape[1])
    root = np.tril(rng.standard_normal((size, size)), -1)
    np.fill_diagonal(root, np.sqrt(rng.chisquare(freedom - np.arange(size))))
    return np.asarray(root @ root.T / freedom)


class SurrogateNull:
    """With no whitener, each sensor's own noise variance is fitted by factor analysis."""

    looks = 1

    def __init__(self, windows: Windows, whitener: Whitener | None, seed: int) -> None:
        self._windows, self._known = windows, whitener
        self._rng = np.random.default_rng(seed)
        self._own = np.diag(windows.active.covariance).copy()
        self._found = 0
        self._rows = self._decompose(windows.active.covariance)[1]

    def _decompose(self, covariance: Array) -> tuple[Array, Array]:
        """The whitened eigenvalues, and their components as filters on the sensors."""
        whitener = self._known or scaling_whitener("factors", self._windows.record, self._own**-0.5)
        eigenvalues, vectors = descending_eigh(whitener.reducer @ covariance @ whitener.reducer.T)
        eigenvalues = np.maximum(eigenvalues[: whitener.rank], 1e-12 * eigenvalues[0])
        return eigenvalues, vectors[:, : whitener.rank].T @ whitener.reducer

    def _noise_spectrum(self) -> tuple[Array, Array]:
        frequencies, power = cosine_power(self._windows.active, self._rows)
        sources, repeats = power[: self._found], self._windows.freedom / len(frequencies)
        # A narrow-band source takes the noise at its frequencies with it, which leaves holes.
        taken = (sources / sources.sum(axis=1, keepdims=True)).sum(axis=0) / repeats
        whole = taken < max(0.5, taken.min() + 1e-9)
        left = power[self._found :].sum(axis=0)[whole] / np.maximum(1 - taken[whole], 0.5)
        smooth = median_filter(left, _LINE_WIDTH, mode="nearest")
        return frequencies, np.interp(frequencies, frequencies[whole], smooth)

    def _flattened_covariance(self) -> tuple[Array, Array]:
        """With the loudest frequencies turned down, so that drift cannot hide a rhythm."""
        frequencies, spectrum = self._noise_spectrum()
        passed = spectrum[spectrum >= 0.01 * np.quantile(spectrum, 0.97)]
        gains = np.minimum(1, np.median(passed) / np.maximum(spectrum, np.finfo(float).tiny))
        active, covariance = self._windows.active, np.zeros((len(self._own),) * 2)
        for block, length in active.blocks():
            steps = np.arange(length) / length * (frequencies[-1] + frequencies[0])
            weights = np.sqrt(np.interp(steps, frequencies, gains))[:, None]
            flat = (dct(block, axis=1, norm="ortho") * weights).reshape(len(block), -1)
            covariance += flat @ flat.T / active.count
        return covariance, gains

    def candidate(self, look: int) -> Candidate:
        found, (covariance, gains) = self._found, self._flattened_covariance()
        for _ in range(_FACTOR_STEPS if self._known is None else 0):
            scale = np.sqrt(self._own)
            values, vectors = descending_eigh(covariance / np.outer(scale, scale))
            left = vectors[:, found:] ** 2 @ np.maximum(values[found:], 1e-12 * values[0])
            self._own *= left / np.maximum(1 - (vectors[:, :found] ** 2).sum(axis=1), 0.1)
        eigenvalues, self._rows = self._decompose(covariance)
        self._size = len(eigenvalues) - found
        power = np.sort(self._noise_spectrum()[1] * gains)[::-1]
        repeats = self._windows.freedom / len(power)
        self._set_weights(power / power.sum() / repeats, repeats)
        return Candidate(eigenvalues[found:] / eigenvalues[found:].mean(), self._rows[found])

    def _set_weights(self, weights: Array, repeats: float) -> None:
        """The strongest frequencies are drawn one by one; the rest as one matched Wishart."""
        single = min(int(2 * self._size / repeats), len(weights))
        self._strong = np.sqrt(
            np.repeat(weights[:single], round(repeats)) * repeats / round(repeats)
        )
        rest = weights[single:]
        self._rest_power = rest.sum() * repeats
        self._rest_freedom = repeats * rest.sum() ** 2 / max((rest**2).sum(), np.finfo(float).tiny)

    def accept(self) -> None:
        self._found += 1

    def draw(self, number: int, look: int) -> float:
        strong = self._rng.standard_normal((self._size, len(self._strong))) * self._strong
        noise = strong @ strong.T + self._rest_power * _wishart(
            self._size, self._rest_freedom, self._rng
        )
        behind = self._windows.noise_samples
        if self._known is None:
            noise /= np.sqrt(np.outer(np.diag(noise), np.diag(noise)))
        elif behind is not None and behind > self._size + 1:  # the whitener was estimated too
            root = np.linalg.inv(np.linalg.cholesky(_wishart(self._size, behind, self._rng)))
            noise = root @ noise @ root.T
        return top_eigenvalue(noise) * self._size / float(np.trace(noise))
