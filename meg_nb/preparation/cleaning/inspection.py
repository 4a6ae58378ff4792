"""The steps of the search for artefacts: sensors, recurring patterns, trials, locked patterns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.preparation.cleaning import naming
from meg_nb.preparation.cleaning.artefacts import Artefacts, Pattern
from meg_nb.preparation.cleaning.bad_sensors import bad_sensors, without_leaks
from meg_nb.preparation.cleaning.locked import Average, locked_patterns
from meg_nb.preparation.cleaning.origins import Origins, beside, candidate_fields
from meg_nb.preparation.cleaning.outliers import Peaks
from meg_nb.preparation.cleaning.pieces import FEWEST_PIECES, FEWEST_SAMPLES, Pieces
from meg_nb.preparation.cleaning.quiet import LOUD, QuietNoise, likely_quiet, widened
from meg_nb.preparation.cleaning.recurring import marked_moments, recurring_patterns
from meg_nb.support.checks import Array

_FEWEST_DIMENSIONS = 10
_ROUNDS = 3  # a weak pattern shows once the strong ones are gone
_TRIAL_THRESHOLD = 3.0
_NO_PLACES = (
    "The sensors' places around the head are not known, so reversed sensors and fields from "
    "outside the brain were not looked for, beyond those that an EOG or ECG shows."
)
_TOO_FEW = (
    f"Blinks, heartbeats and outlying trials can be found only in {FEWEST_PIECES} or more single "
    "trials."
)


@dataclass(frozen=True)
class Choices:
    """See `clean`. Sensors and trials are positions in the dataset."""

    sensor_threshold: float | None = 5.0
    trial_threshold: float | None = _TRIAL_THRESHOLD
    patterns: bool = True
    drop_sensors: Sequence[int] = ()
    keep_sensors: Sequence[int] = ()
    drop_trials: Sequence[int] = ()
    keep_trials: Sequence[int] = ()


def inspect(ds: xr.Dataset, choices: Choices) -> Artefacts:
    pieces, fields, bad = Pieces.of(ds), candidate_fields(ds), dict[int, str]()
    if choices.sensor_threshold is not None and pieces.sample[0].size >= FEWEST_SAMPLES:
        bad = bad_sensors(pieces.sample, schema.sensor_types(ds), fields, choices.sensor_threshold)
    bad |= dict.fromkeys(choices.drop_sensors, "your choice")
    bad = {at: why for at, why in bad.items() if at not in choices.keep_sensors}
    if len(bad) > ds.sizes["sensor"] - 2:
        return Artefacts(bad)
    while True:
        inspection = _Inspection(pieces, fields, bad, choices)
        if not (more := inspection.judge_pieces()):
            return inspection.findings()
        bad = bad | more


class _Inspection:
    """One pass over the sensors that are not yet known to be bad."""

    def __init__(
        self, pieces: Pieces, fields: dict[str, Array] | None, bad: dict[int, str], choices: Choices
    ) -> None:
        self.ds, self.bad, self.choices = pieces.ds, bad, choices
        self.good = np.setdiff1d(pieces.sensors, list(bad))
        self.pieces = pieces.on(self.good)
        self.fields = fields and {name: one[:, :, self.good] for name, one in fields.items()}
        # From the good sensors to what they span; each pattern that is found narrows it.
        leaks, self.reducer = without_leaks(pieces, self.good)
        self.leaks = [Pattern("leak", "", self._on_all_sensors(leak)) for leak in leaks]
        self.first_whitener = self.reducer
        self.patterns: list[Pattern] = []
        self.outliers: dict[int, str] = {}
        self.noise: QuietNoise | None = None
        self.scores: Array | None = None
        self.is_rich = len(self.reducer) >= _FEWEST_DIMENSIONS and pieces.size >= FEWEST_SAMPLES

    def _on_all_sensors(self, field: Array) -> Array:
        whole = np.zeros(self.ds.sizes["sensor"])
        whole[self.good] = field
        return whole

    def _add(self, kind: str, when: str, field: Array) -> None:
        earlier = sum(pattern.kind == kind for pattern in self.patterns)
        name = f"{kind} {earlier + 1}" if earlier else kind
        self.patterns.append(Pattern(name, when, self._on_all_sensors(field)))

    def _origins(self, noise: QuietNoise) -> Origins | None:
        return None if self.fields is None else Origins(self.fields, noise.whitener @ self.reducer)

    def _samples(self) -> Array:
        return np.tensordot(self.reducer.astype(np.float32), self.pieces.residuals, 1)

    def _first_noise(self, marked: dict[str, Array]) -> QuietNoise:
        samples, rate = self._samples(), self.pieces.rate
        noise = QuietNoise(samples, likely_quiet(samples), rate)
        loud = widened(np.any([noise.loudness > LOUD, *marked.values()], axis=0), rate)
        quiet = noise.quiet & ~loud
        return QuietNoise(samples, quiet, rate) if loud.any() and quiet.mean() > 0.3 else noise

    def _remove_recurring(self, noise: QuietNoise, marked: dict[str, Array]) -> bool:
        """Returns whether there were any."""
        found = list(recurring_patterns(noise, self.reducer, marked, self._origins(noise)))
        if not found:
            return False
        courses = np.array([one.course.ravel() for one in found], dtype=float)
        during = courses.any(axis=0)
        measured = self.pieces.residuals.reshape(len(self.good), -1)[:, during]
        fields = np.linalg.lstsq(courses[:, during].T, measured.T)[0]
        for one, field in zip(found, fields, strict=True):
            kinds = [pattern.kind for pattern in self.patterns]
            self._add(*naming.of_recurring(one, self.pieces, kinds), field)
        self.reducer = beside(self.reducer @ fields.T) @ self.reducer
        return True

    def judge_pieces(self) -> dict[int, str]:
        """Find recurring patterns and outlying pieces. Returns any further bad sensors."""
        pieces, choices = self.pieces, self.choices
        if not self.is_rich or not pieces.are_comparable:
            return {}
        marked = marked_moments(pieces)
        noise = self._first_noise(marked)
        self.first_whitener = noise.whitener @ self.reducer
        for _ in range(_ROUNDS * choices.patterns):
            if not self._remove_recurring(noise, marked):
                break
            noise = QuietNoise(self._samples(), noise.quiet, pieces.rate)
        self.noise, peaks = noise, Peaks.of(pieces, self.reducer, noise)
        if choices.trial_threshold is not None:
            names, origins = schema.values(self.ds, "sensor")[self.good], self._origins(noise)
            self.outliers = peaks.outliers(choices.trial_threshold, names, noise.whitener, origins)
        if pieces.are_trials:
            self.scores = np.full((self.ds.sizes["sensor"], self.ds.sizes["trial"]), np.nan, "f4")
            self.scores[self.good] = peaks.scores[:, ~pieces.is_gap]
        if choices.sensor_threshold is None:
            return {}
        unreliable = peaks.unreliable_sensors(choices.trial_threshold or _TRIAL_THRESHOLD)
        more = {int(self.good[at]): why for at, why in unreliable.items()}
        return {at: why for at, why in more.items() if at not in choices.keep_sensors}

    def _remove_locked(self, trials: Array) -> None:
        if self.fields is None or (average := Average.of(self.pieces, trials)) is None:
            return
        if self.noise is None:
            types = schema.sensor_types(self.ds)[self.good]
            whitener = average.expected_whitener(self.fields["brain"], types, self.reducer)
        else:
            whitener = self.noise.whitener @ self.reducer
        for one in locked_patterns(average, self.fields, whitener):
            self._add(*naming.of_locked(one, average.times), average.values @ one.shape)

    def _precision(self) -> Array | None:
        """On all sensors. The leaks lie beside what the whitener spans, and weigh little."""
        if not self.patterns and not self.leaks:
            return None
        precision = np.zeros((self.ds.sizes["sensor"],) * 2)
        own = self.first_whitener.T @ self.first_whitener
        precision[np.ix_(self.good, self.good)] = own + 1e-3 * np.diag(np.diag(own))
        return precision

    def _left_out(self) -> Artefacts:
        pieces, choices, count = self.pieces, self.choices, self.ds.sizes["trial"]
        trials, spans = dict[int, str](), dict[tuple[int, int], str]()
        for at, why in self.outliers.items():
            if pieces.are_trials and at < count:
                trials[at] = why
            elif count == 1 and not pieces.are_trials:
                spans[int(pieces.starts[at]), int(pieces.starts[at]) + pieces.length] = why
        trials |= dict.fromkeys(choices.drop_trials, "your choice")
        trials = {at: why for at, why in sorted(trials.items()) if at not in choices.keep_trials}
        gaps = [at - count for at in self.outliers if pieces.is_gap[at]]
        return Artefacts(dict(sorted(self.bad.items())), trials, gaps, spans)

    def findings(self) -> Artefacts:
        found = self._left_out()
        trials = np.setdiff1d(np.arange(self.ds.sizes["trial"]), list(found.trials))
        if self.is_rich and self.choices.patterns and len(trials):
            self._remove_locked(trials)
        limits = [_NO_PLACES] * (self.fields is None) + [_TOO_FEW] * (not self.pieces.are_enough)
        return replace(
            found,
            patterns=self.patterns,
            leaks=self.leaks,
            rank=len(self.first_whitener),
            precision=self._precision(),
            scores=self.scores,
            limits=tuple(limits),
        )
