"""Power over time and frequency, and spectra of places."""

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.head.geometry import nearest_voxel
from meg_nb.plots.curves import place_names
from meg_nb.plots.sensors.traces import type_name
from meg_nb.plots.style import Chart, Spec, compact, compose, expect, line, plain
from meg_nb.support.checks import Array

_COLUMNS = 2
_MOST_PLACES = 12


def _edge_lines(result: xr.Dataset) -> list[Spec]:
    """Outside them, the wavelets reach beyond the trial."""
    inside, times = (
        ~result["near_edge"].transpose("frequency", "time").values,
        1000 * result["time"].values,
    )
    rows, style = inside.any(axis=1), {"color": "#555", "dash": "dot", "width": 1}
    ends = (times[inside.argmax(axis=1)], times[::-1][inside[:, ::-1].argmax(axis=1)])
    return [
        line(end[rows], result["frequency"].values[rows], line=style, hoverinfo="skip")
        for end in ends
    ]


def spectrogram_chart(result: xr.Dataset, values: Array, title: str) -> Chart:
    """`values` is (frequency, time)."""
    times, frequencies, labels = (
        1000 * result["time"].values,
        result["frequency"].values,
        result["power"].attrs,
    )
    # A single trial's power passes through zero, and those specks would take the whole dB scale.
    top = float(max(np.nanmax(values), -np.nanquantile(values, 0.01))) or 1.0
    scale = {"colorscale": "Viridis", "zmin": 0, "zmax": top}
    if labels.get("signed"):
        scale = {"colorscale": "RdBu_r", "zmin": -top, "zmax": top}
    picture = {
        "type": "heatmap",
        "x": compact(times),
        "y": compact(frequencies),
        "z": np.asarray(values, dtype=float if top < 1e-30 else np.float32),
        "zsmooth": "best",
        "colorbar": plain(labels.get("long_name", "Power")),
        "hovertemplate": "%{x:.0f} ms, %{y:.1f} Hz: %{z:.3g}<extra></extra>",
        **scale,
        "colorscale": go.Heatmap(colorscale=scale["colorscale"]).colorscale,
    }
    onset = {"type": "line", "x0": 0, "x1": 0, "y0": 0, "y1": 1, "yref": "y domain"}
    return Chart(
        title,
        [picture, *_edge_lines(result)],
        "Time (ms)",
        "Frequency (Hz)",
        {"range": [times[0], times[-1]], "showgrid": False},
        {"range": [frequencies.min(), frequencies.max()], "showgrid": False},
        [onset | {"line": {"color": "#555", "width": 1}}] if times[0] < 0 else [],
        colourbar=True,
    )


def spectrogram_charts(result: xr.Dataset) -> list[Chart]:
    power = expect(result, ["time_frequency"], "mn.time_frequency")["power"]
    power = power.transpose("frequency", "time", ...)
    if "sensor" in power.dims:
        types = schema.sensor_types(result)
        return [
            spectrogram_chart(
                result,
                power.values[:, :, types == kind].mean(axis=2),
                f"{type_name(kind)}, mean of {(types == kind).sum()}",
            )
            for kind in dict.fromkeys(types)
        ]
    if "sensor" in result.coords:
        return [spectrogram_chart(result, power.values, plain(result["sensor"].item()))]
    points, values = schema.positions(result), np.atleast_3d(power.values)
    if len(points) > _MOST_PLACES:
        raise ValueError(
            f"{len(points)} places are too many to draw. Choose: result.isel(place=...)."
        )
    titles = place_names(result, points)
    return [spectrogram_chart(result, values[:, :, i], title) for i, title in enumerate(titles)]


def time_frequency(result: xr.Dataset) -> go.Figure:
    """The result of `time_frequency`: each place, or the mean of each type of sensor.

    Outside the dotted lines, the wavelets reach beyond the trial.
    """
    charts = spectrogram_charts(result)
    return go.Figure(
        compose([charts[at : at + _COLUMNS] for at in range(0, len(charts), _COLUMNS)], 320)
    )


def power_spectrum(result: xr.Dataset, at: ArrayLike | None = None) -> go.Figure:
    """The result of `power_spectrum` at places in metres; by default at the highest voxel."""
    activity = expect(result, ["power_spectrum"], "mn.power_spectrum")["activity"]
    values, frequencies = (
        activity.transpose("voxel", "frequency").values,
        result["frequency"].values,
    )
    voxels = np.array([np.nanargmax(values) // len(frequencies)])
    if at is not None:
        voxels = nearest_voxel(result, np.atleast_2d(np.asarray(at, dtype=float)))
    names = place_names(result, schema.positions(result)[voxels])
    traces = [line(frequencies, values[v], name) for v, name in zip(voxels, names, strict=True)]
    typical = np.nanmedian(values, axis=0)
    traces.append(
        line(frequencies, typical, "Median voxel", line={"color": "#8a8a8a", "dash": "dot"})
    )
    chart = Chart("Spectrum", traces, "Frequency (Hz)", activity.attrs["long_name"])
    return go.Figure(compose([[chart]], 320))
