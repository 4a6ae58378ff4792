"""Box plots of a simulation study."""

import plotly.graph_objects as go
import xarray as xr

from meg_nb.plots.style import COLOURS, Chart, compose, expect, plain
from meg_nb.support.checks import check_choice

_LABELS = {
    "bias": (100, "L1 bias (cm)"),
    "set_bias": (100, "Screened set's bias (cm)"),
    "index": (1, "Index at the peak"),
    "set_size": (1, "Voxels selected"),
    "c0": (1, "c0"),
}


def study(result: xr.Dataset, measure: str = "bias") -> go.Figure:
    """Box plots of "bias", "index", "set_bias", "set_size" or "c0", one row a scenario."""
    expect(result, ["study"], "mn.study")
    factor, name = _LABELS[check_choice("measure", measure, _LABELS)]
    rows = []
    for scenario, settings in zip(result["scenario"].values, result[measure].values, strict=True):
        boxes = [
            {
                "type": "box",
                "y": factor * values,
                "name": plain(setting, 24),
                "boxmean": True,
                "boxpoints": "all",
                "pointpos": 0,
                "jitter": 0.6,
                "marker": {"size": 3, "color": COLOURS[number % len(COLOURS)]},
                "showlegend": False,
            }
            for number, (setting, values) in enumerate(
                zip(result["setting"].values, settings, strict=True)
            )
        ]
        axes = ({"type": "category"}, {"rangemode": "tozero"})
        rows.append([Chart(f"{plain(scenario)} (simulated)", boxes, "", name, *axes)])
    return go.Figure(compose(rows, 250))
