"""The steps of the search for artefacts, in their order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.learned import split_variance
from meg_nb.covariance.rank import data_subspace
from meg_nb.covariance.segment import Segment
from meg_nb.covariance.selection import typical
from meg_nb.covariance.whitener import inverse_root
from meg_nb.preparation.cleaning.artefacts import Artefacts, Pattern
from meg_nb.preparation.cleaning.bad_sensors import bad_sensors
from meg_nb.preparation.cleaning.locked import Locked, locked_patterns
from meg_nb.preparation.cleaning.origins import Origins, candidate_fields
from meg_nb.preparation.cleaning.outliers import Peaks
from meg_nb.preparation.cleaning.pieces import FEWEST_PIECES, Pieces
from meg_nb.preparation.cleaning.quiet import QuietNoise, likely_quiet, widened
from meg_nb.preparation.cleaning.recurring import (
    LOUD,
    REFERENCE_ORIGINS,
    far_out,
    recurring_patterns,
)
from meg_nb.support.checks import Array, counted

_FEWEST_DIMENSIONS, _FEWEST_SAMPLES = 10, 16
_DRAWS = 12
_RECURRING = {
    "eyes": "blinks or eye movements",
    "heart": "heartbeats",
    "muscle": "muscle",
    "outside": "a field from outside the head",
    "sensors": "interference",
}
_NO_PLACES = (
    "The sensors' places around the head are not known, so reversed sensors and fields from "
    "outside the brain were not looked for, beyond those that an EOG or ECG shows."
)
_TOO_FEW = "Blinks, heartbeats and outlying trials can be found only in {} or more single trials."


@dataclass(frozen=True)
class Choices:
    """See `clean`. Sensors and trials are positions in the dataset."""

    sensor_threshold: float | None = 5.0
    trial_threshold: float | None = 3.0
    patterns: bool = True
    drop_sensors: Sequence[int] = ()
    keep_sensors: Sequence[int] = ()
    drop_trials: Sequence[int] = ()
    keep_trials: Sequence[int] = ()


def _beside(columns: Array) -> Array:
    """Orthonormal rows for all that is orthogonal to these columns."""
    return np.asarray(np.linalg.qr(columns, mode="complete")[0][:, columns.shape[1] :].T)


class Inspection:
    """One pass over the sensors that are not yet known to be bad."""

    def __init__(self, pieces: Pieces, bad: dict[int, str], choices: Choices) -> None:
        self.ds, self.bad, self.choices = pieces.ds, bad, choices
        self.good = np.setdiff1d(pieces.sensors, list(bad))
        self.pieces = pieces.on(self.good) if bad else pieces
        fields = candidate_fields(self.ds)
        self.fields = fields and {name: one[:, :, self.good] for name, one in fields.items()}
        self.leaks, self.reducer = self._subspace(pieces)
        self.patterns: list[Pattern] = []
        self._whitener = self.reducer  # the best so far, with no pattern taken out
        self.is_averaged = "n_averaged" in self.ds.variables and bool(
            (self.ds["n_averaged"] > 1).any()
        )

    def _whole(self, field: Array) -> Array:
        """On all sensors."""
        whole = np.zeros(self.ds.sizes["sensor"])
        whole[self.good] = field
        return whole

    def _subspace(self, pieces: Pieces) -> tuple[list[Pattern], Array]:
        """The bad sensors' leaks, and the map to what the good ones span without those."""
        levels = np.sqrt(np.median(np.square(pieces.sample).mean(axis=2, dtype=float), axis=1))
        scale = 1 / np.maximum(typical(levels, schema.sensor_types(self.ds)), 1e-150)
        # The trials as they are stored: single precision would hide a loss of rank.
        trials = np.unique(pieces.trials[~pieces.is_gap])[:: 1 + len(pieces) // 40]
        stated = min(int(self.ds.attrs.get("rank", len(scale))), len(scale))
        times = schema.values(self.ds, "time")
        window = slice(0, min(len(times), 10_000))
        segment = Segment(self.ds.variables["data"], times, pieces.sensors, trials, window)
        basis = data_subspace(segment, scale, stated)
        if basis is None:
            return [], np.diag(scale[self.good])
        spread = basis[self.good] @ basis[list(self.bad)].T
        columns, sizes, _ = np.linalg.svd(spread, full_matrices=False)
        leaked = columns[:, sizes > 1e-4]
        leaks = [Pattern("leak", "", self._whole(one / scale[self.good])) for one in leaked.T]
        rest = basis[self.good] - leaked @ (leaked.T @ basis[self.good])
        axes, sizes, _ = np.linalg.svd(rest, full_matrices=False)
        return leaks, axes[:, sizes > 0.5].T * scale[self.good]

    def _add(self, kind: str, when: str, field: Array) -> None:
        earlier = sum(pattern.kind == kind for pattern in self.patterns)
        name = f"{kind} {earlier + 1}" if earlier else kind
        self.patterns.append(Pattern(name, when, self._whole(field)))

    def _origins(self, noise: QuietNoise) -> Origins | None:
        return None if self.fields is None else Origins(self.fields, noise.whitener @ self.reducer)

    def _noise(self, quiet: Array | None) -> QuietNoise:
        samples = np.tensordot(self.reducer.astype(np.float32), self.pieces.residuals, 1)
        quiet = likely_quiet(samples) if quiet is None else quiet
        return QuietNoise(samples, quiet, self.pieces.rate)

    def _without_recurring(self) -> QuietNoise:
        """Takes the recurring patterns out of `reducer`, and returns the noise of what is left."""
        pieces, noise, marked = self.pieces, self._noise(None), dict[str, Array]()
        for kind, channel in pieces.references():
            origin = REFERENCE_ORIGINS[kind]
            marked[origin] = marked.get(origin, False) | far_out(channel)
        loud = np.any([noise.loudness > LOUD, *marked.values()], axis=0)
        quiet = noise.quiet & ~widened(loud, pieces.rate)
        if loud.any() and quiet.mean() > 0.3:
            noise = QuietNoise(noise.samples, quiet, pieces.rate)
        self._whitener = noise.whitener @ self.reducer
        if not loud.any() or not self.choices.patterns:
            return noise
        whitened, sensors = (
            np.tensordot(noise.whitener, noise.samples, 1),
            noise.whitener @ self.reducer,
        )
        found = list(
            recurring_patterns(whitened, noise.loudness, marked, self._origins(noise), sensors)
        )
        if not found:
            return noise
        courses = np.array([one.course.ravel() for one in found], dtype=float)
        during = courses.any(axis=0)
        measured = pieces.residuals.reshape(len(self.good), -1)[:, during]
        fields = np.linalg.lstsq(courses[:, during].T, measured.T)[0]
        for one, field in zip(found, fields, strict=True):
            self._add(_RECURRING[one.origin], self._when(one.course), field)
        self.reducer = _beside(self.reducer @ fields.T) @ self.reducer
        return self._noise(noise.quiet)

    def _when(self, course: Array) -> str:
        """The latency of events that gather after the stimulus; else how common they are."""
        pieces = self.pieces
        if not pieces.are_trials:
            return ""
        course = np.abs(course[~pieces.is_gap[pieces.learned_from]])
        times = schema.values(self.ds, "time")[:: pieces.stride]
        peaks = times[course.argmax(axis=1)[course.any(axis=1)]]
        if len(peaks) >= FEWEST_PIECES and 3 * np.ptp(
            np.quantile(peaks, [0.3, 0.7])
        ) < 0.5 * np.ptp(times):
            return f"at {1000 * np.median(peaks):.0f} ms"
        if len(pieces.learned_from) < len(pieces):
            return f"in {len(peaks) / len(course):.0%} of the trials"
        return f"in {counted(len(peaks), 'trial')}" if len(peaks) else "between the trials"

    def _draws(self, trials: Array) -> tuple[Array, Array] | None:
        """The average, and draws (draw, sensor, time) of its noise."""
        count, times = len(trials), schema.values(self.ds, "time")
        if count >= FEWEST_PIECES:
            random = np.random.default_rng(0).standard_normal((count, min(_DRAWS, count - 1)))
            weights = np.linalg.qr(np.column_stack([np.ones(count), random]))[0]
            weights[:, 0] = count**-0.5
            sums = self.pieces.combined(trials, weights)
            sums = sums - sums.mean(axis=1, keepdims=True)
            return sums[:, :, 0], sums[:, :, 1:].transpose(2, 0, 1)
        before = schema.baseline_slice(times, None)
        if before is None or before.stop < _FEWEST_SAMPLES:
            return None
        average = self.pieces.combined(trials, np.full((count, 1), count**-0.5))[:, :, 0]
        average = average - average[:, before].mean(axis=1, keepdims=True)
        back_and_forth = np.r_[np.arange(before.stop), np.arange(before.stop)[::-1]]
        shifts = np.linspace(0, 2 * before.stop, _DRAWS, endpoint=False).astype(int)
        return average, average[
            :, back_and_forth.take(shifts[:, None] + np.arange(len(times)), mode="wrap")
        ].swapaxes(0, 1)

    def _expected_whitener(self, average: Array) -> Array:
        """With no trials to learn from: the sensors' own noise, and random dipoles in the brain."""
        assert self.fields is not None
        rows = self.fields["brain"].reshape(-1, len(self.good)).astype(float)
        own, shared = split_variance(average @ average.T / average.shape[1], rows.T @ rows)
        own = np.maximum(own, typical(own, schema.sensor_types(self.ds)[self.good]))
        return inverse_root(self.reducer @ (np.diag(own) + shared) @ self.reducer.T)

    def _locked(self, trials: Array, noise: QuietNoise | None) -> None:
        times = schema.values(self.ds, "time")
        if self.fields is None or not self.pieces.are_trials or len(times) > 10_000:
            return
        if (drawn := self._draws(trials)) is None or not drawn[1].any():
            return
        average, draws = drawn
        whitener = self._expected_whitener(draws[0]) if noise is None else noise.whitener
        # A baseline cannot tell locked mains from any other.
        whitener, with_mains = whitener @ self.reducer, len(trials) >= FEWEST_PIECES
        for one in locked_patterns(average, draws, times, self.fields, whitener, with_mains):
            self._add(*_locked_name(one, times), average @ one.shape)

    @cached_property
    def _judges_pieces(self) -> bool:
        enough = len(self.pieces) >= FEWEST_PIECES and not self.is_averaged
        residuals, sample = self.pieces.residuals, self.pieces.sample
        return enough and bool(
            np.median(residuals.std(axis=(1, 2)) / sample.std(axis=(1, 2))) > 1e-4
        )

    def run(self) -> Artefacts:
        ds, choices, pieces = self.ds, self.choices, self.pieces
        outliers, noise, scores = dict[int, str](), None, None
        is_rich = (
            len(self.reducer) >= _FEWEST_DIMENSIONS and pieces.sample.shape[2] >= _FEWEST_SAMPLES
        )
        if is_rich and self._judges_pieces:
            noise = self._without_recurring()
            peaks = Peaks.of(pieces, self.reducer, noise)
            threshold = choices.trial_threshold
            unreliable = peaks.unreliable_sensors(threshold or Choices.trial_threshold or 0)
            more = {int(self.good[at]): why for at, why in unreliable.items()}
            more = {at: why for at, why in more.items() if at not in choices.keep_sensors}
            if more and choices.sensor_threshold is not None:
                return Inspection(
                    pieces.on(np.arange(ds.sizes["sensor"])), self.bad | more, choices
                ).run()
            if threshold is not None:
                names = schema.values(ds, "sensor")[self.good]
                outliers = peaks.outliers(threshold, names, noise.whitener, self._origins(noise))
            if pieces.are_trials:
                scores = np.full((ds.sizes["sensor"], ds.sizes["trial"]), np.nan, np.float32)
                scores[self.good] = peaks.scores[:, ~pieces.is_gap]
        found = self._by_place(outliers)
        if is_rich and choices.patterns:
            self._locked(np.setdiff1d(np.arange(ds.sizes["trial"]), list(found.trials)), noise)
        limits = [_NO_PLACES] * (self.fields is None)
        limits += [_TOO_FEW.format(FEWEST_PIECES)] * (
            len(pieces) < FEWEST_PIECES or self.is_averaged
        )
        return replace(
            found,
            patterns=self.patterns,
            scores=scores,
            limits=tuple(limits),
            precision=self._precision(),
        )

    def _precision(self) -> Array | None:
        """On all sensors. The leaks lie beside what the whitener spans, and weigh little."""
        if not self.patterns and not self.leaks:
            return None
        precision = np.zeros((self.ds.sizes["sensor"],) * 2)
        own = self._whitener.T @ self._whitener
        precision[np.ix_(self.good, self.good)] = own + 1e-3 * np.diag(np.diag(own))
        return precision

    def _by_place(self, outliers: dict[int, str]) -> Artefacts:
        pieces, choices, count = self.pieces, self.choices, self.ds.sizes["trial"]
        trials, spans = dict[int, str](), {}
        if pieces.are_trials:
            trials = {at: why for at, why in outliers.items() if at < count}
        elif count == 1:
            spans = {
                (int(s := pieces.starts[at]), int(s) + pieces.length): why
                for at, why in outliers.items()
            }
        trials |= dict.fromkeys(choices.drop_trials, "your choice")
        trials = {at: why for at, why in sorted(trials.items()) if at not in choices.keep_trials}
        gaps = [at - count for at in outliers if pieces.is_gap[at]]
        return Artefacts(
            dict(sorted(self.bad.items())),
            trials,
            gaps,
            spans,
            leaks=self.leaks,
            rank=len(self._whitener),
        )


def _locked_name(found: Locked, times: Array) -> tuple[str, str]:
    if found.frequency is not None:
        return "mains", f"at {found.frequency:g} Hz"
    when = f"at {1000 * times[np.abs(found.shape).argmax()]:.0f} ms"
    return _RECURRING["eyes"] if found.origin == "eyes" else "a stimulus artefact", when


def inspect(ds: xr.Dataset, choices: Choices) -> Artefacts:
    pieces, bad = Pieces.of(ds), dict[int, str]()
    if choices.sensor_threshold is not None and pieces.sample[0].size >= _FEWEST_SAMPLES:
        types, fields = schema.sensor_types(ds), candidate_fields(ds)
        bad = bad_sensors(pieces.sample, types, fields, choices.sensor_threshold)
    bad |= dict.fromkeys(choices.drop_sensors, "your choice")
    bad = {at: why for at, why in bad.items() if at not in choices.keep_sensors}
    return Inspection(pieces, bad, choices).run()
