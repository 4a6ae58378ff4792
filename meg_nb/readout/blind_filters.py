"""Filters that keep a source's size, and are one for all conditions.

They are weighted least squares. They weigh the sensors by a single trial's noise and not by the
response, which a beamformer would cancel, and they null the other sources by their fields.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from meg_nb import schema
from meg_nb.dipoles.fields import unit_fields
from meg_nb.dipoles.fit_setup import FitOptions
from meg_nb.dipoles.sources import locate
from meg_nb.head.fields.lead_field import non_silent_tiles
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.readout.place_filters import PlaceFilters
from meg_nb.signal.polarity import deflections, polarity
from meg_nb.support.checks import Array, collecting_warnings

_REACH = 0.025  # within this, a place does not null the nearest source
_SAME = 0.015  # within this, a peak stands for it


def source_rows(reducer: Array, fields: Array) -> Array:
    """Rows (source, sensor) that each pass one of the fields with unit gain, and null the rest."""
    whitened = reducer @ fields.T
    lengths = np.linalg.norm(whitened, axis=0)
    return np.asarray(np.linalg.pinv(whitened / lengths) / lengths[:, None] @ reducer)


def nulling(reducer: Array, columns: Array) -> Array:
    """The reducer with these whitened columns projected out."""
    basis = np.linalg.qr(columns)[0]
    return np.asarray(reducer - basis @ (basis.T @ reducer))


def trial_reducer(prepared: PreparedRecording, options: TrialOptions) -> Array:
    """Whitens a single trial's noise, as learned from how the trials differ."""
    return prepared.single_trial_whitener(replace(options, trials="average_first"), "auto").reducer


class BlindFilters:
    """Of all trials of a cleaned recording, whatever their conditions."""

    def __init__(self, ds: xr.Dataset, options: TrialOptions) -> None:
        self.ds, self._options = ds, replace(options, condition=None, trials="auto")
        self._prepared = PreparedRecording(ds, pool=np.arange(ds.sizes["trial"]))
        self.selection = self._prepared.single_trials(self._options)

    def of_sources(self, sources: xr.Dataset) -> Array:
        fields = unit_fields(self.ds, sources)[:, self.selection.sensors]
        return source_rows(self._reducer, fields)

    @cached_property
    def _reducer(self) -> Array:
        return trial_reducer(self._prepared, self._options)

    @cached_property
    def noise(self) -> Array:
        root = np.linalg.pinv(self._reducer)
        return np.asarray(root @ root.T)

    @cached_property
    def _off_grid(self) -> OffGridFields:
        return OffGridFields(self.ds)

    def leaves_grid(self, points: Array) -> bool:
        """Whether the head model is known at these very points."""
        return self._off_grid.available and bool(self._off_grid.covers(points).all())

    @cached_property
    def sources(self) -> xr.Dataset:
        """Those that would leak into a place's course."""
        with collecting_warnings():
            return locate(self._prepared, FitOptions.among(vars(self._options)))

    @cached_property
    def _source_fields(self) -> Array:
        if not self.sources.sizes["source"]:
            return np.empty((len(self._reducer), 0))
        return np.asarray(
            self._reducer @ unit_fields(self.ds, self.sources)[:, self.selection.sensors].T
        )

    def sources_behind(self, peaks: Array) -> Array:
        """A peak's depth is rough, and a millimetre of depth is some 4% of a moment."""
        if not len(places := schema.positions(self.sources)):
            return peaks
        distances = cdist(peaks, places)
        is_same = distances.min(axis=1, keepdims=True) <= _SAME
        return np.where(is_same, places[distances.argmin(axis=1)], peaks)

    def _deflections(self, courses: Array) -> Array:
        times, options = self.selection.times, self._options
        active = schema.active_slice(times, options.active)
        return deflections(courses, active, schema.baseline_slice(times, options.baseline))

    @cached_property
    def _response(self) -> Array:
        return self._deflections(self.selection.segment.filtered(None, average=True)[:, :, 0])

    @cached_property
    def covariance(self) -> Array:
        """Of the activity that directions are chosen for: the average, unless power rises too."""
        if self.sources.attrs["trials"] == "average_first":
            return np.asarray(self._response @ self._response.T / self._response.shape[1])
        return self.selection.active(self._options.active).covariance

    def signs(self, rows: Array) -> Array:
        """For rows (place, sensor), by the average of all conditions."""
        leaders = self._deflections(self.sources["moment"].transpose("source", "time").values)
        return polarity(np.nan_to_num(rows) @ self._response, leaders)

    def at(
        self, voxels: Array, points: Array, vector: bool, together: bool = False
    ) -> PlaceFilters:
        """Each nulls all sources but its own. The voxels of a region have theirs `together`."""
        lead_field = self._prepared.lead_field(self._options)
        fields = np.array(lead_field.at(voxels), dtype=float)
        between = ~np.isclose(points, schema.positions(self.ds)[voxels], atol=1e-6).all(axis=1)
        if between.any() and self.leaves_grid(points):
            exact = self._off_grid.fields(points[between])[:, :, lead_field.sensors]
            fields[:, between] = exact.transpose(2, 0, 1)
        found = PlaceFilters.blank(len(voxels), fields.shape[2], len(fields), vector)
        kinds, groups = np.unique(
            self._heard(voxels, points, together), axis=0, return_inverse=True
        )
        for number, heard in enumerate(kinds):
            reducer = nulling(self._reducer, self._source_fields[:, ~heard])
            self._fill(found, np.flatnonzero(groups == number), fields, reducer, vector)
        return found

    def _heard(self, voxels: Array, points: Array, together: bool) -> Array:
        """Shaped (place, source). A region hears all the sources in it, or else the nearest."""
        places = schema.positions(self.sources).reshape(-1, 3)
        distances = cdist(points, places)
        if together:
            distances[:] = distances.min(axis=0)
            inside = np.isin(cdist(places, schema.positions(self.ds)).argmin(axis=1), voxels)
            if inside.any():
                return np.broadcast_to(inside, distances.shape)
        return np.asarray(distances <= distances.min(axis=1, keepdims=True, initial=_REACH))

    def _fill(
        self, found: PlaceFilters, chosen: Array, fields: Array, reducer: Array, vector: bool
    ) -> None:
        covariance = reducer @ self.covariance @ reducer.T
        for tile in non_silent_tiles(fields[:, chosen], self.selection.types):
            # On orthonormal axes the noise is white, so the first component stands out most.
            axes, triangle = np.linalg.qr((tile.fields @ reducer.T).swapaxes(1, 2))
            inverse, axes = np.linalg.pinv(triangle), axes.swapaxes(1, 2)
            first = np.linalg.eigh(axes @ covariance @ axes.swapaxes(1, 2))[1][:, :, -1:]
            along = (inverse @ first)[:, :, 0]
            sizes = np.linalg.norm(along, axis=1, keepdims=True)
            rows = (first.swapaxes(1, 2) @ axes)[:, 0] @ reducer * sizes
            signs, at = self.signs(rows)[:, None], chosen[tile.voxels]
            along = (signs * along / sizes).T
            found.directions[at], found.fields[at] = tile.in_head(along), tile.along(along)
            if vector:
                found.rows[at] = tile.directions.swapaxes(1, 2) @ inverse @ axes @ reducer
            else:
                found.rows[at, 0] = signs * rows
