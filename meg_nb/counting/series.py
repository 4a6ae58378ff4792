"""Many counts of one recording: by every method, or through time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.counting.count import METHODS, CountOptions, count_in, count_sources, prepared_to_count
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.support.checks import check_number
from meg_nb.support.docstrings import documented
from meg_nb.support.tasks import progress_bar


def for_method(options: CountOptions, method: str) -> CountOptions:
    return replace(options, method=method, noise="auto" if method == "auto" else options.noise)


def count_table(counts: list[xr.Dataset]) -> pd.DataFrame:
    rows = {
        count.attrs["method"]: (
            int(count["n_sources"]),
            int(count["n_spiked"]),
            count.attrs.get("noise") or count.attrs["calibration"],
        )
        for count in counts
    }
    table = pd.DataFrame.from_dict(rows, "index", columns=["n_sources", "n_spiked", "noise"])
    return table.rename_axis("method")


@documented(like=count_sources, without=["method"])
def compare_counts(ds: xr.Dataset, **count_options: Any) -> pd.DataFrame:
    """Count by every method, side by side.

    Parameters
    ----------
    ds
        A recording.
    **count_options
        The options of `count_sources`, listed below.

    Returns
    -------
    pandas.DataFrame
        `n_sources`, `n_spiked` and the `noise` that was used, one row a method.
    """
    if "method" in count_options:
        raise TypeError("compare_counts uses every method. Leave method out.")
    options = CountOptions.from_keywords(count_options)
    prepared = prepared_to_count(ds, options)
    return count_table([count_in(prepared, for_method(options, method)) for method in METHODS])


@documented(like=count_sources)
def count_over_time(
    ds: xr.Dataset,
    window: float,
    step: float | None = None,
    *,
    progress: bool = True,
    **count_options: Any,
) -> xr.Dataset:
    """Count the sources in successive stretches of the active window.

    Parameters
    ----------
    ds
        A recording.
    window
        The length of a stretch, in seconds.
    step
        How far it moves each time; by default its length, which gives equal chunks.
    **count_options
        The options of `count_sources`, listed below.

    Returns
    -------
    xarray.Dataset
        `n_sources` and `n_spiked` along `time`, each stretch's centre.
    """
    options = CountOptions.from_keywords(count_options)
    return counts_in_stretches(prepared_to_count(ds, options), options, window, step, progress)


def counts_in_stretches(
    prepared: PreparedRecording,
    options: CountOptions,
    window: float,
    step: float | None,
    progress: bool,
) -> xr.Dataset:
    times = schema.values(prepared.ds, "time")
    times = times[schema.active_slice(times, options.active)]
    rate = schema.sampling_rate(times)
    length = round(
        check_number("window, in seconds,", window, 2 / rate, (len(times) + 0.4) / rate) * rate
    )
    stride, whole = length, (prepared.ds.sizes["time"] + 0.4) / rate
    if step is not None:
        stride = round(check_number("step, in seconds,", step, 1 / rate, whole) * rate)
    starts = np.arange(0, len(times) - length + 1, stride)
    edges = np.column_stack([times[starts], times[starts + length - 1]])
    counts = [
        count_in(prepared, replace(options, active=(start, stop)))
        for start, stop in progress_bar(edges, len(edges), "Counting", progress)
    ]
    attrs = {k: v for k, v in counts[0].attrs.items() if k not in ("note", "active")}
    return xr.Dataset(
        {name: ("time", [int(one[name]) for one in counts]) for name in ("n_sources", "n_spiked")},
        {"time": edges.mean(axis=1), "start": ("time", edges[:, 0]), "stop": ("time", edges[:, 1])},
        attrs | {"kind": "count_over_time", "window": length / rate, "step": stride / rate},
    )
