"""Two conditions' power in a band, through a common filter."""

from functools import partial
from typing import Any

import numpy as np

from meg_nb import schema
from meg_nb.beamformers.common_filter import CommonFilter, common_loading, trial_powers
from meg_nb.beamformers.options import Options
from meg_nb.dynamics.band_windows import active_samples
from meg_nb.head.fields.lead_field import Tile
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.signal.bands import Band, recorded_band, resolution_notes
from meg_nb.support.checks import Array, listing

_UNUSED = ("c0", "baseline", "lags", "exponent")


class BandContrast:
    """The filter knows no labels, so each trial's power at each voxel is computed only once."""

    def __init__(self, prepared: PreparedRecording, options: Options, band: Band | str) -> None:
        ds, selection = prepared.ds, prepared.single_trials(options)
        trials = selection.segment.trials
        active = selection.active(options.active)
        edges = recorded_band(band, ds.attrs, schema.sampling_rate(selection.times))
        samples, independent, seconds = active_samples(active, edges)
        flat = samples.reshape(len(samples), -1)
        common = CommonFilter.of(
            selection, flat @ flat.T / len(trials), independent, options.loading
        )
        work = partial(_tile_powers, common, np.tensordot(common.transform.T, samples, 1))
        self.powers = np.ascontiguousarray(prepared.lead_field(options).filled(work).T)
        self.notes = [*selection.notes, *resolution_notes(edges, seconds, "window")]
        if unused := [name for name in options.changed if name in _UNUSED]:
            self.notes.append(f"A band's power is compared without {listing(unused)}.")
        attrs: dict[str, Any] = {
            "band": np.array(edges),
            "active": selection.times[active.window][[0, -1]].astype(float),
            "loading": common_loading(options.loading),
            "rank": common.rank,
            "rank_limit": options.rank,
        }
        self.attrs = {name: value for name, value in attrs.items() if value is not None}

    @staticmethod
    def serves(options: Options) -> bool:
        """Unless the user has named another method, which then runs on filtered trials."""
        named = {"index", "covariance", "noise"} & options.changed.keys()
        return not named and options.trials != "average_first"

    def maps(self, firsts: Array) -> Array:
        """ln(mean power of the marked trials / that of the rest), for each row of marks."""
        means = [
            marks / marks.sum(axis=1, keepdims=True) @ self.powers for marks in (firsts, ~firsts)
        ]
        return np.asarray(np.log(means[0] / means[1]))


def _tile_powers(common: CommonFilter, samples: Array, tile: Tile) -> tuple[Array, Array]:
    return tile.voxels, trial_powers(common.scalar(tile)[0], samples)
