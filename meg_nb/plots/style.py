"""The look that all figures share.

Figures are first described as plain dicts (a `Spec`), which are quick to build and to compare,
so that a widget can send just what changed.
"""

import html
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import plotly.graph_objects as go
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb.support.checks import Array, listing

Spec = dict[str, Any]

WIDTH = 780  # figures are laid out for this many pixels, and then follow their container
# Okabe and Ito's colours, which stay distinct with colour blindness and on light or dark.
BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY = (
    "#1f83c4",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#56b4e9",
    "#d55e00",
    "#8a8a8a",
)
COLOURS = [BLUE, ORANGE, GREEN, PINK, SKY, RED, GREY]
NO_AXIS = {"visible": False, "fixedrange": True, "constrain": "domain"}
CLEAR = "rgba(0,0,0,0)"
_BAR = 70  # pixels for a colour bar
_LEGENDS = {"beside": 150, "wide": 270}  # pixels for a legend to the right of its chart
_GRID = "rgba(128,128,128,0.2)"
_AXIS = {
    "gridcolor": _GRID,
    "zeroline": False,
    "linecolor": GREY,
    "ticks": "outside",
    "ticklen": 3,
    "tickcolor": GREY,
    "title": {"standoff": 4, "font": {"size": 11}},
    "tickfont": {"size": 10},
    "exponentformat": "power",
}
_TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#222"},
        "colorway": COLOURS,
        "xaxis": _AXIS,
        "yaxis": _AXIS,
        "hovermode": "closest",
        "modebar": {
            "bgcolor": CLEAR,
            "color": GREY,
            "activecolor": BLUE,
            "orientation": "v",
            "remove": ["sendChartToCloud"],
        },  # people's recordings are not for uploading
    }
}


def minus(text: str) -> str:
    return text.replace("-", "−")


def triple(place: Array, between: str = ", ") -> str:
    return minus(between.join(f"{value + 0.0:.0f}" for value in np.round(place)))


def plain(text: object, limit: int = 60) -> str:
    """Users' text, made inert for Plotly's markup, templates and MathJax."""
    text = str(text)
    text = text if len(text) <= limit else text[: limit - 1] + "…"
    return html.escape(text, quote=False).replace("$", "&#36;").replace("%", "&#37;")


def compact(values: ArrayLike) -> Array:
    return np.asarray(values, dtype=np.float32)


def expect(result: object, kinds: Sequence[str], maker: str) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or result.attrs.get("kind") not in kinds:
        found = result.attrs.get("kind", "recording") if isinstance(result, xr.Dataset) else None
        what = listing([found]) if found else type(result).__name__
        raise ValueError(f"This figure needs the result of {maker}, not {what}.")
    return result


def base_layout(height: float, width: float = WIDTH) -> Spec:
    """Without margins: each figure places its own axes. `width` serves only a saved picture."""
    return {
        "template": _TEMPLATE,
        "autosize": True,
        "meta": {"width": round(width)},
        "height": round(height),
        "margin": dict.fromkeys("lrtb", 0),
        "paper_bgcolor": "white",
        "plot_bgcolor": CLEAR,
        "annotations": [],
        "shapes": [],
    }


def label(text: str, x: float, y: float, **style: Any) -> Spec:
    """Text at a share of the figure's width and height."""
    place = {"x": x, "y": y, "xref": "paper", "yref": "paper", "xanchor": "left", "yanchor": "top"}
    return {"text": text, "showarrow": False, **place, **style}


def line(x: ArrayLike, y: ArrayLike, name: str | None = None, **style: Any) -> Spec:
    trace = {"type": "scatter", "mode": "lines", "x": compact(x), "y": np.asarray(y, dtype=float)}
    return trace | {"name": name or "", "showlegend": name is not None and bool(np.size(x))} | style


def joined(parts: Iterable[Array]) -> Array:
    """Flat lines as one, parted by NaNs."""
    rows = [row for part in parts for row in (part, np.full((1, 2), np.nan))]
    return np.vstack(rows) if rows else np.empty((0, 2))


def dots(x: ArrayLike, y: ArrayLike, name: str | None, colour: str, **marker: Any) -> Spec:
    return line(x, y, name, mode="markers", marker={"color": colour, "size": 5} | marker)


def level(span: ArrayLike, value: float, name: str, colour: str, dash: str = "dash") -> Spec:
    """A horizontal line that has its place in the legend."""
    return line(span, [value, value], name, line={"color": colour, "dash": dash, "width": 1.5})


def suffix(number: int) -> str:
    return str(number + 1) if number else ""


