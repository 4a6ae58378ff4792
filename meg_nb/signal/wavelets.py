"""Morlet wavelets that suit a trial's length, and their transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from meg_nb.support import wording
from meg_nb.support.checks import Array
from meg_nb.support.memory import check_limit
from meg_nb.support.wording import worded

_FEWEST_CYCLES, _MOST_CYCLES = 2.0, 7.0
_WIDTHS_IN_BASELINE = 4
_HIGHEST, _N_FREQUENCIES = 100.0, 36
_MOST_TRIAL_LENGTHS = 10
REACH = 1.5  # standard deviations; 2% of a wavelet's energy lies beyond, on each side


@dataclass(frozen=True, eq=False)
class Wavelets:
    frequencies: Array
    cycles: Array
    rate: float

    @classmethod
    def of(
        cls,
        frequencies: ArrayLike | None,
        cycles: ArrayLike | None,
        rate: float,
        passed: tuple[float, float],
        seconds: float,
        longest: float = np.inf,
    ) -> "Wavelets":
        """By default, over the `passed` band, and short enough for a baseline of `seconds`.

        `longest` is the trial's length in seconds.
        """
        width = seconds / _WIDTHS_IN_BASELINE
        if frequencies is None:
            low = max(passed[0], 1.0, 0.75 * _FEWEST_CYCLES / (2 * np.pi * width))
            high = min(passed[1], 0.4 * rate, max(_HIGHEST, 2 * low))
            if low >= high:
                raise ValueError(
                    f"A baseline of {wording.seconds(seconds, digits=3)} is too short for any "
                    f"frequency under {high:g} Hz. "
                    + worded(
                        "Cut longer trials, or give frequencies=[...].",
                        page="Cut longer trials on the start screen.",
                    )
                )
            frequencies = np.linspace(low, high, _N_FREQUENCIES)
        at = np.atleast_1d(np.asarray(frequencies, dtype=float))
        if at.ndim != 1 or not len(at) or not ((at > 0) & (at < rate / 2)).all():
            raise ValueError(f"frequencies must be a list of values between 0 and {rate / 2:g} Hz.")
        check_limit("frequencies", len(at), "Neighbours a tenth apart differ little already.")
        if cycles is None:
            cycles = np.clip(2 * np.pi * at * width, _FEWEST_CYCLES, _MOST_CYCLES)
        counts = np.asarray(cycles, dtype=float)
        if counts.shape not in ((), at.shape) or not (np.isfinite(counts) & (counts >= 1)).all():
            raise ValueError("cycles must be a number of at least 1, or one for each frequency.")
        if (lengths := counts / at).max() > _MOST_TRIAL_LENGTHS * longest:
            raise ValueError(
                f"The wavelet at {at[lengths.argmax()]:.3g} Hz lasts "
                f"{wording.seconds(lengths.max(), digits=3)}, over {_MOST_TRIAL_LENGTHS} times "
                f"the trial's {wording.seconds(longest, digits=3)}. Use higher frequencies, fewer "
                "cycles or longer trials."
            )
        return cls(at, np.broadcast_to(counts, at.shape).copy(), rate)

    @property
    def widths(self) -> Array:
        """The envelopes' standard deviations, in seconds."""
        return np.asarray(self.cycles / (2 * np.pi * self.frequencies))

    @cached_property
    def _kernels(self) -> list[Array]:
        """Scaled so that a sinusoid's power is its mean square."""
        from mne.time_frequency import morlet

        waves = morlet(self.rate, self.frequencies, self.cycles, zero_mean=True)
        return [np.sqrt(2) * wave / np.abs(wave).sum() for wave in waves]

    def transform(self, courses: Array, number: int) -> Array:
        """Along the last axis, at one frequency.

        The ends are mirrored: zeros would lower the baseline's power, and all would seem to rise.
        """
        from scipy.signal import fftconvolve

        kernel = self._kernels[number].astype(np.result_type(courses, np.complex64))
        widths = [(0, 0)] * (courses.ndim - 1) + [(len(kernel) // 2,) * 2]
        padded = np.pad(courses, widths, "symmetric")
        return np.asarray(fftconvolve(padded, kernel[(None,) * (courses.ndim - 1)], "valid", -1))
