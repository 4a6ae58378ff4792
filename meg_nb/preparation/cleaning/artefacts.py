"""What cleaning found: bad sensors, bad trials, and patterns to project out."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.support.checks import Array, counted, first_few

NOTHING = "No artefact was found."
_NAMED = 6  # the most that a sentence lists
_UNEVEN = 0.01  # the chance of so uneven a loss, below which it is told


@dataclass(frozen=True, eq=False)
class Pattern:
    name: str  # such as "blinks", or "heartbeats 2" for a second pattern of one kind
    when: str  # such as "at 300 ms", or "in 12 trials"
    field: Array  # on all of the recording's sensors, zero on the bad ones

    @property
    def kind(self) -> str:
        return self.name.rstrip("0123456789").rstrip()


@dataclass(frozen=True, eq=False)
class Artefacts:
    """Sensors and trials by their positions in the dataset, each with its reason."""

    sensors: dict[int, str] = field(default_factory=dict)
    trials: dict[int, str] = field(default_factory=dict)
    gaps: list[int] = field(default_factory=list)
    spans: dict[tuple[int, int], str] = field(default_factory=dict)  # of a continuous record
    patterns: list[Pattern] = field(default_factory=list)
    # Where projectors or SSS had spread a bad sensor's signal over the others.
    leaks: list[Pattern] = field(default_factory=list)
    rank: int | None = None  # of the good sensors, before the patterns are removed
    precision: Array | None = None  # the inverse of the quiet noise's covariance
    scores: Array | None = None  # each sensor's peak in each trial over its usual one
    limits: tuple[str, ...] = ()  # what could not be looked for

    @property
    def is_empty(self) -> bool:
        return not (self.sensors or self.trials or self.gaps or self.spans or self.patterns)

    def projection(self, sensors: Array) -> tuple[Array, Array]:
        """Fields A and filters W, as (sensor, pattern), for which I - AW' removes the patterns.

        W is the best estimate of each under the quiet noise, so the brain's fields change least.
        """
        removed = [*self.patterns, *self.leaks]
        if not removed or self.precision is None:
            return np.empty((len(sensors), 0)), np.empty((len(sensors), 0))
        fields = np.transpose([pattern.field[sensors] for pattern in removed])
        weighted = self.precision[np.ix_(sensors, sensors)] @ fields
        return fields, np.linalg.solve(fields.T @ weighted, weighted.T).T

    def kinds(self) -> list[str]:
        """Such as "blinks at 300 ms", once for each kind."""
        firsts = {pattern.kind: pattern for pattern in reversed(self.patterns)}
        return [f"{kind} {pattern.when}".strip() for kind, pattern in reversed(firsts.items())]

    def lines(self, ds: xr.Dataset) -> list[str]:
        """What was left out and why, in sentences."""
        names, labels = schema.values(ds, "sensor"), ds["trial"].values
        lines = []
        if self.sensors:
            listed = first_few([f"{names[at]} ({why})" for at, why in self.sensors.items()], _NAMED)
            lines.append(f"{counted(len(self.sensors), 'sensor')} left out: {listed}.")
        if self.trials:
            listed = first_few(
                [f"trial {labels[at]} ({why})" for at, why in self.trials.items()], _NAMED
            )
            lines.append(f"{len(self.trials)} of {len(labels)} trials left out: {listed}.")
        if self.spans:
            times = schema.values(ds, "time")
            listed = first_few(
                [f"from {times[at]:.4g} s ({why})" for (at, _), why in self.spans.items()], _NAMED
            )
            seconds = sum(stop - start for start, stop in self.spans) / schema.sampling_rate(times)
            lines.append(f"{seconds:.3g} s of the record left out: {listed}.")
        if self.patterns:
            count = counted(len(self.patterns), "field pattern")
            lines.append(f"{count} projected out: {', '.join(self.kinds())}.")
        return [*(lines or [NOTHING]), *self.uneven_losses(ds), *self.limits]

    def uneven_losses(self, ds: xr.Dataset) -> list[str]:
        """A sentence for each condition that lost far more of its trials than the others."""
        if not self.trials or len(schema.conditions(ds)) < 2:
            return []
        from scipy.stats import hypergeom

        labels = schema.values(ds, "condition").astype(str)
        sizes, sentences = Counter(labels.tolist()), []
        for name, lost in Counter(labels[list(self.trials)].tolist()).items():
            chance = hypergeom.sf(lost - 1, len(labels), len(self.trials), sizes[name])
            others = (len(self.trials) - lost) / (len(labels) - sizes[name])
            if lost / sizes[name] > others + (0.05 if chance < _UNEVEN else 0.3):
                sentences.append(
                    f"Condition {name!r} lost {lost} of its {sizes[name]} trials, and the others "
                    f"{others:.0%} of theirs, so a difference between them may be the artefacts'."
                )
        return sentences
