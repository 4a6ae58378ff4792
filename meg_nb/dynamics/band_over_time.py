"""A band's change of power in sliding windows."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter, common_loading
from meg_nb.beamformers.options import Options
from meg_nb.covariance.segment import Segment
from meg_nb.dynamics.power_change import MEASURES
from meg_nb.dynamics.rhythm_checks import average_notes, baseline_notes
from meg_nb.dynamics.sliding import SlidingWindows
from meg_nb.head.fields.lead_field import Tile
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.signal import tapers
from meg_nb.signal.bands import Band, recorded_band, resolution_notes, smearing_notes
from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import seconds, worded

_APPLY = ("active", "baseline", "condition", "loading", "rank", "clean")
_RESOLUTIONS = 2  # across the band, by default


def band_over_time(
    prepared: PreparedRecording,
    options: Options,
    window: float | None,
    step: float | None,
    band: Band | str,
) -> xr.Dataset:
    """In dB from the windows within the baseline; without one, from the mean of all."""
    if unused := [name for name in options.changed if name not in _APPLY]:
        raise ValueError(
            f"With a band, the map is its change of power, which takes no {listing(unused)}. To "
            "scan filtered data with these, leave band out and pass mn.band_filter(ds, band)."
        )
    ds, lead_field = prepared.ds, prepared.lead_field(options)
    selection = prepared.single_trials(options)
    times, segment = selection.times, selection.segment
    rate, baseline = schema.sampling_rate(times), schema.baseline_slice(times, options.baseline)
    edges, reference = recorded_band(band, ds.attrs, rate), baseline or slice(0, len(times))
    if window is None:
        wanted = _RESOLUTIONS * rate / min(edges[1] - edges[0], sum(edges) / 2)
        window = min(max(wanted, tapers.SHORTEST), reference.stop - reference.start) / rate
    windows = SlidingWindows.of(times, window, step)
    within = (windows.starts >= reference.start) & (
        windows.starts + windows.length <= reference.stop
    )
    if not within.any():
        raise ValueError(
            f"No window of {seconds(window, digits=3)} lies within the baseline. "
            + worded(
                "Use a shorter window or step, or a longer baseline.",
                page="Shorten Moment (ms), under More, or lengthen Baseline (ms) in the Data tab.",
            )
        )
    notes = [*selection.notes, *average_notes(ds, selection), *baseline_notes(selection, baseline)]
    tapers.check_stretch(windows.length, edges)
    columns = tapers.band_pass_tapers(windows.length, rate, edges)
    n_columns = min(columns.shape[1] * len(segment.trials), selection.rank)
    check_memory(
        len(windows.starts) * (4 * selection.rank * n_columns + 16 * ds.sizes["voxel"]),
        "A map over time",
        worded(
            "Use a longer step, or crop the record: ds.sel(time=slice(start, stop)).",
            page="Open the recording with shorter trials.",
        ),
    )
    # Windows that do not overlap, so that every sample weighs the same in the filter.
    apart = np.linspace(0, len(windows.starts) - 1, max(len(times) // windows.length, 1))
    pooled = windows.starts[np.unique(apart.round().astype(int))]
    covariance = sum(one @ one.T for at in pooled for one in _samples(segment, columns, at))
    independent = len(pooled) * len(segment.trials) * tapers.independent_columns(columns)
    common = CommonFilter.of(selection, np.asarray(covariance), independent, options.loading)
    # Of about unit size, for single precision's range.
    reducer = common.transform.T / np.sqrt(np.vdot(common.transform, covariance @ common.transform))
    roots = [_root(reducer, _samples(segment, columns, at)) for at in windows.starts]
    activity = lead_field.filled(partial(_window_changes, common, roots, within))
    notes += resolution_notes(edges, windows.length / rate, "window")
    if baseline is not None:
        notes += smearing_notes(ds.attrs, times, selection.active(options.active).window, baseline)
    for note in notes:
        warn(note)
    quantity, unit = MEASURES["db"]
    labels = {"long_name": quantity, "units": unit, "signed": 1}
    attrs = {
        "kind": "scan_over_time",
        "band": np.array(edges),
        "method": "lcmv",
        "measure": "db",
        "baseline": times[reference][[0, -1]].astype(float),
        "condition": options.condition,
        "loading": common_loading(options.loading),
        "rank": common.rank,
        **windows.attrs,
        **schema.head_attrs(ds),
    }
    return xr.Dataset(
        {"activity": (("voxel", "time"), activity, labels)},
        schema.head_coords(ds),
        {name: value for name, value in attrs.items() if value is not None},
    ).assign_coords(time=("time", windows.times, {"units": "s"}))


def _samples(segment: Segment, columns: Array, start: int) -> Iterator[Array]:
    """The band's samples (sensor, column) in one window, a group of trials at a time."""
    for trials in segment.trial_groups():
        block = segment.read(slice(start, start + len(columns)), trials)
        yield (columns.T @ block).reshape(len(block), -1)


def _root(reducer: Array, blocks: Iterator[Array]) -> Array:
    """Columns with the samples' sums of products, and no more of them than there are rows."""
    kept: list[Array] = []
    for block in blocks:
        kept.append(block)
        if sum(one.shape[1] for one in kept) > len(reducer):
            break
    else:
        return np.asarray(reducer @ np.hstack(kept), np.float32)
    products = reducer @ sum(one @ one.T for one in chain(kept, blocks)) @ reducer.T
    ridge = 1e-12 * np.trace(products) + np.finfo(float).tiny  # a window may have lost rank
    return np.asarray(np.linalg.cholesky(products + ridge * np.eye(len(products))), np.float32)


def _window_changes(
    common: CommonFilter, roots: list[Array], within: Array, tile: Tile
) -> tuple[Array, Array]:
    rows = common.scalar(tile)[0]
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
    power = np.column_stack([np.square(rows @ root).sum(axis=1, dtype=float) for root in roots])
    return tile.voxels, 10 * np.log10(power / power[:, within].mean(axis=1, keepdims=True))
