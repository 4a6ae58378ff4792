"""How sharp a map is, and how near the truth."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.head.geometry import voxel_spacing
from meg_nb.readout.peaks import map_values
from meg_nb.readout.places import Places
from meg_nb.readout.screening import clusters
from meg_nb.support.checks import Array
from meg_nb.support.docstrings import documented


def _peak(result: xr.Dataset, at: ArrayLike | None) -> tuple[Array, int]:
    values = map_values(result, "activity")
    voxel = int(np.nanargmax(values) if at is None else Places.of(result, at).voxels[0])
    if not values[voxel] > 0:
        raise ValueError("The map is not positive there. Choose a place at one of its peaks.")
    return values, voxel


def segregation(result: xr.Dataset, at: ArrayLike | None = None) -> xr.Dataset:
    """The segregation coefficient: the index over that at a peak (Zhang and Su 2015, section 1).

    The faster it falls away from the peak, the better the map sets the source apart.

    Parameters
    ----------
    result
        From `scan`.
    at
        The peak's place in metres; by default the highest.

    Returns
    -------
    xarray.Dataset
        The coefficient as `activity(voxel)`, and each voxel's `distance` from the peak.
    """
    values, voxel = _peak(result, at)
    points = schema.positions(result)
    variables = {
        "activity": ("voxel", values / values[voxel], {"long_name": "Segregation coefficient"}),
        "distance": ("voxel", np.linalg.norm(points - points[voxel], axis=1), {"units": "m"}),
    }
    return xr.Dataset(variables, schema.head_coords(result), result.attrs | {"kind": "segregation"})


@documented(like=segregation)
def peak_width(result: xr.Dataset, at: ArrayLike | None = None) -> float:
    """A peak's full width at half its height above the map's median, in metres.

    It is the diameter of a ball (on a surface, a disc) as large as the connected voxels above
    that level, so it cannot fall much below the grid's step.
    """
    values, voxel = _peak(result, at)
    level = min((values[voxel] + np.nanmedian(values)) / 2, values[voxel])
    labels = clusters(result, values, values >= level)
    size = (labels == labels[voxel]).sum()
    if result.attrs.get("source_space") == "surface":
        return float(voxel_spacing(result) * np.sqrt(4 * size / np.pi))
    return float(voxel_spacing(result) * np.cbrt(6 * size / np.pi))


def localisation_bias(result: xr.Dataset, truth: ArrayLike | None = None) -> xr.DataArray:
    """The L1 distance in metres from each true source to the nearest estimate.

    Zhang and Liu (2015), section 5, report its minimum for a map's peak, and Zhang (2015),
    section 5.1, its maximum for a screened set.

    Parameters
    ----------
    result
        A map, whose highest voxel is the estimate; or from `screen` or `find_sources`.
    truth
        (source, 3) in metres; by default the simulated sources.

    Returns
    -------
    xarray.DataArray
        Along `true_source`; infinite if nothing was found.
    """
    if truth is None and "true_x" not in result.variables:
        raise ValueError("This result is not from a simulation. Give truth=[(x, y, z), ...].")
    places = schema.positions(result, "true_") if truth is None else np.atleast_2d(np.array(truth))
    if places.shape[1:] != (3,) or (np.abs(places) > 0.5).any():
        raise ValueError("truth must be shaped (source, 3), in metres.")
    estimates = schema.positions(result)
    if "selected" in result:
        estimates = estimates[schema.values(result, "selected")]
    elif "source" not in result["x"].dims:
        estimates = estimates[[np.nanargmax(map_values(result, "activity"))]]
    distances = np.abs(places[:, None] - estimates).sum(axis=2).min(axis=1, initial=np.inf)
    return xr.DataArray(distances, dims="true_source", name="bias", attrs={"units": "m"})
