"""What every measure of a rhythm's change asks of its trials."""

import xarray as xr

from meg_nb import schema
from meg_nb.covariance.noise import check_baseline
from meg_nb.covariance.selection import Selection
from meg_nb.detection.choice import may_be_flat

FEWEST_TRIALS = 6  # with fewer, no p can reach 0.05


def average_notes(ds: xr.Dataset, selection: Selection) -> list[str]:
    trials = selection.segment.trials
    if "n_averaged" not in ds.variables or (schema.values(ds, "n_averaged")[trials] == 1).any():
        return []
    return [
        "An average keeps only what is phase-locked to the stimulus, which most rhythms are "
        "not: load the single trials."
    ]


def baseline_notes(selection: Selection, baseline: slice | None) -> list[str]:
    """For a power that is divided by the baseline's, and not tested. Refuses a flat baseline."""
    if baseline is None:
        return []
    if may_be_flat(selection, before := selection.segment.within(baseline)):
        check_baseline(selection, before)
    if len(before.trials) >= FEWEST_TRIALS:
        return []
    return [
        f"With fewer than {FEWEST_TRIALS} single trials, noise alone gives 10 dB or more in a "
        "short window: load the single trials, or more of them."
    ]
