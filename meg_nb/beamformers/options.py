"""The options of a scan, checked in one place."""

from dataclasses import dataclass
from typing import Any

import xarray as xr

from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance.estimate import LOADINGS
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.covariance.noise import NOISE_MODELS
from meg_nb.preparation.options import TrialOptions
from meg_nb.support.checks import check_choice, check_count, check_number, listing
from meg_nb.support.precision import PRECISIONS

C0_GRID = (0.0, 0.5, 1.0, 1.5, 2.0)
C0_RULES = {"max": "Highest peak", "min": "Lowest peak"}


def _rule_or_number(name: str, value: object, rules: dict[str, str]) -> str | float:
    if not isinstance(value, str):
        return check_number(name, value)
    if value not in rules:
        raise ValueError(f"Unknown {name} {value!r}. Choose {listing(rules)} or a number.")
    return value


@dataclass(frozen=True)
class Options(TrialOptions):
    """See `scan` for their meaning."""

    index: str = "lcmv"
    covariance: str = "sample"
    c0: str | float = "max"
    noise: str = "auto"
    loading: str | float = "noise"
    lags: int = 20
    exponent: float = 4.0
    precision: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("index", self.index, INDICES)
        check_choice("covariance", self.covariance, ESTIMATORS)
        check_choice("noise", self.noise, NOISE_MODELS)
        check_choice("precision", self.precision, PRECISIONS)
        self._settle(
            c0=_rule_or_number("c0", self.c0, C0_RULES),
            loading=_rule_or_number("loading", self.loading, LOADINGS),
            lags=check_count("lags", self.lags, 1),
            exponent=check_number("exponent", self.exponent, strict=True),
        )

    @classmethod
    def of_result(cls, result: xr.Dataset) -> "Options":
        """The options that give a result again, with its automatic choices fixed."""
        if not isinstance(result, xr.Dataset) or result.attrs.get("kind") != "scan":
            raise ValueError(
                "This needs the result of mn.scan. For a contrast, scan each condition: "
                "mn.scan(ds, condition=...)."
            )
        settings: dict[str, Any] = {
            name: result.attrs[name] for name in NAMES if name in result.attrs
        }
        settings["clean"] = result.attrs.get("clean", False)  # the first releases did not
        settings["rank"] = result.attrs.get("rank_limit")
        return cls(**settings)

    def call(self, recording: str = "ds") -> str:
        """Python for this scan."""
        changed = [f"{name}={value!r}" for name, value in self.changed.items()]
        return f"mn.scan({', '.join([recording, *changed])})"

    @property
    def candidates(self) -> tuple[float, ...]:
        """The values of c0 to try."""
        if not ESTIMATORS[self.covariance].uses_c0:
            return (0.0,)
        return C0_GRID if isinstance(self.c0, str) else (self.c0,)


# Those that define the analysis.
NAMES = tuple(name for name in Options.names() if name != "precision")
