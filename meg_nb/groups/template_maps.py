"""Anyone's map on the one grid in MNI space."""

from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.groups.labels import labels_of
from meg_nb.groups.trial_counts import trial_counts
from meg_nb.head.anatomy import template
from meg_nb.head.fields.model import SKULL_MARGIN
from meg_nb.head.geometry import check_spacing, grid_inside, stored_affine, transform, voxel_spacing
from meg_nb.support.checks import Array, check_choice, check_number
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import check_memory

# The attrs that are true of everyone in a study, since concatenation keeps only the first's.
_SHARED = ("index", "method", "measure", "band", "first", "second", "condition", "simulated")
_BYTES_A_VOXEL = 1000  # for its neighbours and their weights
_FWHM = np.sqrt(8 * np.log(2))


@lru_cache(maxsize=2)
def template_grid(spacing: float) -> Array:
    return grid_inside(template.inner_skull(np.eye(4)), spacing, SKULL_MARGIN, _BYTES_A_VOXEL)


def check_smooth(smooth: float) -> float:
    return check_number("smooth, in metres (0.01 is 10 mm),", smooth, 0, 0.05)


@documented()
def to_template(
    result: xr.Dataset, spacing: float = 0.005, *, smooth: float = 0.0, variable: str = "activity"
) -> xr.Dataset:
    """Put a map on the grid in MNI space that everyone shares.

    Join people's maps with `xarray.concat(maps, "subject")`, for `group_test` or `explore`.

    Parameters
    ----------
    result
        Any map, also one over time. Of `find_sources`, the share that a source explains.
    spacing
        The grid's step, in metres.
    variable
        The map to take, such as "adjusted" of a contrast.

    Returns
    -------
    xarray.Dataset
        `activity(voxel)`, interpolated linearly, and NaN where the person has no voxel near.
        `x`, `y` and `z` are MNI coordinates in metres. Scalars with names such as "index=lcmv"
        tell `group_test` what each person's map shows, and `n_trials` (of two conditions, also
        `n_trials_second`) what it rests on.

    Examples
    --------
    >>> import meg_nb as mn
    >>> result = mn.scan(mn.simulate(array="neuromag102", spacing=0.02))
    >>> mn.to_template(result).activity.dims
    ('voxel',)
    """
    spacing = check_spacing(spacing)
    smooth = check_smooth(smooth)
    values, points = _map_of(result, variable)
    head_to_mni = stored_affine(result, "head_to_mni")
    if head_to_mni is None:
        raise ValueError(
            "This map is not in a human head, so it has no MNI coordinates. Load a recording "
            "with its head position, or set attrs['head_to_mni'] to a 4 × 4 affine in metres."
        )
    grid = template_grid(spacing)
    flat = values.values.reshape(len(points), -1).astype(float)
    needed = len(grid) * (_BYTES_A_VOXEL + 32 * flat.shape[1])
    check_memory(needed, "This grid", "Use a larger spacing.")
    known = np.isfinite(flat).any(axis=1)
    if not known.any():
        raise ValueError(f"The map's {variable} is NaN at every voxel.")
    step = voxel_spacing(result) if "x" in result.coords else float(result.attrs["spacing"])
    on_surface = result.attrs.get("source_space", "volume") != "volume"
    places = transform(np.linalg.inv(head_to_mni), grid)
    moved = _weighted(_weights(points[known], places, step, on_surface), flat[known])
    if np.isnan(moved).all():
        raise ValueError("No voxel of this map lies in the template's brain. See mn.check(ds).")
    if smooth:
        moved = _blurred(moved, grid, spacing, smooth)

    quantity = dict(values.attrs)
    if result.attrs.get("kind") == "contrast" and variable != "power":
        quantity["signed"] = 1
    attrs: dict[str, Any] = {name: result.attrs[name] for name in _SHARED if name in result.attrs}
    attrs |= {
        "kind": "template",
        "analysis": result.attrs.get("analysis", result.attrs.get("kind", "map")),
        "space": "mni",
        "head_to_mni": np.eye(4).ravel(),
        "source_space": "volume",
        "spacing": spacing,
    }
    coords = {"voxel": np.arange(len(grid)), **schema.position_coords(grid.copy(), "voxel")}
    coords |= {str(dim): result.variables[dim] for dim in values.dims[1:] if dim in result.coords}
    activity = (values.dims, moved.reshape(len(grid), *values.shape[1:]), quantity)
    labels = labels_of(result.attrs, quantity, spacing, smooth) | trial_counts(result, variable)
    return xr.Dataset({"activity": activity, **labels}, coords, attrs)


