"""What is known of each person, such as their age, as the columns of a regression."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb.support.checks import Array, listing

_FORMS = (
    "a list in the order of the maps, a dict or a pandas Series by subject, or the name of a "
    "coordinate along subject"
)


@dataclass(frozen=True, eq=False)
class Covariates:
    """Each has a row for each person; of two groups, first those of `maps`."""

    tested: pd.DataFrame  # one column, or none
    adjusted: pd.DataFrame

    @classmethod
    def read(cls, covariate: Any, adjust: Any, groups: Sequence[xr.Dataset]) -> "Covariates":
        tested = _table(covariate, "covariate", groups)
        if tested.shape[1] > 1:
            raise ValueError(
                f"covariate must be one number for each person, and here is {listing(tested)}. "
                "Test one, and give the others as adjust."
            )
        return cls(tested, _table(adjust, "adjust", groups))

    @property
    def name(self) -> str | None:
        return next(iter(self.tested), None)

    @property
    def count(self) -> int:
        return int(self.tested.shape[1] + self.adjusted.shape[1])

    def columns(self, sizes: Sequence[int]) -> Array:
        """(person, column), the tested first: the covariate, or else the group, or the mean."""
        group = np.repeat([1.0, 0.0], sizes)[:, None] if len(sizes) > 1 else np.empty((*sizes, 0))
        tested, adjusted = self.tested.to_numpy(float), self.adjusted.to_numpy(float)
        first, rest = (one - one.mean(axis=0) for one in (np.hstack([tested, group]), adjusted))
        columns = np.column_stack([first, np.ones(sum(sizes)), rest])
        names = listing([*self.tested, *self.adjusted])
        if len(columns) < columns.shape[1] + 2:
            raise ValueError(f"{len(columns)} people are too few for {names}. Adjust for less.")
        if np.linalg.matrix_rank(columns / np.linalg.norm(columns, axis=0), 1e-8) < len(columns.T):
            raise ValueError(
                f"The effects of {names}{' and the group' * (len(sizes) > 1)} cannot be told "
                "apart, since one follows from the others. Leave one out."
            )
        return columns


def _table(given: Any, argument: str, groups: Sequence[xr.Dataset]) -> pd.DataFrame:
    """Text, such as a sex or a site, becomes a column of 0 and 1 for each kind but the first."""
    people = pd.Index([person for maps in groups for person in maps["subject"].values])
    parts = [pd.DataFrame(index=range(len(people)))]
    for name, one in _named(given, argument, groups):
        values = _in_order(one, name, people, groups)
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        is_text = isinstance(values.dtype, pd.CategoricalDtype) or numbers.isna().all()
        missing = values.isna() | values.isin(["", "n/a"]) if is_text else ~np.isfinite(numbers)
        if missing.any():
            raise ValueError(
                f"Subject {listing(people[missing.to_numpy()])} has no usable value of {name!r}. "
                "Give one, or leave their maps out."
            )
        if values.nunique() < 2:
            raise ValueError(f"{name!r} is the same for everyone. Leave it out.")
        kinds = pd.get_dummies(values.astype(str), name, " = ", drop_first=True, dtype=float)
        parts.append(kinds if is_text else numbers.to_frame(name))
    return pd.concat(parts, axis=1)


def _named(given: Any, argument: str, groups: Sequence[xr.Dataset]) -> list[tuple[str, Any]]:
    if given is None:
        return []
    if isinstance(given, pd.DataFrame):
        return [(str(name), column) for name, column in given.items()]
    if isinstance(given, Mapping) and all(np.ndim(one) for one in given.values()):
        return [(str(name), column) for name, column in given.items()]
    if isinstance(given, str):
        return [(given, given)]
    if isinstance(given, list | tuple) and all(
        isinstance(one, str) and one in groups[0].variables for one in given
    ):
        return [(name, name) for name in given]
    return [(str(getattr(given, "name", None) or f"the values of {argument}"), given)]


def _in_order(given: Any, name: str, people: pd.Index, groups: Sequence[xr.Dataset]) -> pd.Series:
    if isinstance(given, str):
        if any(given not in maps.variables or maps[given].dims != ("subject",) for maps in groups):
            raise ValueError(
                f"The maps have no {given!r} along subject. Add it, as in "
                f"maps.assign_coords({{{given!r}: ('subject', values)}}), or give the values."
            )
        return pd.Series(np.concatenate([maps[given].values for maps in groups]))
    if isinstance(given, xr.DataArray):
        given = given.to_series() if "subject" in given.indexes else given.values
    if isinstance(given, Mapping | pd.Series):
        values = pd.Series(given)
        if not people.is_unique or not values.index.is_unique:
            raise ValueError(
                f"A subject's label occurs twice, so {name!r} cannot be matched by label. Give "
                "everyone a label of their own, and one value."
            )
        if len(absent := people.difference(values.index, sort=False)):
            raise ValueError(
                f"{name!r} has no value for subject {listing(absent)}; its labels are "
                f"{listing(values.index, 3)}. Index it by subject, as with "
                "table.set_index('participant_id'), or leave those maps out."
            )
        return values.loc[people].reset_index(drop=True)
    if np.shape(given) != (len(people),):
        raise ValueError(
            f"There are {len(people)} people, and {name!r} has the shape {np.shape(given)}. Give "
            f"one value for each person: {_FORMS}."
        )
    return pd.Series(list(given))
