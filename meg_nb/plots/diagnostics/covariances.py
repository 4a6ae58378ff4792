"""Covariance estimates and their spectra."""

import numpy as np
import plotly.graph_objects as go
import xarray as xr

from meg_nb.plots.style import (
    BLUE,
    GREY,
    ORANGE,
    Chart,
    dots,
    expect,
    figure,
    level,
    line,
    ticks_for_log,
)
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded

_MOST_CELLS = 102  # along a side


def spectrum_chart(result: xr.Dataset) -> Chart:
    values, loading = result["eigenvalue"].values, result.attrs["loading_value"]
    numbers = np.arange(1, len(values) + 1)
    sampled = result["sample_eigenvalue"].values if "sample_eigenvalue" in result else values[:0]
    sampled = sampled if result.attrs["covariance"] != "sample" else values[:0]

    def visible(eigenvalues: Array) -> Array:
        return np.where(eigenvalues > 1e-9 * values[0], eigenvalues, np.nan)

    traces = [
        dots(numbers[: len(sampled)], visible(sampled), "Sample", GREY, size=3),
        dots(numbers, visible(values), "Estimate" if len(sampled) else None, BLUE, size=4),
        level([1, len(values)] if loading else [], loading, "Loading", ORANGE),
    ]
    title = f"Whitened eigenvalues, rank {result.attrs['rank']}"
    yaxis = ticks_for_log(np.r_[visible(values), loading])
    return Chart(
        title, traces, "Component", "Variance", ticks_for_log(numbers), yaxis, legend="low"
    )


def spectrum(result: xr.Dataset) -> go.Figure:
    """The eigenvalues of a `scan` or an `estimate_covariance`, with the rank and the loading."""
    return figure(spectrum_chart(expect(result, ["scan", "covariance"], "mn.scan")))


def matrix_charts(estimate: xr.Dataset) -> list[Chart]:
    before, after = estimate["sample"].values[0], estimate["estimate"].values[0]
    unit = estimate.attrs["noise_variance"]
    off_diagonal = ~np.eye(len(before), dtype=bool)
    top = float(np.percentile(np.abs(before[off_diagonal]), 98) / unit) or 1.0
    # Every few sensors, where all would be too many to send. Averaging would hide the zeros.
    step = -(-len(before) // _MOST_CELLS)
    zeros, charts = (after[off_diagonal] == 0).mean(), []
    for title, matrix in (("Sample covariance", before), (f"Estimate, {zeros:.0%} zeros", after)):
        cells = matrix[::step, ::step] / unit
        trace = {
            "type": "heatmap",
            "z": np.round(cells, 2 - int(np.floor(np.log10(top)))).tolist(),
            "dx": step,
            "dy": step,
            "zmin": -top,
            "zmax": top,
            "colorscale": "RdBu_r",
            "colorbar": "Whitened, in units of σ₀²",
            "hoverinfo": "z",
        }
        name = "Sensor" if step == 1 else f"Sensor (one in {step} shown)"
        flipped = {"range": [len(matrix) - step / 2, -step / 2], "showgrid": False}
        charts.append(Chart(title, [trace], name, "Sensor", yaxis=flipped, colourbar=True))
    return charts


def covariance(estimate: xr.Dataset) -> go.Figure:
    """The matrix of `estimate_covariance`, before and after the estimator's rule."""
    return figure(*matrix_charts(expect(estimate, ["covariance"], "mn.estimate_covariance")))


def c0_chart(result: xr.Dataset | None) -> Chart:
    if result is None or "c0_curve" not in result:
        hidden = {"visible": False}
        title = "No c0 curve: this estimator has no c0" if result else "No c0 curve without a map"
        return Chart(title, [line([], []), line([], [])], "", "", hidden, hidden)
    curve, chosen = result["c0_curve"], result.attrs["c0"]
    traces = [
        line(curve["c0"], curve, mode="lines+markers", line={"color": BLUE}),
        dots(
            [chosen],
            [curve.sel(c0=chosen)],
            None,
            ORANGE,
            size=13,
            symbol="circle-open",
            line={"width": 2},
        ),
    ]
    shown = {"visible": True}
    return Chart(f"Peak by c0; {chosen:g} is used", traces, "c0", "Map's peak", shown, shown)


def c0_curve(result: xr.Dataset) -> go.Figure:
    """The map's peak at each c0 that a `scan` or `contrast` tried."""
    if "c0_curve" not in expect(result, ["scan", "contrast"], "mn.scan or mn.contrast"):
        raise ValueError(
            "This result has no c0 curve. "
            + worded(
                "Use covariance='hard', 'soft' or 'generalized'.",
                page="Choose a threshold under Covariance.",
            )
        )
    return figure(c0_chart(result))
