"""Two conditions' power in a band, through a common filter."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.beamformers.options import Options
from meg_nb.covariance.selection import select
from meg_nb.dynamics.band_windows import active_samples
from meg_nb.dynamics.common_filter import CommonFilter, trial_powers
from meg_nb.head.fields.lead_field import LeadField, Tile
from meg_nb.signal.bands import Band, recorded_band, resolution_notes
from meg_nb.support.checks import Array

_APPLY = ("active", "loading", "rank", "precision")


class BandContrast:
    """The filter knows no labels, so each trial's power at each voxel is computed only once."""

    def __init__(self, ds: xr.Dataset, trials: Array, options: Options, band: Band | str) -> None:
        selection = select(ds, trials, rank=options.rank)
        active = selection.active(options.active)
        edges = recorded_band(band, ds.attrs, schema.sampling_rate(selection.times))
        samples, independent, seconds = active_samples(active, edges)
        flat = samples.reshape(len(samples), -1)
        common = CommonFilter(selection, flat @ flat.T / len(trials), independent, options.loading)
        work = partial(_tile_powers, common, np.tensordot(common.transform.T, samples, 1))
        self.powers = np.full((len(trials), ds.sizes["voxel"]), np.nan)
        for voxels, part in LeadField(ds, selection.sensors).map(work):
            self.powers[:, voxels] = part.T
        if np.isnan(self.powers).all():
            raise ValueError("The lead field is zero at every voxel. Check the head model.")
        self.notes = [*selection.notes, *resolution_notes(edges, seconds, "window")]
        attrs: dict[str, Any] = {
            "band": np.array(edges),
            "active": selection.times[active.window][[0, -1]].astype(float),
            "loading": options.loading,
            "rank": common.rank,
            "rank_limit": options.rank,
        }
        self.attrs = {name: value for name, value in attrs.items() if value is not None}

    @staticmethod
    def serves(options: Options) -> bool:
        """Whether none of the options asks for one of the papers' indices or estimates."""
        usual = vars(Options())
        return all(usual[key] == value or key in _APPLY for key, value in vars(options).items())

    def maps(self, firsts: Array) -> Array:
        """ln(mean power of the marked trials / that of the rest), for each row of marks."""
        means = [
            marks / marks.sum(axis=1, keepdims=True) @ self.powers for marks in (firsts, ~firsts)
        ]
        return np.asarray(np.log(means[0] / means[1]))


def _tile_powers(common: CommonFilter, samples: Array, tile: Tile) -> tuple[Array, Array]:
    return tile.voxels, trial_powers(common.scalar(tile)[0], samples)
