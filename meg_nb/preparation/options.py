"""The options that every method takes: which trials, which windows, and how they are combined."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from meg_nb import schema
from meg_nb.covariance.selection import TRIAL_SCHEMES
from meg_nb.support.checks import check_choice, check_count, listing


@dataclass(frozen=True, kw_only=True)
class TrialOptions:
    """Each method's options extend these. Their defaults are the signatures' and the controls'."""

    active: schema.Window | None = None
    baseline: schema.Window | None = None
    condition: str | None = None
    trials: str = "auto"
    rank: int | None = None
    clean: bool = True

    def __post_init__(self) -> None:
        check_choice("trials", self.trials, TRIAL_SCHEMES)
        if not isinstance(self.condition, str | None):
            raise ValueError(f"condition must be one name, or None, not {self.condition!r}.")
        if not isinstance(self.clean, bool | np.bool_):
            raise ValueError(
                f"clean must be True or False, not {self.clean!r}. For choices of your own, pass "
                "the dataset that mn.clean returns."
            )
        self._settle(
            clean=bool(self.clean),
            active=schema.check_window("active", self.active),
            baseline=schema.check_window("baseline", self.baseline),
            condition=None if self.condition is None else str(self.condition),
            rank=None if self.rank is None else check_count("rank", self.rank, 1),
        )

    def _settle(self, **plain: Any) -> None:
        """Keep checked values in their plain types, so that equal options compare equal."""
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    @classmethod
    def names(cls) -> tuple[str, ...]:
        """The method's own come first."""
        return tuple(one.name for one in sorted(fields(cls), key=lambda one: one.kw_only is True))

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> Self:
        if unknown := [name for name in keywords if name not in cls.names()]:
            raise TypeError(
                f"Unknown option {listing(unknown)}. The options are {listing(cls.names(), 20)}."
            )
        return cls(**keywords)

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> Self:
        """From those of a function's arguments, or of other options, that are among its own."""
        return cls(**{name: arguments[name] for name in cls.names() if name in arguments})

    @property
    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = {name: getattr(self, name) for name in self.names()}
        return {name: value for name, value in values.items() if value != getattr(type(self), name)}
