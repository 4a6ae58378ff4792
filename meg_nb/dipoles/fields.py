"""The fields of fitted sources at the sensors, beside the measured one."""

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from meg_nb import schema
from meg_nb.covariance.selection import check_finite, whole_segment
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.geometry import nearest_voxel
from meg_nb.preparation.cleaning.clean import cleaned
from meg_nb.support.checks import Array, collecting_warnings


def check_sources(ds: xr.Dataset, sources: object) -> xr.Dataset:
    """Sources along `source`, which the recording's lead field can describe."""
    if not isinstance(sources, xr.Dataset) or sources.attrs.get("kind") != "sources":
        raise ValueError("sources must be the result of mn.find_sources or mn.fit_sources.")
    if "source" not in sources.dims:
        raise ValueError("Choose a single source with a list, as in sources.isel(source=[0]).")
    if sources.sizes["orientation"] != ds.sizes["orientation"]:
        raise ValueError(
            "These sources were fitted with another kind of lead field. Give the recording that "
            "they came from, or add their places anew with add_place."
        )
    return sources


def full_directions(sources: xr.Dataset) -> Array:
    """As fitted, with the part that the sensors barely hear."""
    directions = sources["direction"] + sources.get("silent_part", 0.0)
    return np.asarray(directions.transpose("source", "orientation").values)


def fields_at(ds: xr.Dataset, places: Array, off_grid: OffGridFields | None) -> Array:
    """Shaped (place, orientation, sensor); those of the nearest voxels, without `off_grid`."""
    if not len(places):
        return np.empty((0, ds.sizes["orientation"], ds.sizes["sensor"]))
    if off_grid is not None:
        return off_grid.fields(places)
    stored = ds.variables["leadfield"][:, nearest_voxel(ds, places)].values
    return np.asarray(stored, dtype=float).transpose(1, 2, 0)


def unit_fields(ds: xr.Dataset, sources: xr.Dataset) -> Array:
    """Each source's field (source, sensor) for a moment of 1 A m."""
    places, off_grid = schema.positions(sources), None
    if len(places) and KDTree(schema.positions(ds)).query(places)[0].max() > 1e-9:
        off_grid = OffGridFields(ds)
        if not off_grid.available or not off_grid.covers(places).all():
            raise ValueError(
                "The recording's head model does not reach these sources. Fit them to it "
                "first: mn.fit_sources(ds, sources)."
            )
    fields = fields_at(ds, places, off_grid)
    return np.asarray(np.einsum("so,son->sn", full_directions(sources), fields))


def source_fields(ds: xr.Dataset, sources: xr.Dataset) -> xr.Dataset:
    """The measured field, the field that fitted sources give, and what they leave.

    Parameters
    ----------
    ds
        The recording that the sources were fitted to.
    sources
        From `find_sources` or `fit_sources`. Of a selection, only those sources are modelled.

    Returns
    -------
    xarray.Dataset
        `measured`, `modelled` and `residual`, each (sensor, time) in the data's units. `measured`
        is the mean over the trials of the sources' condition, less the baseline's level.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("auditory", array="neuromag102", spacing=0.02)
    >>> mn.source_fields(ds, mn.fit_sources(ds, add_time=0.1)).residual.dims
    ('sensor', 'time')
    """
    ds = schema.validate(ds, head=True)
    attrs = check_sources(ds, sources).attrs
    with collecting_warnings():  # the fit has given them
        ds = cleaned(ds, attrs.get("clean", False))
    times = schema.values(ds, "time")
    if not np.array_equal(times, sources["time"].values):
        raise ValueError(
            "These sources were fitted to other times than the recording has. Give the "
            "recording that they came from, or fit them to this one: mn.fit_sources(ds, sources)."
        )
    trials = whole_segment(ds, schema.trial_indices(ds, attrs.get("condition")))
    measured = trials.filtered(None, average=True)[:, :, 0]
    check_finite(np.abs(measured).max(axis=1), schema.values(ds, "sensor"))
    modelled = unit_fields(ds, sources).T @ sources["moment"].transpose("source", "time").values
    quiet = schema.baseline_slice(times, attrs.get("baseline"))
    for field in (measured, modelled):
        field -= field[:, quiet or schema.active_slice(times, attrs["active"])].mean(1)[:, None]
    parts = {"measured": measured, "modelled": modelled, "residual": measured - modelled}
    dims = ("sensor", "time")
    kept = [name for name in ds.coords if set(ds[name].dims) <= {"sensor", "time", "axis"}]
    return xr.Dataset(
        {name: (dims, field) for name, field in parts.items()},
        {name: ds.variables[name] for name in kept},
        {"kind": "source_fields"},
    )
