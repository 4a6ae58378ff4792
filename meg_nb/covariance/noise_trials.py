"""The trials that a selection learns its noise from, in groups that each share a response."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.covariance.segment import Segment
from meg_nb.support.checks import Array

_ENOUGH_OF_ITS_OWN = 40  # with so many, a condition's noise is better told by its own trials
_FEWEST_IN_A_GROUP = 3
_UNLIKE = 2.0  # times the trials' variance, at which the record between them is not their noise


@dataclass(frozen=True, eq=False)
class NoiseTrials:
    # The selection's own trials and any that it borrows, in an order that is the same for all.
    groups: list[Segment]
    conditions: list[Segment]  # its own, apart

    @property
    def count(self) -> int:
        """How many trials of one group would tell as much."""
        return 1 + sum(len(group.trials) - 1 for group in self.groups)

    @classmethod
    def of_recording(cls, ds: xr.Dataset, own: Segment) -> "NoiseTrials":
        """With the other conditions and the record between the trials, if it has few itself."""
        if "n_averaged" in ds.variables and (schema.values(ds, "n_averaged") > 1).any():
            return cls([own], [own])
        borrowed = []
        if len(own.trials) < _ENOUGH_OF_ITS_OWN:
            others = replace(own, trials=np.setdiff1d(np.arange(ds.sizes["trial"]), own.trials))
            borrowed = _by_condition(ds, others) + _gaps(ds, own)
        usable = [g for g in borrowed if len(g.trials) > 1 and np.isfinite(g.covariance).all()]
        groups = sorted([own, *usable], key=lambda g: ("gap" in g.data.dims, g.trials[0]))
        return cls(groups, _by_condition(ds, own))


def _by_condition(ds: xr.Dataset, segment: Segment) -> list[Segment]:
    """Conditions of very few trials, such as single items, form one group."""
    if not len(segment.trials):
        return []
    if len(schema.conditions(ds)) < 2:
        return [segment]
    labels = schema.values(ds, "condition").astype(str)[segment.trials]
    numbers, sizes = np.unique(labels, return_inverse=True, return_counts=True)[1:]
    numbers[sizes[numbers] < _FEWEST_IN_A_GROUP] = -1
    if (numbers == numbers[0]).all():
        return [segment]
    return [replace(segment, trials=segment.trials[numbers == n]) for n in np.unique(numbers)]


def _levels(segment: Segment) -> Array:
    """Each sensor's variance, and that of its steps, in the first few trials."""
    block = np.ascontiguousarray(segment.read(trials=segment.trials[:8]).swapaxes(1, 2))
    return np.array([np.median(part.var(axis=2), axis=1) for part in (block, np.diff(block))])


def _gaps(ds: xr.Dataset, own: Segment) -> list[Segment]:
    """Unless the user has scaled or filtered the trials alone."""
    if "between" not in schema.signals(ds):
        return []
    gaps = replace(own, data=ds.variables["between"], trials=np.arange(ds.sizes["gap"]))
    ratios = np.median(_levels(gaps) / np.maximum(_levels(own), np.finfo(float).tiny), axis=1)
    return [gaps] if ((ratios < _UNLIKE) & (ratios > 1 / _UNLIKE)).all() else []
