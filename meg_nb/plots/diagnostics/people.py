"""Each person's value at one voxel of a group."""

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from meg_nb.plots.style import BLUE, GREEN, GREY, RED, Chart, dots, line, plain
from meg_nb.support.checks import Array

_BY_CHANCE = 0.01  # that anyone is called an outlier among people who are alike
_MOST_LABELS = 40


def samples_of(group: xr.Dataset) -> list[Array]:
    """The positions of the people of each group that is compared."""
    sides = group["sample"].values if "sample" in group else np.zeros(group.sizes["subject"])
    return [np.flatnonzero(sides == side) for side in dict.fromkeys(sides)]


def _far_out(values: Array, level: float) -> list[int]:
    """Rosner's generalised ESD test: up to a fifth of the values, which cannot hide each other."""
    rest, removed, far = list(range(len(values))), [], 0
    for _ in range(len(values) // 5):
        count, distances = len(rest), np.abs(values[rest] - values[rest].mean())
        t = stdtrit(count - 2, 1 - level / (2 * count))
        limit = (count - 1) * t / np.sqrt(count * (count - 2 + t**2))
        is_far = distances.max() > limit * values[rest].std(ddof=1)
        removed.append(rest.pop(int(distances.argmax())))
        far = len(removed) if is_far else far
    return removed[:far]


def outliers(values: Array, samples: list[Array]) -> Array:
    """Who is farther from their own group than so few people would be by chance."""
    far = np.zeros(len(values), dtype=bool)
    for members in samples:
        known = members[np.isfinite(values[members])]
        far[known[_far_out(values[known].astype(float), _BY_CHANCE / len(samples))]] = True
    return far


def _colours(values: Array, samples: list[Array]) -> Array:
    colours = np.full(len(values), BLUE)
    colours[samples[0][-1] + 1 :] = GREEN
    return np.where(outliers(values, samples), RED, colours)


def _quantity(people: xr.DataArray) -> str:
    return plain(people.attrs.get("long_name", "Activity"), 34)


def people_chart(people: xr.DataArray, samples: list[Array], chosen: int | None) -> Chart:
    """`people` is along `subject` alone. The first trace has a point for each."""
    values, names = people.values, [plain(name, 18) for name in people["subject"].values]
    places = np.arange(len(values))
    sizes = [14 if place == chosen else 9 for place in places]
    points = dots(places, values, None, BLUE, color=_colours(values, samples).tolist(), size=sizes)
    traces = [points | {"text": names, "hovertemplate": "%{text}: %{y:.3g}<extra></extra>"}]
    for members, colour in zip(samples, (BLUE, GREEN), strict=False):
        if np.isfinite(values[members]).any():
            span, mean = members[[0, -1]] + [-0.4, 0.4], [np.nanmean(values[members])] * 2
            style = {"color": colour, "dash": "dash", "width": 1.5}
            traces.append(line(span, mean, "Mean", line=style, hoverinfo="skip"))
            traces[-1]["showlegend"] = colour == BLUE
    step = -(-len(names) // _MOST_LABELS)
    ticks = {"tickvals": places[::step].tolist(), "ticktext": names[::step], "showgrid": False}
    return Chart(
        "Each person at the crosshair",
        traces,
        "",
        _quantity(people),
        ticks | {"range": [-0.6, len(names) - 0.4], "automargin": True},
        {"rangemode": "tozero", "zeroline": True, "zerolinecolor": GREY},
        legend="above",
    )


def courses_chart(
    people: xr.DataArray, now: Array, samples: list[Array], chosen: int | None
) -> Chart:
    """`people` is (subject, time), and `now` their values at the time that is shown."""
    times, traces = 1000 * people["time"].values, []
    for number, colour in enumerate(_colours(now, samples).tolist()):
        style = {"color": colour, "width": 3 if number == chosen else 1}
        name = plain(people["subject"].values[number], 18)
        traces.append(line(times, people[number], line=style, hovertext=name, hoverinfo="text"))
    return Chart("Each person over time", traces, "Time (ms)", _quantity(people))
