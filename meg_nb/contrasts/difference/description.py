"""A comparison as a dataset, and in sentences."""

from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.contrasts.difference.at_sources import Peak, responses
from meg_nb.contrasts.difference.comparison import Comparison, Finding
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.head.anatomy.likely_regions import likely_regions
from meg_nb.head.anatomy.mri import mni_millimetres
from meg_nb.permutations.engine import LEVEL
from meg_nb.support.checks import Array, capitalised, with_and

_AT_THE_PEAK = 0.12  # of the active window
_MOMENT, _SECONDS = {"units": "A m"}, {"units": "s"}


def _regions(ds: xr.Dataset, places: Array) -> Array:
    names = name_places(ds, places).phrases if len(places) else []
    at = ["({:.0f}, {:.0f}, {:.0f}) mm".format(*1000 * place) for place in places]
    return np.array(
        [
            place if name.lower() in ("", "unlabelled") else name
            for name, place in zip(names, at, strict=True)
        ],
        dtype=str,
    )


def _with_interval(
    name: str, values: Array, errors: Array, attrs: dict[str, str]
) -> dict[str, Any]:
    return {
        name: ("source", values, attrs),
        f"{name}_interval": (
            ("source", "bound"),
            values[:, None] + errors[:, None] * [-1, 1],
            attrs,
        ),
    }


def source_variables(comparison: Comparison, seed: int) -> dict[str, Any]:
    """Those that need no permutations."""
    assert comparison.sources is not None
    design, courses, active = comparison.design, comparison.courses, comparison.active
    rng, places = np.random.default_rng(seed), schema.positions(comparison.sources).reshape(-1, 3)
    peaks = [Peak.of(course[active], design, rng) for course in courses]
    amplitudes = np.reshape([peak.amplitudes for peak in peaks], (-1, 2))
    samples = np.reshape([peak.samples for peak in peaks], (-1, 2))
    latencies = comparison.selection.times[active.start] + samples / comparison.rate
    errors = np.reshape(
        [(p.amplitude_error, p.sample_error / comparison.rate) for p in peaks], (-1, 2)
    )
    means, widths = responses(
        courses * np.reshape([peak.sign for peak in peaks], (-1, 1, 1)), design
    )
    dims = ("condition", "source", "time")
    return {
        **schema.position_coords(places, "source", "source_"),
        "source_region": ("source", _regions(comparison.ds, places)),
        "moment": (dims, means, _MOMENT),
        "moment_interval": (
            (*dims, "bound"),
            means[..., None] + widths[..., None] * [-1, 1],
            _MOMENT,
        ),
        "amplitude": (dims[:2], amplitudes.T, _MOMENT),
        "latency": (dims[:2], latencies.T, _SECONDS),
        **_with_interval("amplitude_difference", amplitudes @ [1, -1], errors[:, 0], _MOMENT),
        **_with_interval("latency_difference", latencies @ [1, -1], errors[:, 1], _SECONDS),
    }


def peak_variables(comparison: Comparison, findings: list[Finding]) -> dict[str, Any]:
    times = comparison.selection.times[comparison.active]
    variables: dict[str, Any] = {
        "peak_latency": ("peak", times[[one.sample for one in findings]].astype(float), _SECONDS),
        "peak_p_fwe": ("peak", [one.p_fwe for one in findings]),
    }
    if comparison.sources is None:
        names = comparison.selection.names[np.array([one.place for one in findings])]
        return variables | {"peak_sensor": ("peak", names.astype(str))}
    voxels, sources = schema.positions(comparison.ds), schema.positions(comparison.sources)
    places = np.array(
        [voxels[f.place] if f.source is None else sources[f.source] for f in findings]
    )
    return variables | {
        **schema.position_coords(places, "peak", "peak_"),
        "peak_mni": (("peak", "axis"), mni_millimetres(comparison.ds, places), {"units": "mm"}),
        "peak_region": ("peak", _regions(comparison.ds, places)),
        "peak_source": ("peak", [-1 if one.source is None else one.source for one in findings]),
    }


def _spans(result: xr.Dataset, source: int) -> str:
    """The times at which a source differs, such as "from 140 to 190 ms"."""
    marks = np.diff(np.r_[0, result["time_p_fwe"].values[source] <= LEVEL, 0])
    times = np.round(1000 * schema.values(result, "time")).astype(int)
    edges = zip(times[marks[:-1] > 0], times[marks[1:] < 0], strict=True)
    spans = [f"from {a} to {b} ms" if a < b else f"at {a} ms" for a, b in edges]
    return with_and(spans)


def _amount(one: xr.Dataset, name: str, scale: float, unit: str, words: tuple[str, str]) -> str:
    """Such as "12 nAm (7 to 17) larger"; empty if the interval holds zero."""
    value, bounds = scale * float(one[name]), scale * one[f"{name}_interval"].values
    if not bounds.prod() > 0:
        return ""
    low, high = np.sort(np.abs(bounds))
    digits = int(low < 1 or high - low < 3)
    return (
        f"{abs(value):.{digits}f} {unit} ({low:.{digits}f} to {high:.{digits}f}) {words[value < 0]}"
    )


def predicate(result: xr.Dataset, peak: int) -> str:
    """What is said of a significant peak, after the name of its place."""
    p, source = float(result["peak_p_fwe"][peak]), int(result.get("peak_source", {peak: -1})[peak])
    around = f"around {1000 * float(result['peak_latency'][peak]):.0f} ms"
    if source < 0:
        return f"differs {around} (p = {p:.2g})"
    one, first = result.isel(source=source), result.attrs["first"]
    size = _amount(one, "amplitude_difference", 1e9, "nAm", ("larger", "smaller"))
    delay = _amount(one, "latency_difference", 1e3, "ms", ("later", "earlier"))
    what = (
        f"is {' and '.join(filter(None, [size, delay]))} for {first}"
        if size or delay
        else "differs"
    )
    if one["latency"].notnull().all() and one["amplitude"].prod() < 0:
        ours, theirs = 1e9 * one["amplitude"].values
        what = f"is reversed, {ours:.0f} nAm for {first} against {theirs:.0f}"
    times = schema.values(result, "time")[result["time_p_fwe"].values[source] <= LEVEL]
    times = np.r_[times, float(result["peak_latency"][peak])]
    apart = np.abs(times[:, None] - one["latency"].values)
    if not (apart < _AT_THE_PEAK * np.ptp(result.attrs["active"])).any():
        what = "differs"  # the amounts are those of the main peak, which is not what differs
    return f"{what}, {_spans(result, source) or around} (p = {p:.2g})".replace(
        "differs,", "differs"
    )


def answer(result: xr.Dataset) -> str:
    """A sentence for each place that differs."""
    names = schema.values(result, "peak_region" if "peak_region" in result else "peak_sensor")
    if "peak_region" in result:
        likely = likely_regions(result, schema.positions(result, "peak_"))
        pairs = zip(likely, names, strict=True)
        names = np.array([one.phrase if len(one.shares) > 1 else name for one, name in pairs])
    significant = np.flatnonzero(schema.values(result, "peak_p_fwe") <= LEVEL)
    sentences = [f"{names[peak]} {predicate(result, int(peak))}." for peak in significant]
    if not sentences:
        return (
            f"No difference between {result.attrs['first']} and {result.attrs['second']} stands "
            f"out from chance (least p = {float(result['peak_p_fwe'][0]):.2g})."
        )
    is_region = "peak_region" in result
    return " ".join(capitalised(one) if is_region else f"Sensor {one}" for one in sentences)
