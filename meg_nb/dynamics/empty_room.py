"""An empty-room record as the baseline of a resting one."""

from dataclasses import replace

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection, check_finite, whole_segment
from meg_nb.head.sensors.names import match_names
from meg_nb.preparation.cleaning.removal import projected, projection_of
from meg_nb.signal.bands import pass_band
from meg_nb.support.checks import Array, listing, warn

_LEAST_SECONDS, _LEAST_SAMPLES = 10, 60  # 60 independent samples give a power to 0.8 dB
_FLOORS_APART = 4  # a ratio of powers
_LOUDER, _LOUDER_SHARE = 2, 0.05  # a ratio of powers, and a share of the sensors


def room_segment(
    room: xr.Dataset, ds: xr.Dataset, selection: Selection, band: tuple[float, float]
) -> Segment:
    """All of the room's record, on the selection's sensors and in their order."""
    room = schema.validate(room)
    rows = match_names(selection.names, list(schema.values(room, "sensor")))
    if (rows < 0).any():
        raise ValueError(
            f"The empty room lacks the sensors {listing(selection.names[rows < 0])}. Leave them "
            "out of the recording: ds.drop_sel(sensor=[...])."
        )
    ours, theirs = (one.attrs.get("compensation") for one in (ds, room))
    if None not in (ours, theirs) and ours != theirs:
        raise ValueError(
            f"The empty room has CTF compensation grade {theirs}, but the data have {ours}. "
            "Bring them to one with MNE's apply_gradient_compensation."
        )
    if "n_averaged" in room.variables and (schema.values(room, "n_averaged") > 1).any():
        raise ValueError("The empty room is an average, which has lost its noise. Load its record.")
    segment = replace(whole_segment(room, np.arange(room.sizes["trial"])), sensors=rows)
    check_finite(np.diag(segment.covariance), selection.names)
    rate = schema.sampling_rate(segment.times)
    if band[1] > rate / 2 * (1 + 1e-9):
        raise ValueError(
            f"The empty room was sampled at {rate:g} Hz, too slowly for a band up to {band[1]:g} "
            f"Hz. Choose a band under {rate / 2:g} Hz."
        )
    own_rate = schema.sampling_rate(selection.times)
    kept = [np.clip(pass_band(one.attrs, at), *band) for one, at in ((ds, own_rate), (room, rate))]
    if not np.allclose(kept[0], kept[1], rtol=0, atol=0.05 * (band[1] - band[0])):
        warn(
            f"Of this band, the recording's filters keep {kept[0][0]:g}–{kept[0][1]:g} Hz and the "
            f"empty room's {kept[1][0]:g}–{kept[1][1]:g} Hz, so their powers differ for that "
            "reason too: load both with the same band."
        )
    fields, filters = projection_of(ds, selection.sensors)
    if not fields.size:
        return segment
    return Segment.of_array(projected(segment.read(), fields, filters), segment.times)


def recorded_seconds(segment: Segment) -> float:
    return segment.count / schema.sampling_rate(segment.times)


def room_doubt(
    common: CommonFilter,
    covariances: tuple[Array, Array],
    seconds: float,
    width: float,
    independent: float,
) -> str:
    """Why a room of `seconds` may not show the recording's noise in `width` Hz, or nothing.

    The covariances are the recording's, from `independent` samples, and the room's. A room's
    noise is part of the recording, and makes up most of the recording's quietest directions.
    """
    recording, room = covariances
    causes, needed = [], max(_LEAST_SECONDS, _LEAST_SAMPLES / (2 * width))
    if seconds < needed * (1 - 1e-6):
        causes.append(f"it lasts {seconds:.2g} s, and {width:.3g} Hz need {needed:.0f} s or more")
    chance = np.exp(2 * np.sqrt(1 / (seconds * width) + 2 / independent))  # two standard errors
    louder = np.diag(room) > max(_LOUDER, chance) * np.diag(recording)
    quiet = common.transform[:, common.rank // 2 :]
    floor = np.median(np.vecdot(quiet.T, quiet.T @ room))
    if louder.mean() > _LOUDER_SHARE:
        causes.append(
            f"it is louder than the recording on {louder.sum()} of {len(louder)} sensors, so it "
            "seems to come from another day or system, or to be processed differently"
        )
    elif common.noise_variance > _FLOORS_APART * floor:
        causes.append(
            "it is far quieter than even the quietest part of the recording, so either it comes "
            "from another system or was processed differently, or brain activity hides the "
            "sensors' noise everywhere"
        )
    if not causes:
        return ""
    return (
        f"The empty room is a poor measure of this recording's noise: {'; and '.join(causes)}. "
        "The whole brain may seem to rise, and the peaks, above all the deep ones, may be false. "
        "Use a minute or more of the same day's empty room, processed as the recording was, or "
        "compare two states of the person with mn.contrast."
    )
