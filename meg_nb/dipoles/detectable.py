"""The least moment that the search would have found at each voxel."""

from functools import partial

import numpy as np
import xarray as xr
from scipy.fft import dct
from scipy.special import chndtr

from meg_nb.detection.evidence import Statistics
from meg_nb.detection.null import WhitenedData
from meg_nb.dipoles.whitened_tile import FieldWhitener
from meg_nb.head.fields.lead_field import LeadField, Span
from meg_nb.support.checks import Array
from meg_nb.support.wording import worded

POWER = 0.8
_WIDTH = 0.02  # seconds: the standard deviation of the response that is asked about
_SHORTEST_BASELINE = 0.19  # seconds: the usual 0.2, less a sample
_FREEDOM = 6  # noise adds to a fit through its amplitude, direction, latency and place
_SHIFTS = np.linspace(-1, 1, 5)  # in widths; the search's shapes match some latencies better
# Draws from an average hold its response, which raises its own threshold. Planted sources have to
# be this much larger for that, in lifelike and in real noise alike.
_SELF_MASKING = 1.25
_TURNS = np.sin((np.arange(16) + 0.5) * np.pi / 32) ** 2
_FLATNESS = np.linspace(0, 1, 21)  # the weaker direction's field over the stronger's


def _responses(view: WhitenedData) -> Array:
    """Whitened Gaussian bumps (cosine, shift) with a peak of 1, about the window's middle."""
    length = view.waveforms.length
    width = min(_WIDTH * view.waveforms.rate, length / 6)
    since = (np.arange(length) - (length - 1) / 2) / width - _SHIFTS[:, None]
    bumps = np.exp(-(since**2) / 2)
    return view.waveforms.whiten(dct(bumps, norm="ortho")).T


def _needed_sizes(view: WhitenedData, thresholds: Statistics) -> Array:
    """For each flatness, the peak of the stronger direction's whitened field that is found."""
    matched = view.waveforms.energies(view.gain * _responses(view)[None])
    shares = {kind: matched[kind].max(axis=0) for kind in matched if kind != "sustained"}
    kind = max(shares, key=lambda kind: shares[kind].mean() / thresholds[kind])
    energies = np.geomspace(0.05, 500, 200) * thresholds[kind]
    chances = 1 - chndtr(thresholds[kind], _FREEDOM, energies)
    heard = 1 - _TURNS * (1 - _FLATNESS[:, None] ** 2)
    squares = energies / shares[kind].mean()
    scores = np.multiply.outer(np.multiply.outer(squares, heard), shares[kind])
    found = np.interp(scores, energies, chances).mean(axis=(2, 3))
    return np.sqrt([np.interp(POWER, row, squares) for row in found.T])


def _allowance(view: WhitenedData) -> float:
    """NaN for an average with so short a baseline that a response may never stand out."""
    baseline = view.waveforms.baseline_length / view.waveforms.rate
    return 1 if not baseline else _SELF_MASKING if baseline >= _SHORTEST_BASELINE else np.nan


def _sizes(whitener: FieldWhitener, nulled: Array, voxels: Span) -> list[tuple[Array, Array]]:
    return [(tile.voxels, tile.field_sizes(nulled)) for tile in whitener.tiles(voxels)]


def detectable(
    view: WhitenedData,
    thresholds: Statistics,
    whitener: FieldWhitener,
    lead_field: LeadField,
    nulled: Array,
) -> xr.Variable:
    """Beside the found fields, which are the columns `nulled`. NaN where it cannot be known."""
    moments = np.full(lead_field.variable.sizes["voxel"], np.nan)
    if view.series is not None and (allowance := _allowance(view)) > 0:
        needed = allowance * _needed_sizes(view, thresholds)
        for voxels, sizes in lead_field.map_spans(partial(_sizes, whitener, nulled)):
            stronger, weaker = sizes[:, 0], sizes[:, min(1, sizes.shape[1] - 1)]
            moments[voxels] = np.interp(weaker / stronger, _FLATNESS, needed) / stronger
    return xr.Variable("voxel", moments, {"units": "A m", "long_name": "Least detectable moment"})


WHERE_MAPPED = worded(
    "The map `detectable` gives this for each place.",
    page="“What could be detected”, in the Sources tab, maps this for each place.",
)


def ruled_out(moments: Array, from_trials: bool) -> str:
    """What finding nothing means."""
    if np.isnan(moments).all():
        return (
            "What this rules out cannot be said: that takes a window of ordinary length, and "
            "single trials or a baseline of 0.2 s."
        )
    best, half = (float(f"{1e9 * size:.2g}") for size in np.nanpercentile(moments, [10, 50]))
    return (
        f"A brief phase-locked response of {half:g} nAm would have been found four times in five "
        f"in half of the brain, and one of {best:g} nAm in the tenth that the sensors see best. "
        f"{WHERE_MAPPED}"
    ) + " Without single trials these sizes are rough." * (not from_trials)
