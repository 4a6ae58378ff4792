"""A paragraph for a paper's methods, written from the settings that results record."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import __version__, schema
from meg_nb.counting.rules import RULES
from meg_nb.head.anatomy.atlas import read_atlas
from meg_nb.head.anatomy.layers import CONDUCTIVITIES
from meg_nb.head.geometry import voxel_spacing
from meg_nb.io.electrodes import EEG_LEFT_OUT
from meg_nb.sensor_types import type_of
from meg_nb.support.checks import counted

Attrs = Mapping[Any, Any]

_LCMV = "an LCMV beamformer (Van Veen et al., 1997)"
_INDICES = {
    "lcmv": _LCMV,
    "lcmv4": "the LCMV4 variant of the LCMV beamformer (Van Veen et al., 1997)",
    "sam": "a SAM beamformer (Zhang, 2015)",
    "tab": "the temporal autocorrelation beamformer TAB, over {lags} lags (Zhang and Su, 2015)",
    "mne": "a minimum norm without noise normalisation (Hämäläinen and Ilmoniemi, 1994)",
    "dspm": "dSPM (Dale et al., 2000), for an SNR of 3 and with a depth exponent of 0.8",
    "sloreta": "sLORETA (Pascual-Marqui, 2002), for an SNR of 3 and with a depth exponent of 0.8",
}
_UNLOADED = ("dspm", "sloreta")
_ESTIMATORS = {
    "sample": "the sample covariance",
    "hard": "a hard-thresholded covariance (c0 = {c0}{chosen}; Zhang and Liu, 2015)",
    "soft": "a soft-thresholded covariance (c0 = {c0}{chosen}; Zhang and Liu, 2015)",
    "generalized": "a covariance under the generalized threshold (c0 = {c0}{chosen}, exponent "
    "{exponent:g}; Zhang and Liu, 2015)",
    "adaptive": "an adaptively thresholded covariance (exponent {exponent:g}; Zhang and Liu, 2015)",
    "shrinkage": "a shrunk covariance (Ledoit and Wolf, 2004)",
}
_NOISE = {
    "white": "the noise was taken to be white",
    "diagonal": "each sensor was scaled by its noise level",
    "full": "the data were whitened with the full noise covariance",
    "learned": "the data were whitened with a noise covariance learned from the recording",
}
_LOADINGS = {"noise": "the largest", "noise_min": "the least"}
_HEADS = {
    "sphere": "in a spherical conductor (Sarvas, 1987)",
    "bem": "by MNE-Python in a boundary-element model (Hämäläinen and Sarvas, 1989)",
}
_EEG_HEADS = {
    "template": "in a three-layer boundary-element model of the fsaverage template, fitted to the "
    "head, with {:g}, {:g} and {:g} S/m for scalp, skull and brain".format(*CONDUCTIVITIES),
    "bem": "in the given three-layer boundary-element model",
    "sphere": "by MNE-Python in a layered sphere",
}
_MEASURES = {"db": "in dB", "percent": "in per cent", "pseudo_t": "as pseudo-T"}
_SIDES = {"greater": "one-sided, for an increase", "less": "one-sided, for a decrease"}


def span(window: Any) -> str:
    factor, unit = (1000, "ms") if np.abs(window).max() < 10 else (1, "s")
    start, stop = (f"{round(factor * end, 1) + 0.0:g}".replace("-", "−") for end in window)
    return f"{start} to {stop} {unit}"


def _band(attrs: Attrs) -> str:
    return "{:g} to {:g} Hz".format(*attrs["band"])


def _condition(attrs: Attrs) -> str:
    return f" in the condition “{attrs['condition']}”" if "condition" in attrs else ""


def _recording(ds: xr.Dataset) -> str:
    kinds, counts = np.unique(schema.sensor_types(ds), return_counts=True)
    *first, last = (
        counted(int(count), type_of(kind).noun) for kind, count in zip(kinds, counts, strict=True)
    )
    sensors = " and ".join(filter(None, [", ".join(first), last]))
    times, size = schema.values(ds, "time"), ds.sizes["trial"]
    averaged = schema.values(ds, "n_averaged") if "n_averaged" in ds.variables else np.ones(1)
    held = counted(size, "trial" if size > 1 else "record")
    if (averaged > 1).any():
        held = f"{counted(size, 'average')} of {int(averaged.sum())} trials in all"
    text = (
        f"The {'simulated ' * ('simulated' in ds.attrs)}data were {held}, from "
        f"{span(times[[0, -1]])}, on {sensors}, sampled at {schema.sampling_rate(times):.5g} Hz"
    )
    if "lowpass" in ds.attrs:
        text += (
            f" in a pass band of {ds.attrs.get('highpass', 0):.4g} to {ds.attrs['lowpass']:.4g} Hz"
        )
    return f"{text}. They were analysed with meg_nb {__version__}."


def _electrodes(ds: xr.Dataset) -> str:
    """Arrays that did not pass through `load` are as their user made them."""
    if "eeg" not in schema.sensor_types(ds) or not {"eeg_model", "electrodes_read"} & set(ds.attrs):
        return ""
    origin = str(ds.attrs.get("electrodes_read", "")).partition(" from ")[2].splitlines()
    places = f", and the electrodes' places were taken from {origin[0]}" if origin else ""
    return f"The EEG was put on the average reference{places}."


def _left_out(ds: xr.Dataset) -> str:
    """`ds` is what remained."""
    lines = str(ds.attrs.get("cleaning", "")).replace("your choice", "the analyst's choice")
    text = " ".join(lines.replace(" (clean=False)", "").splitlines())
    text, changes = re.subn(r"(left|projected) out:", r"had been \1 out:", text)
    how = "Artefacts were detected automatically, blind to the conditions. " * bool(changes)
    earlier = str(ds.attrs.get("left_out", "")).replace(EEG_LEFT_OUT, "were not used.").splitlines()
    return " ".join(filter(None, [*earlier, how + text]))


def _head(ds: xr.Dataset) -> str:
    is_eeg, how = schema.sensor_types(ds) == "eeg", _HEADS.get(ds.attrs.get("head_model", ""))
    if is_eeg.any() and (of_eeg := _EEG_HEADS.get(ds.attrs.get("eeg_model", ""))):
        how = of_eeg if is_eeg.all() else f"for MEG {how}, and for EEG {of_eeg}"
    spread = "a grid" if ds.attrs.get("source_space", "volume") == "volume" else "the cortex"
    fixed = " with fixed orientations" * (ds.sizes["orientation"] == 1)
    return (
        f"The lead field was {f'computed {how}' if how else 'given'}, for {ds.sizes['voxel']:,} "
        f"places{fixed} on {spread}, {1000 * voxel_spacing(ds):.2g} mm apart."
    )


def _filters(attrs: Attrs) -> str:
    """The index and its settings, for all that is built on `scan`."""
    chosen = {"max": ", which gave the highest peak", "min": ", which gave the lowest peak"}
    settings = dict(attrs) | {"chosen": chosen.get(attrs.get("c0_rule", ""), "")}
    settings["c0"] = ", ".join(f"{c0:g}" for c0 in np.atleast_1d(attrs["c0"]))
    index, estimator = (
        table[attrs[name]].format_map(settings)
        if attrs[name] in table
        else f"the registered {what} “{attrs[name]}”"
        for table, name, what in (
            (_INDICES, "index", "index"),
            (_ESTIMATORS, "covariance", "estimator"),
        )
    )
    of = "average" if attrs["trials"] == "average_first" else "data"
    text = f"{index}, from {estimator} of the {of} at {span(attrs['active'])}. "
    text += f"The baseline was {span(attrs['baseline'])}" if "baseline" in attrs else ""
    text += "There was no baseline" * ("baseline" not in attrs)
    text += f", {_NOISE[attrs['noise']]}, and the rank was {attrs['rank']}."
    if attrs["index"] in _UNLOADED:
        return text
    loading = attrs["loading"]
    if isinstance(loading, str):
        return f"{text} The diagonal was loaded with {_LOADINGS[loading]} eigenvalue of the noise."
    return f"{text} The diagonal was loaded with {100 * loading:g}% of the mean eigenvalue."


def _common_filter(attrs: Attrs) -> str:
    name = "a DICS beamformer (Gross et al., 2001)" if attrs.get("method") == "dics" else _LCMV
    loading = attrs.get("loading", "noise")
    load = "for the noise" if isinstance(loading, str) else f"by {100 * loading:g}%"
    return f"{name} of rank {attrs['rank']}, with its diagonal loaded {load}"


def _test(attrs: Attrs, exchanged: str, family: str = "the whole brain") -> str:
    if not attrs.get("permutations"):
        return ""
    return (
        f" P values are from {attrs['permutations']} permutations of {exchanged} "
        f"({_SIDES.get(attrs['alternative'], 'two-sided')}; seed {attrs['seed']}), and were "
        f"corrected for {family} by the maximum statistic (Nichols and Holmes, 2002)."
    )


def _scan(attrs: Attrs) -> str:
    return f"Activity{_condition(attrs)} was mapped with {_filters(attrs)}"


def _contrast(attrs: Attrs) -> str:
    band = f" at {_band(attrs)}" if "band" in attrs else ""
    shared = "a filter for each" if attrs["filters"] == "separate" else "a common filter"
    sessions = f", within each of {attrs['n_sessions']} sessions" * (attrs["n_sessions"] > 1)
    if "index" in attrs:
        used = _filters(attrs)
    else:  # the plain power in a band
        used = f"{_common_filter(attrs)}, at {span(attrs['active'])}."
    return (
        f"The conditions “{attrs['first']}” and “{attrs['second']}” were compared{band} by their "
        f"log-contrast (Zhang and Liu, 2015), through {shared}{sessions}. This used "
        f"{used}{_test(attrs, 'the trials’ conditions')}"
    )


def _difference(attrs: Attrs) -> str:
    what = f"The evoked responses of “{attrs['first']}” and “{attrs['second']}”"
    if "number" in attrs:
        what = (
            f"The evoked responses{_condition(attrs)} at one standard deviation above and below "
            f"the mean of “{attrs['number']}”, from a regression over the trials,"
        )
    what += f" were compared at {span(attrs['active'])}"
    what += f", in a band of {_band(attrs)}" if "band" in attrs else ""
    what += f", within each of {attrs['n_sessions']} sessions" * (attrs["n_sessions"] > 1)
    where = "at each sensor."
    if attrs["at_sources"]:
        where = (
            "at every voxel, and in the time courses of current dipoles that were common to both. "
            "Amplitudes and latencies are those of each main peak, with 95% intervals from "
            "resampling the trials."
        )
    test = _test(attrs, "the trials’ labels", "all places and times")
    return f"{what}, {where}{test}"


def _power_change(attrs: Attrs) -> str:
    against = f"the noise ({attrs.get('against', 'noise_cov')})"
    if "baseline" in attrs:
        against = f"that at {span(attrs['baseline'])}"
    if "added_noise" in attrs:
        against += f" (with {attrs['added_noise']} times the sensors' noise added to both)"
    return (
        f"The {attrs['power']} power of {_band(attrs)} at {span(attrs['active'])}"
        f"{_condition(attrs)} was compared with {against}, {_MEASURES[attrs['measure']]}, through "
        f"one filter: {_common_filter(attrs)}.{_test(attrs, 'the two windows within trials')}"
    )


def _over_time(attrs: Attrs) -> str:
    steps = f"in windows of {1000 * attrs['window']:.3g} ms, every {1000 * attrs['step']:.3g} ms"
    if "band" not in attrs:
        return f"Activity{_condition(attrs)} was followed {steps}, with {_filters(attrs)}"
    return (
        f"The power of {_band(attrs)}{_condition(attrs)} was followed {steps}, in dB against "
        f"{span(attrs['baseline'])}, through {_common_filter(attrs)}."
    )


def _time_frequency(attrs: Attrs) -> str:
    text = (
        f"The {attrs['power'].replace('_', '-')} power{_condition(attrs)} was resolved in time and "
        "frequency with Morlet wavelets"
    )
    if attrs["measure"] not in _MEASURES:
        return f"{text}."
    return f"{text}, and given {_MEASURES[attrs['measure']]} against {span(attrs['baseline'])}."


def _spectrum(attrs: Attrs) -> str:
    return (
        f"Spectra of {_band(attrs)}{_condition(attrs)} were estimated through a beamformer, from "
        f"Hann windows at a resolution of {attrs['resolution']:.3g} Hz, and divided by those of "
        f"{'the ' * (attrs['against'] == 'empty room')}{attrs['against']}."
    )


def _count(attrs: Attrs) -> str:
    start = f"Components{_condition(attrs)} at {span(attrs['active'])} were counted by"
    if "false_alarm" in attrs:
        return (
            f"{start} testing the covariance's eigenvalues against surrogates of the recording's "
            f"noise, at a false-alarm rate of {attrs['false_alarm']:g}."
        )
    rule = RULES[attrs["method"]][0] if attrs["method"] in RULES else attrs["method"]
    return f"{start} the rule “{rule}”{' (Yao et al., 2018)' * (attrs['method'] == 'spe')}."


def _sources(attrs: Attrs) -> str:
    number = {
        "given": "Their number was fixed beforehand",
        "by hand": "They were placed and refitted step by step, at the analyst's choice",
    }.get(attrs.get("count_rule", ""))
    if number is None and "false_alarm" in attrs:
        number = (
            "They were added for as long as the next stood out from surrogates of the recording's "
            f"noise, at a false-alarm rate of {attrs['false_alarm']:g}"
        )
    return (
        f"Current dipoles were fitted jointly to the data{_condition(attrs)} at "
        f"{span(attrs['active'])}, by least squares.{f' {number}.' if number else ''}"
    )


def _names(ds: xr.Dataset, atlas: Any) -> str:
    if "head_to_mni" not in ds.attrs:
        return ""
    basis = str(ds.attrs.get("mni_method", "template"))
    source = "the AAL atlas (Tzourio-Mazoyer et al., 2002)"
    return (
        f"MNI coordinates are from an affine registration ({basis}), and the names of regions "
        f"from {source if atlas is None else read_atlas(atlas).title}."
    )


_SENTENCES: dict[str, Callable[[Attrs], str]] = {
    "scan": _scan,
    "contrast": _contrast,
    "difference": _difference,
    "power_change": _power_change,
    "scan_over_time": _over_time,
    "time_frequency": _time_frequency,
    "power_spectrum": _spectrum,
    "count": _count,
    "sources": _sources,
}


def methods_paragraph(ds: xr.Dataset, results: Iterable[xr.Dataset], atlas: Any = None) -> str:
    """Plain text. `references.cited_in` gives the works that it cites."""
    parts = [_recording(ds), _electrodes(ds), _left_out(ds), _head(ds) if "leadfield" in ds else ""]
    parts += [
        _SENTENCES[result.attrs["kind"]](result.attrs | {"at_sources": "source" in result.dims})
        for result in results
    ]
    parts.append(_names(ds, atlas) if "leadfield" in ds else "")
    return " ".join(filter(None, dict.fromkeys(parts)))
