"""How alike the fields of two places are, and so how far one source can mask another."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.head.fields.lead_field import LeadField, Tile, non_silent_tiles
from meg_nb.head.geometry import nearest_voxel, unit
from meg_nb.support.checks import Array, check_count, either, settle_seed
from meg_nb.support.docstrings import documented


def _orthonormal(fields: Array) -> Array:
    """Rows that span each voxel's fields, (voxel, k, sensor)."""
    strengths, axes = np.linalg.eigh(fields @ fields.transpose(0, 2, 1))
    scale = np.maximum(strengths, 1e-12 * strengths[:, -1:] + np.finfo(float).tiny) ** -0.5
    return np.asarray((axes * scale[:, None]).transpose(0, 2, 1) @ fields)


class _Geometry:
    """The lead field with unlike sensor types on one scale, and a few places in it."""

    def __init__(self, ds: xr.Dataset, places: ArrayLike) -> None:
        self.ds = ds = schema.validate(ds, head=True)
        self.lead_field = lead_field = LeadField(ds, np.arange(ds.sizes["sensor"]))
        probes = lead_field.at(np.unique(np.linspace(0, ds.sizes["voxel"] - 1, 200).astype(int)))
        power = (probes**2).sum(axis=(1, 2))
        self.scale = (
            np.array([power[lead_field.types == kind].mean() for kind in lead_field.types]) ** -0.5
        )
        self.voxels = nearest_voxel(ds, np.atleast_2d(np.asarray(places, dtype=float)))
        self.sources = []
        for voxel in self.voxels:
            tiles = non_silent_tiles(lead_field.at(np.array([voxel])), lead_field.types)
            if not tiles:
                raise ValueError(
                    f"The voxel at {schema.positions(ds)[voxel].tolist()} is silent, so it has "
                    "no field to compare. Choose a place away from the centre."
                )
            self.sources.append(tiles[0].fields[0] * self.scale)

    def spans(self, sensors: Array | slice) -> list[Array]:
        return [_orthonormal(source[None, :, sensors])[0] for source in self.sources]

    def map(self, work: partial[Array]) -> Array:
        return self.lead_field.filled(partial(_scaled, work, self.scale))


def _scaled(work: partial[Array], scale: Array, tile: Tile) -> tuple[Array, Array]:
    return tile.voxels, work(tile.fields * scale)


def _largest_overlap(rows: Array, sensors: Array | slice, fields: Array) -> Array:
    products = _orthonormal(fields[:, :, sensors]) @ rows.T
    return np.asarray(np.linalg.norm(products, 2, axis=(1, 2)))


def field_likeness(ds: xr.Dataset, first: ArrayLike, second: ArrayLike) -> float:
    """The largest correlation between the fields of two places, over all directions.

    This is ρ_max of Zhang and Liu (2015), section 5, who call it coherence. It describes the
    sensors and the head, and says nothing of coupling between regions.

    Parameters
    ----------
    ds
        A recording with a lead field.
    first, second
        (x, y, z) in metres; each goes to its nearest voxel.
    """
    one, other = _Geometry(ds, np.array([first, second])).spans(slice(None))
    return min(float(np.linalg.norm(one @ other.T, 2)), 1.0)


def field_likeness_map(
    ds: xr.Dataset, place: ArrayLike | None = None, *, at: ArrayLike | None = None
) -> xr.Dataset:
    """The `field_likeness` of every voxel with one place (or `at`), as `activity(voxel)`."""
    geometry = _Geometry(ds, np.array([either("place", place, "at", at)]))
    values = geometry.map(partial(_largest_overlap, geometry.spans(slice(None))[0], slice(None)))
    attrs = {"kind": "coherence", "place": schema.positions(ds)[geometry.voxels[0]]}
    return xr.Dataset(
        {"activity": ("voxel", np.minimum(values, 1), {"long_name": "Field likeness"})},
        schema.head_coords(geometry.ds),
        attrs | schema.head_attrs(ds),
    )


