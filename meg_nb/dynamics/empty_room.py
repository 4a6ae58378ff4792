"""An empty-room record as the baseline of a resting one."""

from dataclasses import replace

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import Selection, check_finite, whole_segment
from meg_nb.head.sensors.names import match_names
from meg_nb.preparation.cleaning.removal import projected, projection_of
from meg_nb.signal.bands import pass_band
from meg_nb.support.checks import listing, warn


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
