"""Windows that slide along a trial."""

from dataclasses import dataclass

import numpy as np

from meg_nb import schema
from meg_nb.covariance.segment import unbroken_runs
from meg_nb.support.checks import Array, check_number
from meg_nb.support.wording import worded

_STEPS_IN_A_WINDOW = 5
_MOST_FRAMES = 1000  # unless the user sets the step


@dataclass(frozen=True, eq=False)
class SlidingWindows:
    starts: Array
    length: int
    times: Array  # of their centres
    rate: float
    stride: int

    @classmethod
    def of(cls, times: Array, window: float, step: float | None) -> "SlidingWindows":
        """`window` and `step` are in seconds. No window crosses a gap in the record."""
        rate, runs = schema.sampling_rate(times), unbroken_runs(times, slice(None))
        longest = max(run.stop - run.start for run in runs)
        seconds = check_number(
            worded("window, in seconds,", page="Moment (ms)"),
            window,
            0.5 / rate,
            (longest + 0.4) / rate,
        )
        length = max(round(seconds * rate), 1)
        stride = max(length // _STEPS_IN_A_WINDOW, 1)
        if step is not None:
            whole = times[-1] - times[0] + 1.4 / rate
            stride = max(
                round(check_number("step, in seconds,", step, 0.5 / rate, whole) * rate), 1
            )
        elif length > 1:
            stride = min(max(stride, len(times) // _MOST_FRAMES), length)
        starts = np.concatenate([np.arange(r.start, r.stop - length + 1, stride) for r in runs])
        return cls(starts, length, (times[starts] + times[starts + length - 1]) / 2, rate, stride)

    @property
    def attrs(self) -> dict[str, float]:
        return {"window": self.length / self.rate, "step": self.stride / self.rate}

    def means(self, values: Array, lag: int = 0) -> Array:
        """Of (row, time) in each window; of lagged products, those that lie wholly within it."""
        if self.length == 1:
            return np.asarray(values[:, self.starts])
        sums = np.pad(np.cumsum(values, axis=1, dtype=float), [(0, 0), (1, 0)])
        within = sums[:, self.starts + self.length - lag] - sums[:, self.starts]
        return np.asarray(within / self.length)