def _map_of(result: xr.Dataset, variable: str) -> tuple[xr.Variable, Array]:
    """With `voxel` first, and the voxels' places."""
    if isinstance(result, xr.Dataset) and result.attrs.get("kind") == "sources":
        shares = result["maps"].transpose("source", "voxel")
        best = shares.values.max(axis=0, initial=0.0)
        return xr.Variable("voxel", best, shares.attrs), schema.positions(result, "voxel_")
    if not isinstance(result, xr.Dataset) or "x" not in result.variables or "data" in result:
        raise ValueError("Expected a map, such as the result of mn.scan or mn.power_change.")
    maps = [
        str(name)
        for name, data in result.data_vars.items()
        if "voxel" in data.dims and set(data.dims) <= {"voxel", "time", "subject"}
    ]
    if variable in ("p", "p_fwe", "p_cluster"):
        raise ValueError("A p value between voxels is no p value. Move the map that was tested.")
    values = result.variables[check_choice("variable", variable, maps)]
    return values.transpose("voxel", ...), schema.positions(result)


def _weights(points: Array, places: Array, step: float, on_surface: bool) -> Any:
    """A sparse (place, point) matrix, with empty rows for the places that no point is near."""
    reach = max(step, 0.005) if on_surface else 0.87 * step  # a cube's corner, from its centre
    tree = KDTree(points)
    distances, nearest = tree.query(places, list(range(1, min(len(points), 12) + 1)))
    covered = distances[:, :1] <= reach
    cells = (points - points[0]) / step
    if np.abs(cells - cells.round()).max() < 0.01:
        corners = np.floor((places - points[0]) / step)[:, None] + list(product((0, 1), repeat=3))
        corners = points[0] + step * corners
        misses, nearest = tree.query(corners, distance_upper_bound=step / 10)
        weights = (1 - np.abs(corners - places[:, None]) / step).prod(axis=2).clip(1e-12)
        weights, nearest = weights * np.isfinite(misses), nearest % len(points)
    else:
        weights = np.exp(-2 * (distances / reach) ** 2)
    rows = np.repeat(np.arange(len(places)), weights.shape[1])
    entries = ((weights * covered).ravel(), (rows, nearest.ravel()))
    return sparse.csr_array(entries, (len(places), len(points)))


def _weighted(weights: Any, values: Array) -> Array:
    known = np.isfinite(values)
    total, share = weights @ np.where(known, values, 0), weights @ known.astype(float)
    return np.asarray(np.divide(total, share, out=np.full(total.shape, np.nan), where=share > 0))


def _blurred(values: Array, grid: Array, spacing: float, width: float) -> Array:
    """Within the person's coverage, which neither grows nor darkens at its edge."""
    from scipy.ndimage import gaussian_filter

    cells = tuple(np.round((grid - grid.min(axis=0)) / spacing).astype(int).T)
    volume, blurred = np.zeros(np.max(cells, axis=1) + 1), np.full(values.shape, np.nan)
    for column, target in zip(values.T, blurred.T, strict=True):
        known, parts = np.isfinite(column), []
        for part in (np.where(known, column, 0), known):
            volume[cells] = part
            parts.append(gaussian_filter(volume, width / _FWHM / spacing, mode="constant")[cells])
        np.divide(parts[0], parts[1], out=target, where=known)
    return blurred
