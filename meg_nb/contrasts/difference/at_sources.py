"""The time courses of the sources that the conditions share, compared."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.ndimage import gaussian_filter1d

from meg_nb.contrasts.difference.design import Design
from meg_nb.contrasts.difference.everywhere import matched
from meg_nb.support.checks import Array

_SMOOTHING = 0.015  # of the window's length, for the test at each time
_PEAK_SMOOTHING = 0.006  # and for a peak, which it must not flatten
_ONE_PEAK = 0.1  # of the window's length: two conditions' peaks this near are the same peak
_CLEAR = 3.0  # standard errors, from which a peak has a latency
_SIZE_ERROR = 0.2  # how far a sphere and a fitted depth misjudge a lifelike moment, as a share
_RESAMPLES = 300
COVERAGE = 0.95


def _unit_noise(features: Array, design: Design) -> Array:
    """Along the last axis, the trials, so that any contrast of unit length gives a z score."""
    centred = design.centred(features)
    freedom = centred.shape[-1] - len(np.unique(design.blocks))
    sizes = np.linalg.norm(centred, axis=-1, keepdims=True) / np.sqrt(freedom)
    return np.asarray(centred / np.maximum(sizes, np.finfo(float).tiny))


@dataclass(frozen=True, eq=False)
class SourceFeatures:
    """What is tested of each trial. The labels do not enter."""

    of_waveform: Array  # (source, 2, trial): along the common waveform, and along its slope
    of_time: Array  # (source, time, trial)

    @classmethod
    def of(cls, courses: Array, design: Design, rate: float) -> "SourceFeatures":
        """`courses` are the active window's, as (source, time, trial)."""
        length, of_waveform = courses.shape[1], np.empty((len(courses), 2, courses.shape[2]))
        for own, features in zip(courses, of_waveform, strict=True):
            common = gaussian_filter1d(own.mean(axis=1), _PEAK_SMOOTHING * length)
            # A change of size looks like the waveform, and a small delay like its slope.
            shapes = np.column_stack([common, np.gradient(common)])
            features[:] = matched(shapes, design.centred(own).T, rate).T @ own
        smooth = gaussian_filter1d(courses, _SMOOTHING * length, axis=1)
        return cls(_unit_noise(of_waveform, design), _unit_noise(smooth, design))

    def energies(self, contrasts: Array) -> list[Array]:
        """Of both kinds, each as (row, cell)."""
        parts = (self.of_waveform, self.of_time)
        return [np.square(contrasts @ part.reshape(-1, part.shape[2]).T) for part in parts]


def _critical(design: Design) -> float:
    return float(special.stdtrit(max(min(design.counts) - 1, 1), (1 + COVERAGE) / 2))


def responses(courses: Array, design: Design) -> tuple[Array, Array]:
    """Both responses (condition, source, time), and the half widths of their intervals."""
    errors = np.sqrt(np.square(design.residuals(courses)) @ np.square(design.weights).T)
    return np.moveaxis(courses @ design.weights.T, 2, 0), np.moveaxis(errors, 2, 0) * _critical(
        design
    )


def _tops(curves: Array, near: slice) -> tuple[Array, Array]:
    """Each row's highest value within `near`, and its place between the samples."""
    at = near.start + curves[:, near].argmax(axis=1)
    rows, inner = np.arange(len(curves)), np.clip(at, 1, curves.shape[1] - 2)
    before, here, after = (curves[rows, inner + step] for step in (-1, 0, 1))
    shift = (before - after) / np.minimum(2 * (before - 2 * here + after), -np.finfo(float).tiny)
    return curves[rows, at], at + np.clip(shift, -0.5, 0.5)


def _main_peak(curves: Array, noise: Array) -> tuple[float, Array, Array]:
    """Of (condition, time): its sign, and its heights and places, then those with each `noise`."""
    typical = np.sqrt(np.square(noise).mean(axis=(0, 2)))[:, None] + np.finfo(float).tiny
    # The conditions count for as much as they can be trusted.
    middle = int(np.square(curves / typical).sum(axis=0).argmax())
    reach = max(round(_ONE_PEAK * curves.shape[1]), 1)
    near = slice(max(middle - reach, 0), middle + reach + 1)
    amplitudes, samples = np.empty((2, len(curves), 1 + len(noise)))
    for side, curve in enumerate(curves):
        drawn = np.vstack([curve, curve + noise[:, side]])
        closeness = np.exp(-(((np.arange(len(curve)) - middle) / (2 * reach)) ** 2))
        top = near.start + (np.abs(curve) * closeness)[near].argmax()
        if abs(curve[top]) < _CLEAR * typical[side, 0]:
            amplitudes[side], samples[side] = drawn[:, middle], np.nan
            continue
        heights, samples[side] = _tops(np.sign(curve[top]) * drawn, near)
        amplitudes[side] = np.sign(curve[top]) * heights
    sign = float(np.sign(amplitudes[np.abs(amplitudes[:, 0]).argmax(), 0])) or 1.0
    return sign, sign * amplitudes, samples


def condition_peaks(course: Array, conditions: list[Array], quiet: Array) -> Array:
    """As in `Peak`, for any number of sets of trials: amplitudes, samples and the window's means.

    `course` is (time, trial). Where a condition is one average, its noise is that of `quiet`.
    """
    rng, width = np.random.default_rng(0), _PEAK_SMOOTHING * len(course)
    smooth, curves, noise = gaussian_filter1d(course, width, axis=0), [], []
    for own in conditions:
        curves.append(smooth[:, own].mean(axis=1))
        residuals = smooth[:, own].T - curves[-1]
        if len(own) == 1:
            residuals += quiet[:, own].std()
        signs = rng.choice([-1.0, 1.0], (_RESAMPLES, len(own)))
        noise.append(signs @ residuals / np.sqrt(max(len(own) * (len(own) - 1), 1)))
    sign, amplitudes, samples = _main_peak(np.array(curves), np.stack(noise, axis=1))
    return np.array([amplitudes[:, 0], samples[:, 0], sign * np.mean(curves, axis=1)])


@dataclass(frozen=True, eq=False)
class Peak:
    """A source's main peak in both conditions, with half the differences' intervals."""

    sign: float  # that makes the larger amplitude positive
    amplitudes: Array
    samples: Array  # NaN where a condition has no clear peak
    amplitude_error: float
    sample_error: float

    @classmethod
    def of(cls, course: Array, design: Design, rng: np.random.Generator) -> "Peak":
        """From (time, trial). The errors come from giving the trials' residuals random signs."""
        smooth = gaussian_filter1d(course, _PEAK_SMOOTHING * len(course), axis=0)
        curves, residuals = design.weights @ smooth.T, design.residuals(smooth)
        signs = rng.choice([-1.0, 1.0], (_RESAMPLES, 1, course.shape[1]))
        noise = (signs * design.weights) @ residuals.T
        sign, amplitudes, samples = _main_peak(curves, noise)
        sizes, delays = amplitudes[0] - amplitudes[1], samples[0] - samples[1]
        error = np.hypot(sizes[1:].std(), _SIZE_ERROR * sizes[0])
        return cls(
            sign,
            amplitudes[:, 0],
            samples[:, 0],
            _critical(design) * error,
            _critical(design) * delays[1:].std(),
        )
