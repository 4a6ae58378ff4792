"""The recording at the sensors."""

from dataclasses import dataclass

import numpy as np
import plotly.graph_objects as go
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.selection import check_finite, whole_segment
from meg_nb.plots.sensors.field_maps import field_charts, field_unit, main_types
from meg_nb.plots.style import GREY, ORANGE, WIDTH, Chart, Spec, compose, line, plain
from meg_nb.sensor_types import in_order, type_of
from meg_nb.support.checks import Array, check_choice

_MOST_POINTS, _FEWEST_EACH = 90_000, 400  # in a butterfly plot


@dataclass(frozen=True, eq=False)
class Average:
    """The mean over trials, less the baseline's level."""

    ds: xr.Dataset
    values: Array  # (sensor, time)

    @classmethod
    def of(cls, ds: xr.Dataset, condition: str | None) -> "Average":
        ds = schema.validate(ds)
        samples = whole_segment(ds, schema.trial_indices(ds, condition))
        mean = samples.filtered(None, average=True)[:, :, 0]
        check_finite(np.abs(mean).max(axis=1), schema.values(ds, "sensor"))
        quiet = schema.baseline_slice(samples.times, None) or slice(None)
        mean -= mean[:, quiet].mean(axis=1, keepdims=True)
        return cls(ds, mean)

    def in_units(self, kind: str) -> tuple[Array, Array, str]:
        rows = np.flatnonzero(schema.sensor_types(self.ds) == kind)
        factor, unit = field_unit(kind, self.values[rows])
        return rows, factor * self.values[rows], unit

    @property
    def kinds(self) -> list[str]:
        return in_order(schema.sensor_types(self.ds))

    def peak_sample(self, active: schema.Window | None) -> int:
        span = schema.active_slice(schema.values(self.ds, "time"), active)
        values = np.abs(self.in_units(self.kinds[0])[1][:, span])
        return int(span.start + np.percentile(values, 90, axis=0).argmax())


def thinned(times: Array, values: Array, most: int) -> tuple[Array, Array]:
    """Each row's times and values: the lowest and highest sample of each stretch, and the ends.

    So no spike is hidden, and every point lies on the curve, which keeps a smooth one smooth.
    """
    if len(times) <= most:
        return np.broadcast_to(times, values.shape), values
    size = -(-len(times) // (most // 2))
    padded = np.pad(values, ((0, 0), (0, -len(times) % size)), mode="edge")
    stretches = padded.reshape(len(values), padded.shape[1] // size, size)
    starts = np.arange(0, len(times), size)
    ends = np.tile([0, len(times) - 1], (len(values), 1))
    kept = np.hstack([ends, starts + stretches.argmin(axis=2), starts + stretches.argmax(axis=2)])
    kept.sort(axis=1)
    return times[kept], np.take_along_axis(values, kept, axis=1)


def type_name(kind: str) -> str:
    return plain(type_of(kind).label)


def _shade(times: Array, span: slice | None, colour: str, name: str) -> Spec:
    start, stop = 1000 * times[span or slice(0, 1)][[0, -1]]
    text = {"text": name, "textposition": "top left", "font": {"size": 10}}
    style = {"fillcolor": colour, "opacity": 0.15, "line": {"width": 0}, "layer": "below"}
    box = {
        "type": "rect",
        "x0": float(start),
        "x1": float(stop),
        "yref": "y domain",
        "y0": 0,
        "y1": 1,
    }
    return box | style | {"label": text, "visible": span is not None}


def butterfly_charts(
    average: Average, active: schema.Window | None, baseline: schema.Window | None
) -> list[Chart]:
    times, charts = schema.values(average.ds, "time"), []
    shapes = [
        _shade(times, schema.baseline_slice(times, baseline), GREY, "Baseline"),
        _shade(times, schema.active_slice(times, active), ORANGE, "Active"),
    ]
    for kind in average.kinds:
        _, values, unit = average.in_units(kind)
        kept = thinned(1000 * times, values, max(_MOST_POINTS // len(values), _FEWEST_EACH))
        x, y = (np.column_stack([part, np.full(len(part), np.nan)]).ravel() for part in kept)
        colour = type_of(kind).colour
        trace = line(x, [], line={"color": colour, "width": 0.6}, opacity=0.6, hoverinfo="skip")
        # Plotly selects only markers, so two invisible ones carry the dragged range.
        ends = line(1000 * times[[0, -1]], [0, 0], mode="markers", opacity=0, hoverinfo="skip")
        title = type_name(kind)
        xaxis = {"range": (1000 * times[[0, -1]]).tolist()}
        traces = [trace | {"y": y.astype(np.float32)}, ends]
        charts.append(
            Chart(f"{title}, mean of trials", traces, "Time (ms)", unit, xaxis, shapes=shapes)
        )
    return charts


def butterfly(
    ds: xr.Dataset,
    condition: str | None = None,
    *,
    active: schema.Window | None = None,
    baseline: schema.Window | None = None,
) -> go.Figure:
    """Every sensor's mean over trials, one row for each sensor type, with the windows shaded."""
    charts = butterfly_charts(Average.of(ds, condition), active, baseline)
    return go.Figure(compose([[chart] for chart in charts], 220))


def field_chart(average: Average, kind: str, sample: int, everyone: xr.Dataset) -> Chart:
    """`everyone` also has the sensors that were left out, which are drawn as crosses."""
    time = 1000 * schema.values(average.ds, "time")[sample]
    title = f"{type_name(kind)} at {time:.0f} ms".replace(" -", " −")
    return field_charts(average.ds, kind, {title: average.values[:, sample]}, everyone)[0]


def side_by_side(maps: list[Chart]) -> Spec:
    """Three are made smaller, to take the room of two."""
    if len(maps) > 2:
        return compose([maps], 245, WIDTH)
    return compose([maps], 315, 390 * len(maps))


def field_map(
    ds: xr.Dataset,
    time: float | None = None,
    condition: str | None = None,
    *,
    sensor_type: str | None = None,
) -> go.Figure:
    """The mean over the helmet or the scalp at `time` in seconds; by default at its strongest."""
    average = Average.of(ds, condition)
    times = schema.values(average.ds, "time")
    if time is not None and not times[0] <= time <= times[-1]:
        raise ValueError(f"time={time} is outside the record, {times[0]:.4g} to {times[-1]:.4g} s.")
    sample = average.peak_sample(None) if time is None else int(np.abs(times - time).argmin())
    kinds = main_types(schema.sensor_types(average.ds))
    if sensor_type is not None:
        kinds = [check_choice("sensor_type", sensor_type, average.kinds)]
    charts = [field_chart(average, kind, sample, average.ds) for kind in kinds]
    return go.Figure(side_by_side(charts))