@dataclass
class Chart:
    """One pair of axes and what is drawn in them."""

    title: str
    traces: list[Spec]
    x: str
    y: str
    xaxis: Spec = field(default_factory=dict)
    yaxis: Spec = field(default_factory=dict)
    shapes: list[Spec] = field(default_factory=list)
    share: float = 1.0  # of its row's width, relative to its neighbours
    legend: str = "high"  # or "low", "beside", "wide" (beside), or "above" for a single entry
    colourbar: bool = False  # its first trace has one
    images: list[Spec] = field(default_factory=list)
    square: bool = False  # a picture: both axes to one scale, and no room kept for ticks


def compose(rows: Sequence[Sequence[Chart]], height: int = 280, width: int = WIDTH) -> Spec:
    """Lay charts out in rows of `height` pixels."""
    total = height * len(rows)
    layout, data, number = base_layout(total, width), [], 0
    for r, row in enumerate(rows):
        # Pictures in a row come out alike, whichever has the colour bar.
        bars = np.array([_BAR * (c.square and c.colourbar) for c in row])
        shares = np.array([c.share for c in row])
        edges = np.cumsum([0, *(bars + (width - bars.sum()) * shares / shares.sum())])
        for chart, bar, start, stop in zip(row, bars, edges[:-1], edges[1:], strict=True):
            margin = 85 if chart.colourbar else _LEGENDS.get(chart.legend, 22)
            inset, margin, foot = (6, 6 + bar, 6) if chart.square else (62, margin, 42)
            left, right = float(start + inset) / width, float(stop - margin) / width
            top, bottom = 1 - (r * height + 28) / total, 1 - ((r + 1) * height - foot) / total
            n = suffix(number)
            layout[f"xaxis{n}"] = {
                "domain": [left, right],
                "anchor": f"y{n}",
                "title": {"text": chart.x},
                **chart.xaxis,
            }
            layout[f"yaxis{n}"] = {
                "domain": [bottom, top],
                "anchor": f"x{n}",
                "title": {"text": chart.y},
                **({"scaleanchor": f"x{n}"} if chart.square else {}),
                **chart.yaxis,
            }
            layout[f"legend{n}"] = {
                **{
                    "above": {"x": right, "y": top, "xanchor": "right", "yanchor": "bottom"},
                    "high": {"x": right, "y": top, "xanchor": "right", "yanchor": "top"},
                    "beside": {"x": right, "y": top, "xanchor": "left", "yanchor": "top"},
                    "low": {"x": left, "y": bottom, "xanchor": "left", "yanchor": "bottom"},
                }["beside" if chart.legend in _LEGENDS else chart.legend],
                "bgcolor": CLEAR,
                "font": {"size": 10},
            }
            title = label(f"<b>{chart.title}</b>", (start + 8) / width, top + 24 / total)
            if chart.square:
                title |= {"x": (left + right) / 2, "xanchor": "center"}
            layout["annotations"].append(title)
            for image in chart.images:
                layout.setdefault("images", []).append(image | {"xref": f"x{n}", "yref": f"y{n}"})
            layout["shapes"] += [
                shape | {"xref": f"x{n}", "yref": shape["yref"].replace("y", f"y{n}")}
                for shape in chart.shapes
            ]
            traces = [trace | {"xaxis": f"x{n}", "yaxis": f"y{n}"} for trace in chart.traces]
            if chart.colourbar:
                place = {"x": right + 0.005, "y": (top + bottom) / 2, "len": top - bottom}
                key: Spec = {"colorbar": colourbar(traces[0].pop("colorbar"), place)}
                first: Spec = traces[0]
                first |= {"marker": first["marker"] | key} if "marker" in first else key
            data += [trace | {"legend": f"legend{n}"} for trace in traces]
            number += 1
    return {"data": data, "layout": layout | {"showlegend": True}}


def colourbar(title: str, place: Spec) -> Spec:
    return {
        "title": {"text": title, "side": "right", "font": {"size": 11}},
        "thickness": 10,
        "outlinewidth": 0,
        "tickfont": {"size": 10},
        "exponentformat": "power",
        "xpad": 4,
        "ypad": 0,
        **place,
    }


def figure(*charts: Chart, height: int = 320) -> go.Figure:
    return go.Figure(compose([charts], height))


def ticks_for_log(values: ArrayLike) -> Spec:
    """A logarithmic axis whose labels read as whole numbers where its range is narrow."""
    positive = np.asarray(values, dtype=float)
    positive = positive[positive > 0]
    narrow = len(positive) and positive.max() < 1000 * positive.min()
    return {
        "type": "log",
        "dtick": "D2" if narrow else 1,
        "minorloglabels": "complete",
        "tickformat": "~g",
    }
