"""The numbers of trials behind people's maps, and the bias that unequal ones bring."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from meg_nb.groups.t_statistics import Design
from meg_nb.support.checks import Array, warn

_COUNTS = ("n_trials", "n_trials_second")
_MARK = "noise floor=trials"  # a label, like those of labels.py
# The numbers must differ alike in most people, since the test allows for chance, and by 3%.
_LEAST_T, _LEAST_LOG_RATIO = 2.0, 0.03


def trial_counts(result: xr.Dataset, variable: str) -> dict[str, float]:
    """Scalars for a template map: its one or two counts, and a mark if they bias it."""
    counts: Any = result["n_trials"] if "n_trials" in result else result.attrs.get("n_trials", ())
    if "subject" in result.dims:
        return {}
    scalars = dict(zip(_COUNTS, map(float, np.ravel(counts)), strict=False))
    # The maps of an index; those of a band's power, which name no index, have no such floor.
    biased = scalars and "index" in result.attrs and variable != "adjusted"
    return scalars | ({_MARK: 1.0} if biased else {})


def _of_each(maps: xr.Dataset, name: str) -> Array:
    if name not in maps:
        return np.full(maps.sizes["subject"], np.nan)
    values = maps[name].max([dim for dim in maps[name].dims if dim != "subject"])
    return np.broadcast_to(values.values, maps.sizes["subject"]).astype(float)


def _imbalance(maps: xr.Dataset) -> Array:
    """The log of each person's count, or of the ratio of their two; NaN if it does not matter."""
    marks, first, second = (_of_each(maps, name) for name in (_MARK, *_COUNTS))
    if (marks == 0).any():  # the user has subtracted one map from another, and so their counts
        return np.asarray(np.sign(first - np.nan_to_num(second)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(marks == 1, np.log(first / np.nan_to_num(second, nan=1)), np.nan)


def warn_if_unequal(
    samples: Sequence[xr.Dataset], design_of: Callable[[list[Array]], Design], scale: float
) -> None:
    """Puts the counts to the maps' own test. `scale` is the span of a tested covariate, or 1."""
    logs = [_imbalance(maps)[:, None] for maps in samples]
    if min(np.isfinite(one).sum() for one in logs) < 2:
        return
    with np.errstate(divide="ignore", invalid="ignore"):
        design = design_of(logs)
        t, size = design.t(design.observed)[0], scale * design.effect[0]
    if abs(t) > _LEAST_T and abs(size) > _LEAST_LOG_RATIO:
        known = (_of_each(maps, name) for maps in samples for name in _COUNTS)
        usual = [f"{np.nanmedian(one):.0f}" for one in known if np.isfinite(one).any()]
        figures = f" (typically {' against '.join(usual)})" if len(usual) == 2 else ""
        warn(
            f"What is compared rests on unequal numbers of trials{figures}. Fewer trials leave "
            "more noise in the maps of scan and contrast, so this test can be significant without "
            "any effect. Test the maps of mn.difference, which have no such bias, or use equally "
            "many trials."
        )
