"""From what a slider or a drag gives, in milliseconds, to a window's setting."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.settings.state import State
from meg_nb.support.checks import Array


def edges_of(window: schema.Window | None, name: str, times: Array) -> list[float]:
    """In milliseconds, within the record's whole milliseconds."""
    first, last = float(np.floor(1000 * times[0])), float(np.ceil(1000 * times[-1]))
    start, stop = window or ((0.0, None) if name == "active" else (None, 0.0))
    edges = [first if start is None else 1000 * start, last if stop is None else 1000 * stop]
    return sorted(np.clip(edges, first, last).tolist())


def window_of(edges: Sequence[float], name: str, times: Array) -> schema.Window | None:
    """None for the usual window, so that what belongs to that comes back with it."""
    start, stop = (round(edge / 1000, 6) for edge in edges)
    return None if np.allclose(edges, edges_of(None, name, times)) else (start, stop)


def dragged_window(
    ds: xr.Dataset, state: State, name: str, edges: Sequence[float]
) -> schema.Window | None:
    """A drag is rough, so it is clipped where it runs off the record, or into the other window."""
    times = schema.values(ds, "time")
    start, stop = edges_of((round(edges[0]) / 1000, round(edges[1]) / 1000), name, times)
    active, baseline = state._windows()
    with suppress(ValueError):  # the other window is amiss, which the map says
        is_active = name == "active"
        other = (
            schema.baseline_slice(times, baseline)
            if is_active
            else schema.active_slice(times, active)
        )
        if other is not None:
            low, high = 1000 * times[other][[0, -1]]
            # The first whole millisecond that is clear of it; or the stimulus, if that is.
            after = 0.0 if is_active and baseline is None else float(np.floor(high + 1e-6) + 1)
            before = float(np.ceil(low - 1e-6) - 1)
            if (start + stop) / 2 > high:
                start = max(start, after)
            elif (start + stop) / 2 < low:
                stop = min(stop, before)
    return window_of((round(start, 6), round(stop, 6)), name, times)
