"""The recording at the sensors."""

from dataclasses import dataclass

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.covariance.selection import check_finite, whole_segment
from meg_nb.plots.style import BLUE, COLOURS, GREY, ORANGE, RED, Chart, Spec, compose, line, plain
from meg_nb.support.checks import Array, check_choice

_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}
_MOST_POINTS = 15_000  # in a butterfly plot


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
        factor, unit = _UNITS.get(kind, (1.0, "data's unit"))
        if np.abs(self.values[rows]).max() > 1e-6:  # not SI after all
            factor, unit = 1.0, "data's unit"
        return rows, factor * self.values[rows], unit

    @property
    def kinds(self) -> list[str]:
        return sorted(
            {str(kind) for kind in schema.sensor_types(self.ds)}, key=lambda k: (k != "mag", k)
        )

    def peak_sample(self, active: schema.Window | None) -> int:
        span = schema.active_slice(schema.values(self.ds, "time"), active)
        values = np.abs(self.in_units(self.kinds[0])[1][:, span])
        return int(span.start + np.percentile(values, 90, axis=0).argmax())


def thinned(times: Array, values: Array, most: int) -> tuple[Array, Array]:
    """Each stretch's lowest and highest value, so that thinning hides no spike."""
    if len(times) <= most:
        return times, values
    starts = np.linspace(0, len(times), most // 2, endpoint=False).astype(int)
    ends = np.stack(
        [np.minimum.reduceat(values, starts, 1), np.maximum.reduceat(values, starts, 1)], 2
    )
    falling = values[:, starts] > values[:, np.r_[starts[1:], len(times)] - 1]
    ends[falling] = ends[falling, ::-1]
    middles = (starts + np.r_[starts[1:], len(times)]) // 2
    return times[np.column_stack([starts, middles]).ravel()], ends.reshape(len(values), -1)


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
    for number, kind in enumerate(average.kinds):
        _, values, unit = average.in_units(kind)
        x, y = thinned(1000 * times, values, max(_MOST_POINTS // len(values), 120))
        x = np.tile(np.r_[x, np.nan], len(y))
        y = np.column_stack([y, np.full(len(y), np.nan)]).ravel()
        colour = [BLUE, *COLOURS[2:]][number % 6]
        trace = line(x, [], line={"color": colour, "width": 0.6}, opacity=0.6, hoverinfo="skip")
        # Plotly selects only markers, so two invisible ones carry the dragged range.
        ends = line(1000 * times[[0, -1]], [0, 0], mode="markers", opacity=0, hoverinfo="skip")
        title = {"mag": "Magnetometers", "grad": "Gradiometers"}.get(kind, plain(kind))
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


def flatten(places: Array) -> Array:
    """The helmet from above, unrolled so that the angle from its top becomes the radius."""
    low, high = places.min(axis=0), places.max(axis=0)
    offsets = places - [*(low + high)[:2] / 2, high[2] - (high - low)[0] / 2]
    across = np.maximum(np.linalg.norm(offsets[:, :2], axis=1, keepdims=True), 1e-9)
    flat = offsets[:, :2] / across * np.arctan2(across, offsets[:, 2:])
    return np.asarray(flat / np.linalg.norm(flat, axis=1).max())


def _fanned(points: Array) -> Array:
    """Sensors at one place move a little apart, so that each can be clicked."""
    fanned = points.copy()
    for site in {tuple(near) for near in KDTree(points).query_ball_point(points, 0.01)}:
        if len(site) > 1:
            angles = 2 * np.pi * np.arange(len(site)) / len(site)
            fanned[list(site)] += 0.026 * np.column_stack([np.cos(angles), np.sin(angles)])
    return fanned


def field_chart(average: Average, kind: str, sample: int, everyone: xr.Dataset) -> Chart:
    """`everyone` also has the sensors that were left out, which are drawn as crosses."""
    if "sensor_position" not in everyone.variables:
        raise ValueError("A field map needs sensor positions. Give from_arrays sensor_positions.")
    names = schema.values(everyone, "sensor")
    flat = flatten(schema.values(everyone, "sensor_position"))
    rows, values, unit = average.in_units(kind)
    used = everyone.get_index("sensor").get_indexer(schema.values(average.ds, "sensor")[rows])
    sites, site = np.unique(flat[used].round(2), axis=0, return_inverse=True)
    heights, paired = values[:, sample], len(sites) < 0.7 * len(rows)
    # Several axes at one place have no common sign, so their joint size is drawn.
    heights = np.bincount(site, heights**2 if paired else heights) / np.bincount(site)
    heights = np.sqrt(heights) if paired else heights
    axis = np.linspace(-1.08, 1.08, 70)
    cells = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    surface = (
        RBFInterpolator(sites, heights, kernel="linear")(cells)
        if len(sites) > 1
        else 0 * cells[:, 0]
    )
    gap = np.median(KDTree(sites).query(sites, 2)[0][:, 1]) if len(sites) > 1 else 0.1
    surface[KDTree(sites).query(cells)[0] > gap] = np.nan
    top = float(np.abs(heights).max()) or 1.0
    digits = 3 - int(np.floor(np.log10(top)))
    z = [
        [None if np.isnan(v) else round(float(v), digits) for v in row]
        for row in surface.reshape(len(axis), -1)
    ]
    picture = {
        "type": "heatmap",
        "x": axis,
        "y": axis,
        "z": z,
        "zmin": 0 if paired else -top,
        "zmax": top,
        "zsmooth": "best",
        "colorscale": "Oranges" if paired else "RdBu_r",
        "colorbar": unit,
        "hoverinfo": "skip",
    }
    members = np.flatnonzero(schema.sensor_types(everyone) == kind)
    out, shown = ~np.isin(members, used), _fanned(flat[members])
    marker = {
        "symbol": np.where(out, "x", "circle").tolist(),
        "color": np.where(out, RED, "#444").tolist(),
        "size": np.where(out, 9, 4).tolist(),
    }
    text = [plain(name) for name in names[members]]
    sensors = line(*shown.T, mode="markers", marker=marker, text=text, hoverinfo="text")
    sides = line(
        [-1.05, 1.05, 0],
        [0.95, 0.95, 1.14],
        mode="text",
        text=["L", "R", "Front"],
        hoverinfo="skip",
    )
    hidden = {"visible": False, "range": [-1.2, 1.25], "fixedrange": True}
    time = 1000 * schema.values(average.ds, "time")[sample]
    title = f"{'Size of the field' if paired else 'Field'} at {time:.0f} ms ({plain(kind)})"
    return Chart(title, [picture, sensors, sides], "", "", hidden, hidden, colourbar=True)


def field_map(
    ds: xr.Dataset,
    time: float | None = None,
    condition: str | None = None,
    *,
    sensor_type: str | None = None,
) -> go.Figure:
    """The mean field over the helmet at `time` in seconds; by default where it is strongest."""
    average = Average.of(ds, condition)
    times = schema.values(average.ds, "time")
    if time is not None and not times[0] <= time <= times[-1]:
        raise ValueError(f"time={time} is outside the record, {times[0]:.4g} to {times[-1]:.4g} s.")
    sample = average.peak_sample(None) if time is None else int(np.abs(times - time).argmin())
    kinds = average.kinds[:2]
    if sensor_type is not None:
        kinds = [check_choice("sensor_type", sensor_type, average.kinds)]
    charts = [field_chart(average, kind, sample, average.ds) for kind in kinds]
    return go.Figure(compose([charts], 315, 390 * len(charts)))
