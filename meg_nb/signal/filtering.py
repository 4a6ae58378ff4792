"""Band filtering."""

from typing import cast

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.segment import unbroken_runs
from meg_nb.signal.bands import Band as Band
from meg_nb.signal.bands import check_band as check_band
from meg_nb.support.checks import Array
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded

_ORDER = 8
_LOWEST = 1e-8  # of the sampling rate; below it, rounding ruins the filter


def settling_time(band: Band) -> float:
    """Seconds after which the filter has all but forgotten an edge."""
    low, high = band
    widths = [edge for edge in band if edge] + ([high - low] if low and high else [])
    return 6 / min(widths) if widths else 0.0


def filter_array(data: Array, rate: float, band: Band, axis: int = 1) -> Array:
    """A Butterworth filter, run forwards and backwards so that nothing is delayed."""
    if not any(band):
        return data
    if (lowest := min(edge for edge in band if edge)) < _LOWEST * rate:
        raise ValueError(
            f"No filter has an edge at {lowest:g} Hz, at a rate of {rate:g} Hz. Use "
            f"{_LOWEST * rate:.2g} Hz or more, or leave that side open."
        )
    from scipy import signal  # which takes most of a second

    stages = [
        signal.butter(_ORDER, edge, kind, fs=rate, output="sos")
        for edge, kind in zip(band, ("highpass", "lowpass"), strict=True)
        if edge
    ]
    padding = min(data.shape[axis] - 1, int(settling_time(band) * rate))
    # Odd padding, the default, would pin each end to one unfiltered sample.
    return np.asarray(
        signal.sosfiltfilt(np.vstack(stages), data, axis=axis, padtype="even", padlen=padding)
    )


def band_attrs(attrs: dict[str, object], band: Band) -> dict[str, float]:
    """The pass band that remains when `band` follows the filters recorded in `attrs`."""
    narrowed = {}
    for name, edge, narrower in zip(("highpass", "lowpass"), band, (max, min), strict=True):
        earlier = attrs.get(name)
        if edge:
            narrowed[name] = narrower(edge, earlier) if isinstance(earlier, float) else edge
    return narrowed


def band_filter(
    ds: xr.Dataset,
    low: float | Band | str | None = None,
    high: float | None = None,
    *,
    band: Band | str | None = None,
) -> xr.Dataset:
    """Keep the frequencies of a band.

    Each trial passes through an eighth-order Butterworth filter in both directions. The ends
    of a short trial are distorted, so prefer `load(..., band=...)`, which filters before it
    cuts trials. `noise_cov` is kept as it is: its spatial pattern then stands for the band's.

    Parameters
    ----------
    ds
        A recording.
    band
        (low, high) in Hz, where None leaves that side open; or a name such as "alpha". It may
        come second, unnamed.
    low, high
        The same edges, one by one.

    Returns
    -------
    xarray.Dataset
        A copy with `data`, `reference` and `between` filtered, and the band in its attrs.
    """
    ds = schema.validate(ds)
    times = schema.values(ds, "time")
    rate = schema.sampling_rate(times)
    if isinstance(low, tuple | list | str) and band is None:
        band, low = low, None
    if band is not None and (low, high) != (None, None):
        raise TypeError("Give either band=(low, high), or low and high; not both.")
    band = check_band(cast(Band, (low, high)) if band is None else band, rate)
    runs = unbroken_runs(times, slice(None))

    def apply(block: Array) -> Array:
        filtered = np.empty(block.shape)
        for run in runs:
            for at in range(0, len(block), 16):
                filtered[at : at + 16, run] = filter_array(block[at : at + 16, run], rate, band)
        return filtered

    def filtered(data: xr.DataArray) -> xr.DataArray:
        if data.chunks is None:
            check_memory(
                8 * data.size,
                "Filtering",
                worded(
                    "Select fewer trials, or use ds.chunk().",
                    page="Open the recording with fewer trials.",
                ),
            )
            return data.copy(data=apply(data.values))
        whole = data.chunk(time=-1).data
        return data.copy(data=whole.map_blocks(apply, dtype=float, meta=np.empty((0,) * 3)))

    signals = {name: filtered(ds[name]) for name in schema.signals(ds)}
    return ds.assign(signals).assign_attrs(band_attrs(ds.attrs, band))
