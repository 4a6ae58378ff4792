"""Draws for data without a baseline, from its noise_cov or from independent sensors."""

import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter

from meg_nb import schema
from meg_nb.covariance.learned import expected_noise, split_variance
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.covariance.whitener import given_whitener
from meg_nb.detection.null import LONGEST_SERIES, NullComparison, WhitenedData, whitened
from meg_nb.detection.waveforms import Waveforms
from meg_nb.support.checks import Array

_LINE_WIDTH = 11  # frequencies; a narrower peak is a rhythm, not the noise's colour


def _wishart(size: int, freedom: float, rng: np.random.Generator) -> Array:
    """The covariance of `freedom` white samples, by Bartlett's factor where that is smaller."""
    if freedom <= size:
        root = rng.standard_normal((size, max(round(freedom), 1)))
        return np.asarray(root @ root.T / root.shape[1])
    root = np.tril(rng.standard_normal((size, size)), -1)
    np.fill_diagonal(root, np.sqrt(rng.chisquare(freedom - np.arange(size))))
    return np.asarray(root @ root.T / freedom)


def _inverse_root(covariance: Array) -> Array:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance)))


class SensorNull:
    """Once space and time are whitened, independent signs make plain white noise.

    Without a noise_cov nothing tells correlated noise from a source, so such noise counts too.
    """

    power_of_noise = 1.0

    def __init__(
        self, selection: Selection, active: Segment, shared: Array | None, seed: int
    ) -> None:
        self._active, self._seed = active, seed
        self._rate, self._behind = schema.sampling_rate(active.times), None
        if selection.noise_cov is None:
            self.name, whitener = (
                "surrogates",
                expected_noise(selection, active, None, shared).whitener,
            )
        else:
            self.name, whitener = "noise_cov", given_whitener(selection)
            self._behind = selection.noise_samples
        self.reducer = whitener.reducer
        self._refits = selection.noise_cov is None and shared is None
        self._first = self._cosines(next(active.demeaned_blocks())[0])
        self.power_samples = active.independent_count(self.reducer)

    def _cosines(self, block: Array) -> Array:
        """As (dimension, trial, frequency)."""
        return np.asarray(
            dct(np.tensordot(self.reducer, block, 1).transpose(0, 2, 1), norm="ortho")
        )

    def _own_noise(self, patterns: Array) -> Array | None:
        """Whitens by the sensors' own variances, which show only as the sources are taken out."""
        if not (self._refits and patterns.shape[1]):
            return None
        covariance = self._active.covariance
        fields = np.linalg.lstsq(self.reducer * np.diag(covariance) ** 0.5, patterns)[0]
        fields = np.linalg.qr(fields)[0] * np.diag(covariance)[:, None] ** 0.5
        own = split_variance(covariance, fields @ fields.T)[0]
        return _inverse_root((self.reducer * own) @ self.reducer.T)

    def _flattened_covariance(self, spectrum: Array) -> tuple[Array, int]:
        """With every frequency's noise made equal, so that drift cannot hide a rhythm."""
        total, count = np.zeros((len(self.reducer),) * 2), 0
        for block, length in self._active.demeaned_blocks():
            steps = np.arange(length) * len(spectrum) / length
            own = np.interp(steps, np.arange(len(spectrum)), spectrum) * (steps > 0)
            if own.any():
                flat = Waveforms(own, self._rate).whiten(self._cosines(block))
                flat = flat.reshape(len(flat), -1)
                total, count = total + flat @ flat.T, count + flat.shape[1]
        return total / count, count

    def given(self, patterns: Array) -> NullComparison:
        size, transform, first = len(self.reducer), self._own_noise(patterns), self._first
        first = first if transform is None else np.tensordot(transform, first, 1)
        basis = np.linalg.qr(patterns if transform is None else transform @ patterns)[0]
        left = first - np.tensordot(basis, np.tensordot(basis.T, first, 1), 1)
        spectrum = median_filter(
            (left[..., 1:] ** 2).mean(axis=(0, 1)), _LINE_WIDTH, mode="nearest"
        )
        waveforms = Waveforms(spectrum := np.r_[0, spectrum], self._rate)
        series = power = None
        if self._active.count == first.shape[2] <= LONGEST_SERIES:
            series = waveforms.whiten(first[:, 0])
        else:
            power, freedom = self._flattened_covariance(spectrum)
            power = power if transform is None else transform @ power @ transform.T
        observed = whitened(series, power, waveforms, transform).without(patterns)

        def draw(number: int) -> WhitenedData:
            rng, error = np.random.default_rng([self._seed, number]), np.eye(size)
            if self._behind is not None and self._behind > size + 1:  # noise_cov was estimated
                error = _inverse_root(_wishart(size, self._behind, rng))
            drawn = error if transform is None else error @ transform
            if series is None:
                view = whitened(
                    None, error @ _wishart(size, freedom, rng) @ error.T, waveforms, drawn
                )
            else:
                view = whitened(error @ rng.standard_normal(series.shape), None, waveforms, drawn)
            return view.without(patterns).at_unit_noise()

        return NullComparison(observed.at_unit_noise(), draw)
