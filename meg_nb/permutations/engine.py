"""What the permutation tests share."""

import numpy as np

from meg_nb.support.checks import Array

ALTERNATIVES = {"greater": np.positive, "less": np.negative, "two-sided": np.abs}
TIE = 1e-10  # the observed labelling, drawn again, differs only by rounding


def family_wise_p(maxima: Array, observed: Array) -> Array:
    """The share of arrangements, the observed among them, whose maximum reaches each value."""
    reaching = len(maxima) - np.searchsorted(np.sort(maxima), observed - TIE)
    return np.where(np.isfinite(observed), reaching / len(maxima), np.nan)
