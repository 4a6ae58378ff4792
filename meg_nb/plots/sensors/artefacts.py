"""What cleaning found: trials against sensors, and each pattern with its time course."""

from dataclasses import replace

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.selection import whole_segment
from meg_nb.plots.sensors.field_maps import field_charts, field_unit, main_types
from meg_nb.plots.sensors.traces import Average, butterfly_charts, thinned, type_name
from meg_nb.plots.style import BLUE, GREY, RED, Chart, Spec, joined, line, plain
from meg_nb.preparation.cleaning.artefacts import Artefacts
from meg_nb.sensor_types import in_order
from meg_nb.support.checks import Array

_TOP_SCORE = 4.0
_MOST_CURVES, _MOST_POINTS = 30, 12_000


def _marks(x: Array, y: Array, names: list[str], reasons: dict[int, str]) -> Spec:
    """A dot for each, or a cross for one that has a reason to be left out."""
    out = np.isin(np.arange(len(names)), list(reasons))
    marker = {
        "symbol": np.where(out, "x", "circle").tolist(),
        "color": np.where(out, RED, GREY).tolist(),
        "size": np.where(out, 10, 4).tolist(),
        "opacity": 1,
        "line": {"width": 0},
    }
    text = [
        plain(name, 60) + (f", left out: {plain(reasons[at], 90)}" if at in reasons else "")
        for at, name in enumerate(names)
    ]
    return line(x, y, mode="markers", marker=marker, text=text, hoverinfo="text")


def score_charts(everyone: xr.Dataset, ds: xr.Dataset, found: Artefacts) -> list[Chart]:
    """Trials against sensors, and each sensor's worst trial, both by position in `everyone`.

    `found` is about `ds`, which lacks the sensors that the user left out.
    """
    high, wide = everyone.sizes["sensor"], everyone.sizes["trial"]
    rows = everyone.get_index("sensor").get_indexer(ds.get_index("sensor"))
    scores = np.full((high, wide), np.nan, np.float32)
    scores[rows] = 1 if found.scores is None else found.scores
    reasons = dict.fromkeys(np.setdiff1d(np.arange(high), rows).tolist(), "your choice")
    reasons |= {int(rows[at]): why for at, why in found.sensors.items()}
    trials = [f"Trial {label}" for label in ds["trial"].values]
    if len(schema.conditions(ds)) > 1:
        labels = schema.values(ds, "condition")
        trials = [f"{one} ({label})" for one, label in zip(trials, labels, strict=True)]
    image = {"type": "heatmap", "z": np.nan_to_num(scores), "zmin": 1, "zmax": _TOP_SCORE}
    image |= {"colorscale": "Blues", "hoverinfo": "skip", "colorbar": "Peak over the usual"}
    red = {"color": RED, "width": 1}
    struck = [np.array([[at, 0], [at, high - 1]]) for at in found.trials]
    struck += [np.array([[-0.5, at], [wide - 0.5, at]]) for at in reasons]
    traces = [
        image,
        line(*joined(struck).T, line=red, hoverinfo="skip"),
        _marks(np.arange(wide), np.full(wide, 1.04 * high), trials, found.trials),
    ]
    worst = np.nan_to_num(scores).max(axis=1)
    edge = 1.1 * max(float(worst.max()), 2)
    worst[list(reasons)] = 1.1 * edge
    aside = {"type": "rect", "x0": edge, "x1": 1.2 * edge, "y0": 0, "y1": 1, "yref": "y domain"}
    aside |= {"fillcolor": "rgba(128,128,128,0.15)", "line": {"width": 0}, "layer": "below"}
    aside["label"] = {"text": "Left out", "textangle": -90, "font": {"size": 10}}
    names = [str(name) for name in schema.values(everyone, "sensor")]
    plain_axis = {"showgrid": False, "zeroline": False}
    up = plain_axis | {"range": [-0.03 * high, 1.08 * high]}
    ticks = np.arange(0, wide, -(-wide // 10))
    across = plain_axis | {"range": [-0.5, wide - 0.5], "tickvals": ticks.tolist()}
    across["ticktext"] = [plain(str(label)) for label in ds["trial"].values[ticks]]
    sensors = _marks(worst, np.arange(high), names, reasons)
    return [
        Chart(
            "Trials against sensors", traces, "Trial", "Sensor", across, up, [], 2.4, "high", True
        ),
        Chart("Each sensor's worst trial", [sensors], "Peak over the usual", "", {}, up, [aside]),
    ]


def _clearest_type(field: Array, types: Array, spreads: Array) -> str:
    """The first type, or the EEG if the field stands out more from the signal there."""

    def height(kind: str) -> float:
        return float(np.abs(field[types == kind]).max() / (np.median(spreads[types == kind]) or 1))

    kinds = in_order(types)
    return max((kind for kind in kinds if kind in (kinds[0], "eeg")), key=height)


def pattern_charts(ds: xr.Dataset, found: Artefacts) -> dict[str, list[Chart]]:
    """For each pattern, its field map and its course at the sensor that it reaches most."""
    if not found.patterns:
        return {}
    good = np.setdiff1d(np.arange(ds.sizes["sensor"]), list(found.sensors))
    fields, filters = found.projection(good)
    segment = replace(whole_segment(ds, np.arange(ds.sizes["trial"])), sensors=good)
    courses = segment.filtered(filters.T[: len(found.patterns)], False)
    part = ds[["sensor"]].assign_coords(ds.coords).isel(sensor=good)
    types, times, charts = schema.sensor_types(part), 1000 * schema.values(ds, "time"), {}
    first = whole_segment(ds, np.arange(1))
    spreads = first.filtered(None, average=True)[good, :, 0].std(axis=1)
    for pattern, field, course in zip(found.patterns, fields.T, courses, strict=False):
        kind = _clearest_type(field, types, spreads)
        rows = (course - np.median(course, axis=0)).T
        rows *= np.abs(field[types == kind]).max()
        sign = np.sign(rows.flat[np.abs(rows).argmax()])
        factor, unit = field_unit(kind, rows)
        rows *= sign * factor
        largest = rows[np.argsort(-np.ptp(rows, axis=1))[:_MOST_CURVES]]
        each = np.stack(thinned(times, largest, _MOST_POINTS // len(largest)), axis=-1)
        mean = np.stack(thinned(times, rows.mean(axis=0)[None], _MOST_POINTS), axis=-1)
        curves = [
            line(*joined(points).T, line={"color": colour, "width": width}, hoverinfo="skip")
            for points, colour, width in ((each, GREY, 0.6), (mean, BLUE, 1.6))
        ]
        title = plain(f"{pattern.name} {pattern.when}".capitalize(), 60)
        charts[pattern.name] = [Chart(title, curves, "Time (ms)", unit, share=3)]
        if "sensor_position" in ds.variables:
            (drawn,) = field_charts(part, kind, {type_name(kind): sign * field}, ds)
            charts[pattern.name].insert(0, replace(drawn, traces=drawn.traces[1:], colourbar=False))
    return charts


def before_and_after(before: Average, after: Average) -> list[list[Chart]]:
    """A row for each type of sensor, whose two charts share a scale."""
    rows = []
    for kind in main_types(schema.sensor_types(after.ds)):
        top = 1.05 * max(float(np.abs(one.in_units(kind)[1]).max()) for one in (before, after))
        rows.append(
            [
                replace(
                    butterfly_charts(one, None, None)[one.kinds.index(kind)],
                    title=f"{type_name(kind)}, mean {when} cleaning",
                    shapes=[],
                    yaxis={"range": [-top, top]},
                )
                for when, one in (("before", before), ("after", after))
            ]
        )
    return rows
