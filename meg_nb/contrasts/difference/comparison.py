"""All that a comparison makes without the labels, and the places at which it finds a difference."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.contrasts.difference.at_sources import SourceFeatures
from meg_nb.contrasts.difference.design import Design
from meg_nb.contrasts.difference.everywhere import Everywhere, Shapes, voxel_filters
from meg_nb.contrasts.difference.testing import Scores
from meg_nb.dipoles.fields import check_sources, unit_fields
from meg_nb.dipoles.fit_setup import FitOptions
from meg_nb.dipoles.sources import locate
from meg_nb.permutations.engine import LEVEL, family_wise_p
from meg_nb.preparation.options import TrialOptions
from meg_nb.preparation.prepared import PreparedRecording
from meg_nb.readout.blind_filters import nulling, source_rows, trial_reducer
from meg_nb.support.checks import Array, collecting_warnings, warn
from meg_nb.support.memory import check_memory

_SAME_PLACE = 0.02  # metres between a voxel and the source that it stands for
_MOST_PLACES = 8
_SHORTEST = 4  # samples


@dataclass(frozen=True)
class Finding:
    """At a source; or else at a voxel or sensor, by its position."""

    p_fwe: float
    score: float
    sample: int  # in the active window
    source: int | None = None
    place: int | None = None


class Comparison:
    def __init__(
        self, ds: xr.Dataset, design: Design, options: TrialOptions, sources: xr.Dataset | None
    ) -> None:
        self.ds, self.design, self.has_head = ds, design, "leadfield" in ds
        # Under one label, the compared trials cannot tell the noise or the fit which is which.
        names = schema.conditions(ds)
        labels = np.full(ds.sizes["trial"], "others", dtype=object)
        if names:
            labels[:] = np.unique(schema.values(ds, "condition"), return_inverse=True)[1].astype(
                str
            )
        labels[design.trials] = "compared"
        prepared = PreparedRecording(ds.assign_coords(condition=("trial", labels.astype(str))))
        options = replace(options, condition="compared", trials="auto")
        self.selection = selection = prepared.single_trials(options)
        self.active = selection.active(options.active).window
        if self.active.stop - self.active.start < _SHORTEST:
            raise ValueError(f"The active window must hold {_SHORTEST} samples or more.")
        self.baseline = schema.baseline_slice(selection.times, options.baseline)
        self.rate = schema.sampling_rate(selection.times)
        for note in [*selection.notes, *prepared.baseline_doubts(options)]:
            warn(note)

        self.sources, self.fields = None, np.empty((0, len(selection.names)))
        self.reducer = np.diag(selection.variances**-0.5)
        if self.has_head:
            if sources is None:
                with collecting_warnings():
                    sources = locate(prepared, FitOptions.among(vars(options)))
            self.sources = check_sources(ds, sources)
            self.fields = unit_fields(ds, self.sources)[:, selection.sensors]
            self.reducer = trial_reducer(prepared, options)
            axes, filters = voxel_filters(prepared.lead_field(options), self.reducer)
        else:
            axes = np.eye(len(self.reducer), dtype=np.float32)
            filters = [(np.arange(len(axes)), axes[None])]
        self._axes = axes
        self.scores = Scores(design, self._features(self.courses), self._everywhere(filters))

    def _through(self, rows: Array) -> Array:
        """The trials (row, time, trial), each from its own baseline's level."""
        size = len(rows) * len(self.selection.times) * len(self.design.trials)
        check_memory(24.0 * size, "This comparison", "Crop the trials, or resample them.")
        outputs = self.selection.segment.filtered(rows, average=False)
        return np.asarray(outputs - outputs[:, self.baseline or self.active].mean(1, keepdims=True))

    def _source_courses(self, nulled: Array) -> Array:
        """Each source's moment, without the other sources and the whitened columns `nulled`."""
        return self._through(source_rows(nulling(self.reducer, nulled), self.fields))

    @cached_property
    def courses(self) -> Array:
        return self._source_courses(np.empty((len(self.reducer), 0)))

    def _features(self, courses: Array) -> SourceFeatures:
        return SourceFeatures.of(courses[:, self.active], self.design, self.rate)

    def _everywhere(self, filters: list[tuple[Array, Array]]) -> Everywhere:
        trials = self._through(self._axes.T @ self.reducer)[:, self.active]
        self._difference = trials @ self.design.contrast
        some = self.design.centred(trials[:: 1 + len(trials) // 32])
        self._shapes = Shapes.for_noise(some.swapaxes(1, 2), self.rate)
        size = self.ds.sizes["voxel"] if self.has_head else len(trials)
        check_memory(
            16.0 * size * self._shapes.shapes.shape[1], "This test", "Use a larger spacing."
        )
        return Everywhere(
            np.tensordot(self._shapes.filters.T, trials, (1, 1)), filters, size, self.design
        )

    def _at_sources(self, nulled: Array) -> tuple[Array, Array]:
        """Each source's best score, and the sample at which it differs most."""
        features = self.scores.sources
        if nulled.shape[1]:
            features = self._features(self._source_courses(nulled))
        waveforms, times = (one[0] for one in features.energies(self.design.contrast[None]))
        times = times.reshape(features.of_time.shape[:2]) - self.scores.usual[1]
        best = np.maximum(
            waveforms.reshape(-1, 2).max(axis=1) - self.scores.usual[0], times.max(axis=1)
        )
        return best, times.argmax(axis=1)

    def _source_near(self, voxel: int) -> int | None:
        if self.sources is None or not len(self.fields):
            return None
        distances = np.linalg.norm(
            schema.positions(self.sources) - schema.positions(self.ds)[voxel], axis=1
        )
        return int(distances.argmin()) if distances.min() <= _SAME_PLACE else None

    def findings(self, maxima: Array) -> list[Finding]:
        """The most significant first, with every source and at least one place among them.

        A difference spreads over the map and leaks into the sources' filters. So each is
        projected out before the next is judged, against the same threshold.
        """
        everywhere, waiting = self.scores.everywhere, list(range(len(self.fields)))
        patterns = everywhere.patterns(self.design.contrast[None])[0]
        nulled, explained = np.empty((len(self.reducer), 0)), np.empty((patterns.shape[1], 0))
        found: list[Finding] = []

        def finding(score: float, sample: int, **where: int | None) -> Finding:
            score = min(score, maxima[0])  # a projection may lift it above all that was tested
            p_fwe = float(family_wise_p(maxima, np.array([score]))[0])
            return Finding(p_fwe, float(score), int(sample), **where)

        for _ in range(len(waiting) + _MOST_PLACES):
            basis = np.linalg.qr(explained)[0].astype(np.float32)
            left = patterns - patterns @ basis @ basis.T
            places = everywhere.strongest(left[None])[0] - self.scores.usual[2]
            if not found:  # the very numbers that the null has tied with
                places = self.scores.split(self.scores.observed)[2]
            place, (scores, samples) = int(np.nanargmax(places)), self._at_sources(nulled)
            shape, field = everywhere.best_at(place, left)
            course = np.abs(field @ self._difference * self._shapes.shapes[:, shape])
            best = finding(places[place], int(course.argmax()), place=place)
            source = max(waiting, key=lambda number: scores[number], default=None)
            if source is not None and scores[source] >= best.score:
                best = finding(scores[source], samples[source], source=source)
            elif self.has_head and (source := self._source_near(place)) in waiting:
                best = finding(best.score, samples[source], source=source)
            if best.p_fwe > LEVEL and found:
                break
            found.append(best)
            if best.source is not None:
                waiting.remove(best.source)
                field = self._axes.T @ self.reducer @ self.fields[best.source]
            elif self.has_head:
                nulled = np.column_stack([nulled, self._axes @ field / np.linalg.norm(field)])
            else:  # what the neighbours of a sensor show with it is the same difference
                field = left[shape]
            explained = np.column_stack([explained, field / np.linalg.norm(field)])
        scores, samples = self._at_sources(nulled)
        found += [finding(scores[number], samples[number], source=number) for number in waiting]
        return sorted(found, key=lambda one: (one.p_fwe, -one.score))
