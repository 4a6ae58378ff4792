"""What is compared: two sets of trials, or a number for each trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.support.checks import Array, listing, warn

Conditions = str | Sequence[str]
_FEWEST = 2  # of each condition, for an interval
_NEEDS = (
    "Give two conditions, as in mn.difference(ds, 'a', 'b'); or one number for each trial, as an "
    "array or as the name of a coordinate along trial."
)


@dataclass(frozen=True, eq=False)
class Design:
    """A regression on one number, with an intercept for each block. Labels are 1 and 0."""

    trials: Array  # positions in the dataset
    values: Array
    blocks: Array
    names: tuple[str, str]
    levels: tuple[float, float]  # the values that the names stand for
    number: str | None = None  # its name, unless the values are labels

    def centred(self, values: Array) -> Array:
        """Less each block's mean, along the last axis."""
        members = self.blocks == np.unique(self.blocks)[:, None]
        means = values @ (members / members.sum(axis=1, keepdims=True)).T.astype(values.dtype)
        return np.asarray(values - means @ members.astype(values.dtype))

    def contrasts(self, rows: Array) -> Array:
        """Weights of unit length on the trials, for any order of the values."""
        centred = self.centred(rows.astype(float))
        return np.asarray(centred / np.linalg.norm(centred, axis=-1, keepdims=True))

    @cached_property
    def contrast(self) -> Array:
        return self.contrasts(self.values)

    def ties(self, contrasts: Array) -> Array:
        """Which of these are the observed contrast, or its mirror image."""
        return np.asarray(np.abs(contrasts @ self.contrast) > 1 - 1e-12)

    @cached_property
    def weights(self) -> Array:
        """Two rows that give the responses at the two levels: for labels, the two averages."""
        centred = self.centred(self.values)
        steps = np.array(self.levels) - self.values.mean()
        return np.asarray(1 / len(centred) + steps[:, None] * centred / (centred @ centred))

    def residuals(self, data: Array) -> Array:
        """Along the last axis; each as large as its trial's noise, whatever its leverage."""
        sizes = (self.blocks == self.blocks[:, None]).sum(axis=1)
        left = np.maximum(1 - 1 / sizes - self.contrast**2, 1e-9)
        centred, contrast = self.centred(data), self.contrast.astype(data.dtype)
        rest = centred - (centred @ contrast)[..., None] * contrast
        return np.asarray(rest / np.sqrt(left).astype(data.dtype))

    @property
    def counts(self) -> list[int]:
        if self.number is not None:
            return [len(self.values)] * 2
        return [int((self.values == level).sum()) for level in self.levels]


def _trials_of(ds: xr.Dataset, names: Any) -> tuple[Array, str]:
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(_NEEDS)
    trials = np.unique(np.concatenate([schema.trial_indices(ds, str(name)) for name in names]))
    return trials, " + ".join(map(str, names))


def numbers_of(ds: xr.Dataset, given: Any) -> tuple[Array, str]:
    """One for each of the dataset's trials, and their name."""
    if isinstance(given, str):
        if given not in ds.variables or ds.variables[given].dims != ("trial",):
            numeric = [
                name
                for name, one in ds.variables.items()
                if one.dims == ("trial",) and one.dtype.kind in "fiub"
            ]
            raise ValueError(f"{_NEEDS} The numbers that the trials have are {listing(numeric)}.")
        given = ds[given]
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(_NEEDS) from None
    if values.shape != (ds.sizes["trial"],):
        raise ValueError(
            f"There are {ds.sizes['trial']} trials and {values.size} numbers. {_NEEDS}"
        )
    return values, str(getattr(given, "name", None) or "the number")


def _blocks(ds: xr.Dataset, trials: Array, values: Array, by_session: bool) -> Array:
    if not by_session or "session" not in ds.variables:
        return np.zeros(len(trials))
    sessions = np.broadcast_to(schema.values(ds, "session"), ds.sizes["trial"])[trials]
    if any(np.ptp(values[sessions == one]) for one in np.unique(sessions)):
        return np.unique(sessions, return_inverse=True)[1]
    warn(
        "No session holds both sides of this comparison, so a difference may be one between the "
        "sessions, such as of the head's position."
    )
    return np.zeros(len(trials))


def of_conditions(
    ds: xr.Dataset, first: Conditions, second: Conditions, by_session: bool
) -> Design:
    (ours, name), (theirs, other) = _trials_of(ds, first), _trials_of(ds, second)
    if len(np.intersect1d(ours, theirs)):
        raise ValueError(
            f"{name!r} and {other!r} share trials. Choose conditions that exclude each other."
        )
    if min(len(ours), len(theirs)) < _FEWEST:
        raise ValueError(
            f"{name!r} has {len(ours)} trials and {other!r} has {len(theirs)}, too few to tell a "
            "difference from noise. Load the single trials rather than their averages."
        )
    trials = np.union1d(ours, theirs)
    values = np.isin(trials, ours).astype(float)
    return Design(trials, values, _blocks(ds, trials, values, by_session), (name, other), (1, 0))


def of_numbers(
    ds: xr.Dataset, values: Array, name: str, condition: str | None, by_session: bool
) -> Design:
    """The two responses are those at one standard deviation above and below the mean."""
    trials = schema.trial_indices(ds, condition)
    if (unknown := ~np.isfinite(values[trials])).any():
        warn(f"{unknown.sum()} trials have no value of {name!r}, and are left out.")
    trials = trials[~unknown]
    values = values[trials]
    if len(values) < 2 * _FEWEST or not np.ptp(values):
        raise ValueError(f"{name!r} must vary over {2 * _FEWEST} trials or more.")
    levels = (values.mean() + values.std(), values.mean() - values.std())
    blocks = _blocks(ds, trials, values, by_session)
    return Design(trials, values, blocks, (f"high {name}", f"low {name}"), levels, name)