@documented(like=field_likeness)
def separation(
    ds: xr.Dataset, first: ArrayLike, second: ArrayLike, directions: ArrayLike | None = None
) -> float:
    """ψ = n (1 - ρ²) of Zhang (2015), section 3.4. Telling two sources apart needs it large.

    Parameters
    ----------
    directions
        The two sources' directions, shaped (2, 3). By default the worst case.
    """
    if directions is None:
        return ds.sizes["sensor"] * (1 - field_likeness(ds, first, second) ** 2)
    geometry = _Geometry(ds, np.array([first, second]))
    leadfield, given = geometry.lead_field.at(geometry.voxels), np.asarray(directions, dtype=float)
    if given.shape != leadfield.shape[1:]:
        raise ValueError(f"directions must be shaped {leadfield.shape[1:]}, not {given.shape}.")
    fields = np.einsum("nvo,vo->vn", leadfield, given) * geometry.scale
    limit = 1e-6 * np.linalg.norm(geometry.sources[0]) * np.linalg.norm(given, axis=1)
    if (np.linalg.norm(fields, axis=1) <= limit).any():
        raise ValueError("One of the directions is silent. Turn it along the skull.")
    return float(len(geometry.scale) * (1 - np.dot(*unit(fields)) ** 2))


def _sweep(spans: list[Array]) -> tuple[list[float], list[Array]]:
    """The recursion for a of Zhang and Liu (2015), section 3.1, by projection.

    Gives each source's ‖a‖ given those before it, and the rows that regress a field on the rest.
    """
    factors, regressors, earlier = [], [], spans[0]
    for span in spans[1:]:
        rest = span - span @ earlier.T @ earlier
        partial_variance = rest @ rest.T
        factors.append(float(np.linalg.norm(partial_variance, 2)))
        regressors.append(np.linalg.pinv(partial_variance, hermitian=True) @ rest)
        earlier = np.vstack([earlier, _orthonormal(rest[None])[0]])
    return factors, regressors


def partial_field_likeness(
    ds: xr.Dataset,
    places: ArrayLike | None = None,
    *,
    at: ArrayLike | None = None,
    n_sensors: Sequence[int] | None = None,
    seed: int | None = 0,
) -> xr.Dataset:
    """The factors a and d of Zhang and Liu (2015), sections 3.1 and 6, for unit noise variance.

    Source powers are estimated consistently if a grows with the number of sensors and d does not.

    Parameters
    ----------
    ds
        A recording with a lead field.
    places, at
        Two or more sources, (source, 3) in metres, under either name.
    n_sensors
        The sizes of random subsets of sensors for the curves; by default 12 sizes up to all.
    seed
        For those subsets.

    Returns
    -------
    xarray.Dataset
        With all sensors, `a`, and d at each voxel as `activity`. Along `n_sensors`: `a_curve`,
        `d_sources` (the largest d at a source) and `d_max` (at any voxel).
    """
    geometry, seed = _Geometry(ds, either("places", places, "at", at)), settle_seed(seed)
    if len(set(geometry.voxels)) < max(len(geometry.voxels), 2):
        raise ValueError("This needs two or more places, each at its own voxel.")
    total, fewest = len(geometry.scale), 3 * len(geometry.voxels)
    sizes = np.unique(np.linspace(min(2 * fewest, total), total, 12).astype(int)).tolist()
    if n_sensors is not None:
        sizes = [check_count("n_sensors", size, fewest, total) for size in n_sensors]
    rng = np.random.default_rng(seed)

    def measure(size: int) -> tuple[float, Array]:
        sensors = np.sort(rng.choice(total, size, replace=False))
        factors, regressors = _sweep(geometry.spans(sensors))
        maps = [geometry.map(partial(_largest_overlap, rows, sensors)) for rows in regressors]
        return size * min(factors), np.max(maps, axis=0)

    a, d = measure(total)
    curves = [(a_k, d_k[geometry.voxels].max(), np.nanmax(d_k)) for a_k, d_k in map(measure, sizes)]
    variables: dict[str, Any] = {
        "a": a,
        "activity": ("voxel", d, {"long_name": "Partial field likeness d"}),
        "n_sensors": ("n_sensors", sizes),
    }
    for name, curve in zip(("a_curve", "d_sources", "d_max"), np.transpose(curves), strict=True):
        variables[name] = ("n_sensors", curve)
    attrs = {"kind": "partial_coherence", "seed": seed, **schema.head_attrs(ds)}
    return xr.Dataset(variables, schema.head_coords(geometry.ds), attrs)
