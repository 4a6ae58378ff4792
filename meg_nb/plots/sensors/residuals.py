"""How well fitted sources explain the recording: over time, and over the sensors."""

import numpy as np
import plotly.graph_objects as go
import xarray as xr

from meg_nb import schema
from meg_nb.dipoles.fields import source_fields
from meg_nb.plots.sensors.field_maps import field_charts
from meg_nb.plots.style import BLUE, GREY, ORANGE, PINK, Chart, Spec, compose, line
from meg_nb.sensor_types import in_order
from meg_nb.support.checks import Array, check_choice


def residual_size(sources: xr.Dataset) -> Array:
    """Of the whitened field at each time, in the unit of `field_size`."""
    if "fit_over_time" not in sources:
        raise ValueError("These sources lack a fit over time. Get it: mn.fit_sources(ds, sources).")
    left = np.maximum(1 - sources["fit_over_time"].values, 0)
    return np.asarray(sources["field_size"].values * np.sqrt(left))


def time_of_largest_residual(sources: xr.Dataset) -> float:
    times = schema.values(sources, "time")
    span = schema.active_slice(times, sources.attrs["active"])
    return float(times[span][residual_size(sources)[span].argmax()])


def time_of_peak(sources: xr.Dataset) -> float:
    """The strongest source's; without any, the field's."""
    if not sources.sizes["source"]:
        return time_of_largest_residual(sources)
    return float(sources["peak_latency"].values[sources["explained"].values.argmax()])


def mapped_types(ds: xr.Dataset) -> list[str]:
    """The sensor types that can be drawn, magnetometers first."""
    return in_order(schema.sensor_types(ds)) if "sensor_position" in ds.variables else []


def _charts_over_time(sources: xr.Dataset, sample: int, cursor: bool) -> list[Chart]:
    times, left = 1000 * schema.values(sources, "time"), residual_size(sources)
    share = 100 * sources["fit_over_time"].values
    start, stop = (1000 * float(edge) for edge in sources.attrs["active"])
    high = {"yref": "y domain", "y0": 0, "y1": 1}
    shade = {"type": "rect", "fillcolor": ORANGE, "opacity": 0.12, "line": {"width": 0}}
    shapes: list[Spec] = [shade | high | {"x0": start, "x1": stop, "layer": "below"}]
    if cursor:
        at = dict.fromkeys(("x0", "x1"), float(times[sample]))
        shapes.append({"type": "line", "line": {"color": GREY, "width": 1}} | high | at)
    across = {"range": times[[0, -1]].tolist()}
    fit = Chart(
        f"Goodness of fit: {share[sample]:.0f}% at {times[sample]:.0f} ms".replace(" -", " −"),
        [line(times, share, line={"color": BLUE, "width": 1.5})],
        "Time (ms)",
        "% explained",
        across,
        {"range": [0, 112], "tickvals": [0, 25, 50, 75, 100]},
        shapes,
    )
    sizes = [
        line(times, sources["field_size"].values, "Measured", line={"color": GREY, "width": 1.5}),
        line(times, left, "Residual", line={"color": PINK, "width": 1.5}),
    ]
    unit = "× the baseline's" if "baseline" in sources.attrs else "× its mean"
    up = {"rangemode": "tozero"}
    size = Chart("Size of the whitened field", sizes, "Time (ms)", unit, across, up, shapes)
    size.legend = "low"
    return [fit, size]


def fit_spec(
    sources: xr.Dataset, fields: xr.Dataset, time: float, kind: str | None, cursor: bool = True
) -> Spec:
    """`fields` come from `source_fields`. They are mapped on the sensors of a `kind`, if given."""
    sample = int(np.abs(schema.values(sources, "time") - time).argmin())
    rows = [_charts_over_time(sources, sample, cursor)]
    if kind is not None:
        at = f"{1000 * schema.values(sources, 'time')[sample]:.0f} ms".replace("-", "−")
        titles = {"measured": f"Measured at {at}", "modelled": "Modelled", "residual": "Residual"}
        shown = {title: fields[name].values[:, sample] for name, title in titles.items()}
        rows.append(field_charts(fields, kind, shown))
    return compose(rows, 230)


def source_fit(
    ds: xr.Dataset,
    sources: xr.Dataset,
    time: float | None = None,
    *,
    sensor_type: str | None = None,
) -> go.Figure:
    """The goodness of fit over time, above the measured, modelled and residual field maps.

    The maps are at `time` in seconds; by default at the strongest source's peak.
    """
    fields, kinds = source_fields(ds, sources), mapped_types(ds)
    times = schema.values(fields, "time")
    if time is not None and not times[0] <= time <= times[-1]:
        raise ValueError(f"time={time} is outside the record, {times[0]:.4g} to {times[-1]:.4g} s.")
    kind = next(iter(kinds), None)
    if sensor_type is not None:
        kind = check_choice("sensor_type", sensor_type, kinds)
    return go.Figure(
        fit_spec(sources, fields, time_of_peak(sources) if time is None else time, kind)
    )
