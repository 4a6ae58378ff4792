"""Yao et al.'s whitening transform, under each way of estimating the noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.fft import dct

from meg_nb import schema
from meg_nb.counting.spikes import first_gap
from meg_nb.covariance.noise import papers_whitener
from meg_nb.covariance.rank import descending_eigh
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection
from meg_nb.covariance.whitener import Whitener, full_whitener, scaling_whitener
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded


@dataclass(frozen=True, eq=False)
class Windows:
    selection: Selection
    active: Segment
    baseline: Segment | None
    attrs: dict[str, Any]  # the dataset's

    @property
    def freedom(self) -> int:
        """Samples left once each trial's mean is removed."""
        return self.active.count - len(self.active.trials)

    def need(self, source: str) -> None:
        if source == "baseline" and self.baseline is None:
            raise ValueError(
                "There is no baseline: the record has no time before a stimulus. "
                + worded(
                    "Give baseline=(start, stop) and active=(start, stop), or leave the "
                    "choice to 'auto'.",
                    page="Set Baseline (ms) in the Data tab, or Noise estimator to Automatic.",
                )
            )
        if source == "noise_cov" and self.selection.noise_cov is None:
            raise ValueError(
                worded(
                    "There is no noise_cov. Load with noise_cov=... (a covariance or an "
                    "empty-room record), or leave the choice to 'auto'.",
                    page="There is no noise covariance. Choose one on the start screen, or set "
                    "Noise estimator to Automatic.",
                )
            )


def cosine_power(segment: Segment, rows: Array | None = None) -> tuple[Array, Array]:
    """Frequencies, and each (filtered) sensor's power there, from the first block."""
    block, _ = next(segment.demeaned_blocks())
    block = block if rows is None else np.tensordot(rows, block, 1)
    power = (dct(block, axis=1, norm="ortho")[:, 1:] ** 2).mean(axis=2)
    step = schema.sampling_rate(segment.times) / (2 * block.shape[1])
    return step * np.arange(1, block.shape[1]), power


def _fourier_variances(windows: Windows) -> Array:
    """Each sensor's mean power at the quieter three quarters of the pass band."""
    frequencies, power = cosine_power(windows.active)
    low, high = windows.attrs.get("highpass", 0), windows.attrs.get("lowpass", np.inf)
    passed = (frequencies >= low) & (frequencies <= high)
    if passed.sum() >= 4:
        power = power[:, passed]
    share = power.shape[1] / len(frequencies)
    floor = 1e-16 * np.diag(windows.active.covariance)
    profile = (power / (np.median(power, axis=1) + floor)[:, None]).mean(axis=0)
    return np.asarray(share * power[:, profile <= np.quantile(profile, 0.75)].mean(axis=1) + floor)


def _fourier(windows: Windows) -> Whitener:
    return scaling_whitener("fourier", windows.selection, _fourier_variances(windows) ** -0.5)


def _residual(windows: Windows) -> Whitener:
    """The variance that regression on all other sensors leaves: 1 / diag(C⁻¹), within the rank."""
    selection = windows.selection
    scale = np.diag(windows.active.covariance) ** -0.5
    standard = scaling_whitener("residual", selection, scale)
    correlation = standard.restrict(standard.apply_twice(windows.active.covariance))
    eigenvalues, vectors = descending_eigh(correlation)
    vectors = vectors if standard.basis is None else standard.basis @ vectors
    ratio = selection.rank / windows.active.independent_count(standard.matrix)
    enough = windows.freedom > 2 * selection.rank and eigenvalues[-1] > 1e-3 * np.median(
        eigenvalues
    )
    # With too few samples the regression is exact, and needs a ridge.
    loaded = np.maximum(eigenvalues, 0) + (1e-12 if enough else ratio)
    left = (vectors**2).sum(axis=1) / (vectors**2 / loaded).sum(axis=1)
    left /= 1 - selection.rank / windows.freedom if enough else 1
    return scaling_whitener("residual", selection, scale / np.sqrt(left))


def _threshold(windows: Windows) -> Whitener:
    """A hard-thresholded covariance of the baseline, or of what the leading components leave."""
    segment = windows.baseline or windows.active
    noise = segment.covariance
    if windows.baseline is None:
        scale = np.sqrt(_fourier_variances(windows))
        eigenvalues, vectors = descending_eigh(noise / np.outer(scale, scale))
        spectrum = eigenvalues[: min(windows.selection.rank, windows.freedom)]
        leading = first_gap(spectrum, windows.selection.rank, windows.freedom)
        eigenvalues = np.maximum(eigenvalues, 1e-12 * eigenvalues[0])
        eigenvalues[:leading] = eigenvalues[leading:].mean()
        noise = (vectors * eigenvalues) @ vectors.T * np.outer(scale, scale)
    scale = np.sqrt(np.diag(noise))
    correlation = noise / np.outer(scale, scale)
    independent = segment.independent_count(np.diag(1 / scale))
    limit = 2 * np.sqrt(np.log(len(noise)) / (independent if windows.baseline else segment.count))
    eigenvalues, vectors = descending_eigh(correlation * (np.abs(correlation) >= min(limit, 0.999)))
    # Thresholding can leave eigenvalues near or below zero, which whitening would blow up.
    floor = max(-eigenvalues[-1], min(limit, 1.0) / 2)
    positive = (vectors * np.maximum(eigenvalues, floor)) @ vectors.T * np.outer(scale, scale)
    return replace(full_whitener(windows.selection, positive), model="threshold")


def _baseline(windows: Windows) -> Whitener:
    windows.need("baseline")
    selection = replace(windows.selection, noise_cov=None)
    return replace(papers_whitener(selection, "auto", windows.baseline), model="baseline")


def _noise_cov(windows: Windows) -> Whitener:
    windows.need("noise_cov")
    return replace(papers_whitener(windows.selection, "full", None), model="noise_cov")


def _none(windows: Windows) -> Whitener:
    return scaling_whitener("none", windows.selection, windows.selection.scale)


def _automatic(windows: Windows) -> Whitener:
    if windows.selection.noise_cov is not None:
        return _noise_cov(windows)
    return _fourier(windows) if windows.baseline is None else _baseline(windows)


NOISE_ESTIMATORS: dict[str, tuple[str, Callable[[Windows], Whitener]]] = {
    "auto": ("Automatic", _automatic),
    "fourier": ("Fourier", _fourier),
    "residual": ("Residual", _residual),
    "threshold": ("Threshold", _threshold),
    "baseline": ("Baseline", _baseline),
    "noise_cov": ("Noise covariance", _noise_cov),
    "none": ("None", _none),
}
