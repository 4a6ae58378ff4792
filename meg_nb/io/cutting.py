"""Which trials to cut from a continuous record, whatever holds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from meg_nb import schema
from meg_nb.covariance.filtering import Band
from meg_nb.support.checks import Array, listing, warn
from meg_nb.support.memory import check_memory

Stretch = tuple[int, int]
_DEFAULT_EPOCH = (-0.2, 0.5)


@dataclass(frozen=True, eq=False)
class Trials:
    """Each trial's samples, the good stretch that they lie in, and its condition."""

    spans: list[Stretch]
    stretches: list[Stretch]
    conditions: list[str]
    times: Array


@dataclass(frozen=True, eq=False)
class Cutting:
    events: Any = None
    event_id: Any = None
    epoch: schema.Window | None = None
    band: Band = (None, None)

    def __post_init__(self) -> None:
        if self.events is None and (self.event_id is not None or self.epoch is not None):
            raise ValueError("event_id and epoch need events=..., such as 'trigger' or a file.")

    def refuse_for_trials(self) -> None:
        if self.events is not None:
            raise ValueError(
                "events apply to continuous records, and these data are cut into trials "
                "already. Leave them out, and select with ds.sel."
            )

    def _named(self, onsets: Array, labels: list[str]) -> list[tuple[int, str]]:
        """The events that `event_id` asks for, under the names that it gives them."""
        if not len(onsets):
            raise ValueError(
                "The record holds no events of that kind, so it has no stimulus to cut around. "
                "Try 'trigger', 'annotations' or an events file, or leave events out."
            )
        wanted = list(dict.fromkeys(labels)) if self.event_id is None else self.event_id
        if not isinstance(wanted, Mapping):
            wanted = {code: code for code in np.atleast_1d(wanted)}
        names = {str(c): str(name) for name, codes in wanted.items() for c in np.atleast_1d(codes)}
        if unknown := [code for code in names if code not in labels]:
            raise ValueError(
                f"event_id asks for {listing(unknown)}, but the record's events are "
                f"{listing(sorted(set(labels)), 30)}."
            )
        events = zip(onsets, labels, strict=True)
        return [(int(onset), names[label]) for onset, label in events if label in names]

    def plan(
        self,
        onsets: Array,
        labels: list[str],
        stretches: list[Stretch],
        rate: float,
        n_sensors: int,
    ) -> Trials:
        """`onsets` are in samples from the start."""
        start, stop = self.epoch or _DEFAULT_EPOCH
        if start is None or stop is None or not (stop - start) * rate >= 1:
            raise ValueError(f"epoch must be (start, stop) in seconds, not {self.epoch}.")
        first, last, events = (
            round(start * rate),
            round(stop * rate) + 1,
            self._named(onsets, labels),
        )
        usable = [
            ((onset + first, onset + last), stretch, name)
            for onset, name in events
            for stretch in stretches
            if stretch[0] <= onset + first and onset + last <= stretch[1]
        ]
        if not usable:
            raise ValueError(
                f"None of the {len(events)} trials lies within the good part of the record. "
                "Check that epoch and the onsets are in seconds, and the spans marked bad."
            )
        if len(usable) < len(events):
            warn(
                f"{len(events) - len(usable)} of {len(events)} trials touch a span marked bad or "
                "an end of the record, and are left out."
            )
        check_memory(
            12 * n_sensors * (last - first) * len(usable),
            f"Cutting {len(usable)} trials",
            "Choose fewer with event_id=..., or a shorter epoch.",
        )
        spans, within, conditions = map(list, zip(*usable, strict=True))
        return Trials(spans, within, conditions, np.arange(first, last) / rate)

    def of_array(
        self, data: Array, times: Array, onsets: Array, labels: list[str]
    ) -> tuple[Array, Array, list[str]]:
        """Data, times and conditions from (sensor, time, 1), with onsets in seconds."""
        if data.shape[2] > 1:
            self.refuse_for_trials()
        rate = schema.sampling_rate(times)
        samples = np.interp(onsets, times, np.arange(len(times)), -np.inf, np.inf).clip(-1e12, 1e12)
        trials = self.plan(samples.round(), labels, [(0, len(times))], rate, len(data))
        cut = np.stack([data[:, start:stop, 0] for start, stop in trials.spans], axis=2)
        return cut, trials.times, trials.conditions
