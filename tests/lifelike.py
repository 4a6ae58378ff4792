"""Lifelike recordings, under one small array so that its fields are computed only once."""

from functools import cache

import numpy as np

import meg_nb as mn
from meg_nb.schema import positions

PARTS = {"array": "neuromag102", "spacing": 0.01}


@cache
def lifelike(seed=0, **parts):
    return mn.simulate("lifelike", seed=seed, **PARTS | parts)


def misses_mm(ds, places):
    """From each true source to the nearest place."""
    return 1000 * np.linalg.norm(positions(ds, "true_")[:, None] - places, axis=2).min(axis=1)


def peak_miss_mm(result):
    return misses_mm(result, positions(result)[[np.nanargmax(result.activity.values)]]).min()
