"""A tested comparison's map, with only what is significant left to paint."""

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.permutations.engine import LEVEL
from meg_nb.support.checks import Array


def nearest_voxels(result: xr.Dataset, prefix: str) -> Array:
    """To a difference's peaks or sources, which lie between the voxels."""
    gaps = schema.positions(result, prefix).reshape(-1, 1, 3) - schema.positions(result)
    return np.asarray(np.linalg.norm(gaps, axis=2).argmin(axis=1))


def only_significant(result: xr.Dataset, variable: str = "activity") -> xr.Dataset:
    """For drawing only. `attrs["painted"]` is "significant", or "nothing".

    A source's own test can find what its voxel's does not, so that voxel is painted too.
    """
    passes = schema.values(result, "p_fwe") <= LEVEL
    if "peak_x" in result.variables:
        passes[nearest_voxels(result, "peak_")[result["peak_p_fwe"].values <= LEVEL]] = True
    if not passes.any():
        return result.assign_attrs(painted="nothing")
    kept = result[variable].copy(data=np.where(passes, result[variable].values, np.nan))
    return result.assign({variable: kept}).assign_attrs(painted="significant")
