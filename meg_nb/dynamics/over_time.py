"""Maps that move: one set of filters, read in sliding windows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.index_maps import CachedOperator
from meg_nb.beamformers.indices import INDICES, ljung_box
from meg_nb.beamformers.maps import scan
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.dynamics.band_over_time import band_over_time
from meg_nb.dynamics.sliding import SlidingWindows
from meg_nb.head.fields.lead_field import Tile
from meg_nb.signal.bands import Band, pass_band, smearing_notes
from meg_nb.support.checks import Array, warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import seconds, worded

_WINDOW = 0.04  # seconds: about one peak of an evoked response
_SAMPLES_A_LAG, _FEWEST_FOR_TAB = 4, 8
_VALUES_AT_ONCE = 2_000_000


@documented(like=scan, see=("scan", "time_courses"))
def scan_over_time(
    ds: xr.Dataset,
    index: str = Options.index,
    *,
    window: float | None = None,
    step: float | None = None,
    band: Band | str | None = None,
    **scan_options: Any,
) -> xr.Dataset:
    """Map activity at each moment of the trial.

    The filters are those of `scan`, made once from the active window. So all times are on one
    scale, and the map at one time, `result.sel(time=0.1, method="nearest")`, is an ordinary map.

    Parameters
    ----------
    index
        ... A beamformer gives its output power in a sliding window, over the noise
        that it passes; "tab" gives the Ljung-Box statistic of its output there. "dspm" and
        "sloreta" give the squares of MNE's values, sample by sample.
    window, step
        The sliding window's length and its step, in seconds. By default 0.04 for a beamformer,
        or enough to resolve the `band`; and a fifth of that.
    band
        (low, high) in Hz, or a name such as "beta": map that band's change of power from the
        baseline instead, in dB, as `power_change` does.
    **scan_options
        The options of `scan`, listed below. TAB's `lags` reach at most a quarter of the window.

    Returns
    -------
    xarray.Dataset
        `activity(voxel, time)`, at the windows' centres.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("lifelike", array="neuromag102", spacing=0.01)
    >>> mn.scan_over_time(ds, "dspm").activity.dims
    ('voxel', 'time')
    """
    options = Options.from_keywords({"index": index, **scan_options})
    return maps_over_time(Scanner(ds, options.clean), options, window, step, band)


def maps_over_time(
    scanner: Scanner,
    options: Options,
    window: float | None = None,
    step: float | None = None,
    band: Band | str | None = None,
) -> xr.Dataset:
    """`scan_over_time` on a scanner, which keeps its stages for the next call."""
    if band is not None:
        return band_over_time(scanner, options, window, step, band)
    static = scanner.scan(options)
    ds, options, index = scanner.ds, Options.of_result(static), INDICES[options.index]
    selection, estimate = (
        scanner.selection(options),
        scanner.estimate(options, options.candidates[0]),
    )
    operator, times = scanner.operator(options, estimate), selection.times
    filters = operator.operator.filters
    rate, is_adaptive = schema.sampling_rate(times), filters.gains is None
    if window is None:
        fewest = _FEWEST_FOR_TAB if index.uses_lags else 2
        window = min(max(_WINDOW * rate, fewest), len(times)) / rate if is_adaptive else 1 / rate
    windows, segment = SlidingWindows.of(times, window, step), selection.segment
    lags = min(options.lags, windows.length // _SAMPLES_A_LAG) if index.uses_lags else 0
    if index.uses_lags and windows.length < _FEWEST_FOR_TAB:
        raise ValueError(
            f"A window of {windows.length} samples is too short for TAB's autocorrelations. "
            + worded(
                f"Use window={_FEWEST_FOR_TAB / rate:.3g} or more.",
                page=f"Under More, set Moment (ms) to {1000 * _FEWEST_FOR_TAB / rate:.0f} or more.",
            )
        )
    low, high = pass_band(ds.attrs, rate)
    if is_adaptive and windows.length * len(segment.trials) * 2 * (high - low) < 1.5 * rate:
        warn(
            f"A window of {seconds(window, digits=3)} holds about one independent sample, so "
            "the map flickers with the noise: "
            + worded(
                f"use window={1 / (high - low):.3g} or more.",
                page=f"under More, set Moment (ms) to {1000 / (high - low):.0f} or more.",
            )
        )
    baseline = schema.baseline_slice(times, options.baseline)
    for note in smearing_notes(ds.attrs, times, estimate.moments.segment.window, baseline):
        warn(note)
    check_memory(
        16 * len(selection.names) * segment.count + 16 * ds.sizes["voxel"] * len(windows.starts),
        "A map over time",
        worded(
            "Use a longer step, or crop the record: ds.sel(time=slice(start, stop)).",
            page="Open the recording with shorter trials.",
        ),
    )
    samples = segment.filtered(filters.transform.T, average=False)
    # A short window's own mean is signal, so all are measured from the baseline's.
    samples -= samples[:, baseline or slice(None)].mean(axis=1, keepdims=True)
    scale = samples.std()  # tesla would underflow in single precision
    noise = np.trace(estimate.noise.covariance) / estimate.moments.whitener.rank
    reader = _Reader(options, operator, (samples / scale).astype("f4"), scale, noise, windows, lags)
    activity = scanner.lead_field(options).filled(reader.read)
    is_power = is_adaptive and not index.uses_lags
    label = f"{index.label} power over noise" if is_power else index.quantity
    return xr.Dataset(
        {"activity": (("voxel", "time"), activity, {"long_name": label})},
        schema.head_coords(ds),
        static.attrs
        | windows.attrs
        | {"kind": "scan_over_time"}
        | ({"lags": lags} if lags else {}),
    ).assign_coords(time=("time", windows.times, {"units": "s"}))


@dataclass(frozen=True, eq=False)
class _Reader:
    options: Options
    operator: CachedOperator
    samples: Array  # (coordinate, time, trial), over `scale`
    scale: float
    noise_variance: float
    windows: SlidingWindows
    lags: int

    def _filters(self, tile: Tile) -> Array:
        """Rows (voxel, k, coordinate) whose squared outputs sum to the activity."""
        index, operator = INDICES[self.options.index], self.operator.operator
        forms = self.operator.forms_of(tile)
        values = (INDICES["sam"] if index.uses_lags else index).compute(tile, forms, operator, 0)
        filters = operator.filters
        rows = filters.at(tile, values.direction if index.scalar else None)
        if filters.gains is None:
            noise = self.noise_variance * (rows**2).sum(axis=(1, 2))
        else:
            noise = values.power / values.activity
        return np.asarray(rows * (self.scale / np.sqrt(noise))[:, None, None], dtype=np.float32)

    def _activity(self, rows: Array) -> Array:
        n_sensors, length, n_trials = self.samples.shape
        outputs = rows.reshape(-1, n_sensors) @ self.samples.reshape(n_sensors, -1)
        outputs = outputs.reshape(len(rows), -1, length, n_trials)

        def autocovariance(lag: int) -> Array:
            now, later = outputs[:, :, : length - lag], outputs[:, :, lag:]
            return self.windows.means(np.einsum("vktn,vktn->vt", now, later) / n_trials, lag)

        power = autocovariance(0)
        if not self.lags:
            return power
        # As in the static map, the loading keeps weak activity from counting for its shape alone.
        loaded = power + self.operator.operator.estimate.loading / self.noise_variance
        lagged = np.stack([autocovariance(lag) / loaded for lag in range(1, self.lags + 1)], -1)
        return ljung_box(lagged.reshape(-1, self.lags), self.windows.length).reshape(power.shape)

    def read(self, tile: Tile) -> tuple[Array, Array]:
        rows = self._filters(tile)
        step = max(_VALUES_AT_ONCE // self.samples[0].size, 16)
        parts = [self._activity(rows[at : at + step]) for at in range(0, len(rows), step)]
        return tile.voxels, np.concatenate(parts)
