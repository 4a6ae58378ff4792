"""The evidence behind a count of sources."""

import numpy as np
import plotly.graph_objects as go
import xarray as xr

from meg_nb.counting.count import METHODS
from meg_nb.plots.style import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    Chart,
    dots,
    expect,
    figure,
    level,
    line,
    ticks_for_log,
)
from meg_nb.support.checks import Array, counted

_EMPTY = np.empty(0)


def _marchenko_pastur(size: int, n_samples: int) -> Array:
    """Where white noise of unit variance puts its nonzero eigenvalues, descending."""
    ratio = size / n_samples
    low, high = (1 - ratio**0.5) ** 2, (1 + ratio**0.5) ** 2
    values = high - (high - low) * (1 - np.cos(np.linspace(0, np.pi, 400)[1:-1])) / 2
    mass = np.cumsum((high - values) * (values - low) / values)
    count = min(size, n_samples)
    return np.asarray(np.interp((np.arange(count) + 0.5) / count, mass / mass[-1], values))


def count_chart(count: xr.Dataset) -> Chart:
    values = count["eigenvalue"].values
    values = values[values > 1e-9 * values[0]]
    numbers, spiked = np.arange(1, len(values) + 1), int(count["n_spiked"])
    span = [1, len(values)]
    bulk = _marchenko_pastur(max(count.attrs["rank"] - spiked, 1), count.attrs["n_samples"])
    bulk = float(count["noise_level"]) * bulk[: max(len(values) - spiked, 0)]
    groups = count["group"].values[:spiked] if "group" in count else np.ones(spiked, int)
    palette = [RED, GREEN, PINK, COLOURS[4]]
    tested = count["threshold"].dropna("component").values if "threshold" in count else _EMPTY
    spikes = count["spikes"].values if "spikes" in count else _EMPTY
    centres = [numbers[:spiked][groups == number + 1].mean() for number in range(len(spikes))]
    traces = [
        line(spiked + 1 + np.arange(len(bulk)), bulk, "Marchenko-Pastur", line={"color": GREY}),
        dots(numbers[spiked:], values[spiked:], "Noise", BLUE, size=4),
        dots(numbers[:spiked], values[:spiked], "Counted", RED, size=7),
        dots(centres, spikes, "Estimated spike", GREY, symbol="diamond-open", size=12),
        dots(
            numbers[: len(tested)],
            tested[: len(numbers)],
            "Threshold",
            ORANGE,
            symbol="line-ew-open",
            size=16,
            line={"width": 2},
        ),
        level(span if "delta" in count else [], float(count.get("delta", 0)), "δ", ORANGE),
        level(span, float(count["detection_limit"]), "Detection limit", GREEN, "dot"),
    ]
    traces[2]["marker"]["color"] = [palette[(group - 1) % len(palette)] for group in groups]
    number = int(count["n_sources"])
    title = f"{METHODS[count.attrs['method']]}: {counted(number, 'source')}"
    title += f" (L; M = {spiked})" if "group" in count else ""
    low = max(values[-1], 0.02 * float(count["noise_level"]))
    high = max(values[0], float(count["detection_limit"]), tested.max(initial=0))
    limits = np.log10([low / 1.3, 1.4 * high])
    yaxis = ticks_for_log(10**limits) | {"range": limits.tolist()}
    axes = ("Component", "Whitened eigenvalue", ticks_for_log(numbers), yaxis)
    return Chart(title, traces, *axes, share=2.2, legend="beside")


def count_spectrum(count: xr.Dataset) -> go.Figure:
    """The spectrum of `count_sources`, with the noise bulk, thresholds, groups and spikes."""
    return figure(count_chart(expect(count, ["count"], "mn.count_sources")), height=380)


def criterion_chart(count: xr.Dataset) -> Chart:
    """Always three traces: the curve, the bar that it must meet, and the choice."""
    x: Array
    logarithmic, bar = False, line([], [])
    if "p_value" in count:
        y = count["p_value"].dropna("component").values
        x, names = np.arange(1, len(y) + 1), ("Evidence", "Component", "p")
        bar = level([0.5, len(y) + 0.5], count.attrs["false_alarm"], "Level", ORANGE)
        chosen = np.arange(int(count["n_sources"]))
    elif "radius" in count.dims:
        keep = count["radius"].values > 0
        x, y = count["radius"].values[keep], count["discrepancy"].values[keep]
        names, logarithmic = ("Learning ε", "ε", "Discrepancy"), True
        bar = line(
            x, count["tolerance"].values[keep], "Tolerance", line={"color": ORANGE, "dash": "dash"}
        )
        chosen = np.array([np.abs(x - float(count["epsilon"])).argmin()])
    elif "criterion" in count:
        chosen = np.array([int(count["n_sources"])])
        y = count["criterion"].values[: max(3 * chosen[0], 15)]
        x = np.arange(len(y))
        names = ("Criterion", "Sources", count["criterion"].attrs["long_name"])
    else:
        x, y, chosen = _EMPTY, _EMPTY, np.empty(0, int)
        names = ("ε was not learned" * ("delta" in count), "", "")
    traces = [
        line(x, y, mode="lines+markers", line={"color": BLUE}, marker={"size": 4}),
        bar,
        dots(x[chosen], y[chosen], None, RED, size=9),
    ]
    xaxis = {
        "type": "log" if logarithmic else "linear",
        "dtick": 1 if logarithmic or len(x) < 9 else None,
    }
    yaxis = {"tickformat": "~s" if np.max(y, initial=0) > 1000 else "~g"}
    return Chart(names[0], traces, names[1], names[2], xaxis, yaxis, legend="above")


def criterion(count: xr.Dataset) -> go.Figure:
    """What a count was decided on: p values, the search for ε, or the rule's own curve."""
    return figure(criterion_chart(expect(count, ["count"], "mn.count_sources")))


def series_chart(series: xr.Dataset) -> Chart:
    times, most = series["time"].values, int(series["n_spiked"].max())
    differs = (series["n_spiked"] != series["n_sources"]).any()
    steps = {"mode": "lines+markers", "line": {"shape": "hvh", "color": BLUE}}
    traces = [
        line(times, series["n_sources"], "Distinct (L)" if differs else None, **steps),
        dots(times if differs else [], series["n_spiked"] if differs else [], "All (M)", ORANGE),
    ]
    yaxis = {"range": [-0.3, 1.3 * most + 1], "dtick": max(most // 5, 1)}
    title = f"Sources in windows of {1000 * series.attrs['window']:.0f} ms"
    return Chart(title, traces, "Centre of the window (s)", "Sources", yaxis=yaxis)


def count_over_time(series: xr.Dataset) -> go.Figure:
    """The counts of `count_over_time`."""
    return figure(series_chart(expect(series, ["count_over_time"], "mn.count_over_time")))
