"""Screening by the scree of slice peaks (Zhang 2015, section 4)."""

import numpy as np
import xarray as xr
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.head.geometry import voxel_spacing
from meg_nb.readout.peaks import NEIGHBOURHOOD, local_peaks, map_values, slice_peaks
from meg_nb.support.checks import Array, check_number


def scree_threshold(scree: Array) -> float:
    """1 + h of Zhang (2015), section 4: the slice peak just after the largest drop."""
    return float(scree[np.argmin(np.diff(scree)) + 1] if len(scree) > 1 else scree[0])


def upper_group(descending: Array) -> int:
    """The size of the upper group under the best two-means split."""
    if len(descending) < 2:
        return len(descending)
    sizes = np.arange(1, len(descending))
    sums = np.cumsum(descending - descending.mean())[:-1]
    return int(sizes[np.argmax(sums**2 / (sizes * (len(descending) - sizes)))])


def clusters(result: xr.Dataset, values: Array, selected: Array) -> Array:
    """Numbers touching voxels 1, 2, ... by their highest value; 0 is not selected."""
    voxels = np.flatnonzero(selected)
    voxels = voxels[np.argsort(-values[voxels], kind="stable")]
    labels = np.zeros(len(values), dtype=int)
    if len(voxels):
        tree = KDTree(schema.positions(result)[voxels])
        pairs = tree.query_pairs(NEIGHBOURHOOD * voxel_spacing(result), output_type="ndarray")
        links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(voxels),) * 2)
        found = connected_components(links, directed=False)[1]
        firsts = np.unique(found, return_index=True)[1]
        labels[voxels] = 1 + np.argsort(np.argsort(firsts))[found]
    return labels


def screen(
    result: xr.Dataset, threshold: float | None = None, *, variable: str = "activity"
) -> xr.Dataset:
    """Select the voxels that stand out from a map.

    Parameters
    ----------
    result
        From `scan` or `contrast`.
    threshold
        Select values of at least this. By default, sort the peaks of the transverse slices,
        and take the one just after the largest drop.
    variable
        The map to screen, such as "adjusted" for a contrast.

    Returns
    -------
    xarray.Dataset
        `activity`, `selected` and `cluster` along `voxel`; `scree(slice_rank)` with each
        peak's `scree_z`; `threshold`; and two estimates of the number of sources, the size of
        the upper of two groups among the slice peaks (`n_upper_slice_peaks`, as in Zhang and
        Liu) and among the 3-D local peaks (`n_upper_peaks`, which counts a source once).

    References
    ----------
    Zhang (2015), Journal of Statistical Planning and Inference 164, 39-53.
    """
    values = map_values(result, variable)
    tops = slice_peaks(result, values)
    rule = "scree" if threshold is None else "given"
    if threshold is None:
        threshold = scree_threshold(values[tops])
    threshold = check_number("threshold", threshold, -np.inf)
    selected = values >= threshold
    return xr.Dataset(
        {
            "activity": ("voxel", values, result[variable].attrs),
            "selected": ("voxel", selected),
            "cluster": ("voxel", clusters(result, values, selected)),
            "scree": ("slice_rank", values[tops]),
            "scree_z": ("slice_rank", schema.values(result, "z")[tops]),
            "threshold": threshold,
            "n_upper_slice_peaks": upper_group(values[tops]),
            "n_upper_peaks": upper_group(values[local_peaks(result, values)]),
        },
        schema.head_coords(result),
        result.attrs | {"kind": "screen", "threshold_rule": rule, "screened": variable},
    ).assign_coords(slice_rank=np.arange(1, len(tops) + 1))
