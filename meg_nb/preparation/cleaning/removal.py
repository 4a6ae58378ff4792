"""A dataset without its artefacts: data, lead field, noise and rank change together."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from meg_nb import schema
from meg_nb.preparation.cleaning.artefacts import Artefacts
from meg_nb.support.checks import Array

_WORTH_NO_COPY = 2e8  # bytes


def projected(values: Array, fields: Array, filters: Array) -> Array:
    """Along the first axis."""
    if not fields.size:
        return values
    dtype = np.result_type(values, np.float32)
    amounts = np.tensordot(filters.T.astype(dtype), values, 1)
    removed = np.tensordot(fields.astype(dtype), amounts, 1)
    return np.asarray(np.subtract(values, removed, out=removed))


class _CleanedOnReading(BackendArray):
    """Large data are not copied: each part is cleaned when it is read."""

    def __init__(self, data: xr.Variable, kept: list[Array], fields: Array, filters: Array) -> None:
        self._data, self._kept, self._projection = data, kept, (fields, filters)
        self.shape, self.dtype = tuple(map(len, kept)), np.result_type(data.dtype, np.float32)

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        rows = np.arange(self.shape[0])[key[0]]
        times, trials = (kept[part] for kept, part in zip(self._kept[1:], key[1:], strict=True))
        block = np.empty((np.size(trials), np.size(rows), np.size(times)), self.dtype)
        for place, trial in zip(block, np.ravel(trials), strict=True):
            piece = self._data[:, :, trial][:, np.ravel(times)].values[self._kept[0]]
            place[:] = projected(piece, *self._projection)[np.ravel(rows)]
        return block.transpose(1, 2, 0).reshape(np.shape(rows) + np.shape(times) + np.shape(trials))


def _along_sensors(variable: xr.Variable, fields: Array, filters: Array) -> xr.Variable:
    if variable.chunks is None:
        return variable.copy(data=projected(variable.values, fields, filters))
    blocks = variable.chunk({"sensor": -1}).data
    return variable.copy(data=blocks.map_blocks(projected, fields, filters, meta=blocks._meta))


def without(ds: xr.Dataset, found: Artefacts) -> xr.Dataset:
    """For a validated dataset. Arrays that do not change are shared with it."""
    attrs: dict[str, Any] = {"cleaning": "\n".join(found.lines(ds))}
    if found.is_empty:
        return ds.assign_attrs(attrs)
    gone = {
        "sensor": list(found.sensors),
        "time": [at for span in found.spans for at in range(*span)],
        "trial": list(found.trials),
        "gap": found.gaps,
    }
    kept = {dim: np.setdiff1d(np.arange(ds.sizes.get(dim, 0)), at) for dim, at in gone.items()}
    if len(kept["sensor"]) < 2 or not len(kept["trial"]):
        raise ValueError("Nothing would be left. Leave out fewer sensors and trials.")
    fields, filters = found.projection(kept["sensor"])
    data = ds.variables["data"]
    is_large = data.chunks is None and data.nbytes > _WORTH_NO_COPY
    part = ds.drop_vars(["data"] * is_large)
    part = part.isel({dim: kept[dim] for dim in gone if gone[dim] and dim in part.dims})
    if fields.size:
        part = _with_projection(part, fields, filters)
        names = [pattern.name for pattern in (*found.patterns, *found.leaks)]
        part = part.assign_coords(
            artefact_name=("artefact", names),
            artefact_field=(("sensor", "artefact"), fields),
            artefact_filter=(("sensor", "artefact"), filters),
        )
    if is_large:
        array = _CleanedOnReading(data, [kept[str(dim)] for dim in data.dims], fields, filters)
        part["data"] = xr.Variable(data.dims, indexing.LazilyIndexedArray(array), data.attrs)
    if emptied := set(schema.conditions(ds)) - set(schema.conditions(part)):
        labels = schema.values(ds, "condition").astype(str)
        attrs["left_out_conditions"] = {
            name: int((labels == name).sum()) for name in sorted(emptied)
        }
    if found.rank is not None:
        attrs["rank"] = found.rank - len(found.patterns)
    counts = {"left_out_sensors": len(found.sensors), "left_out_trials": len(found.trials)}
    attrs |= {name: count for name, count in counts.items() if count}
    return part.assign_attrs(
        attrs | ({"artefacts": "\n".join(found.kinds())} if found.patterns else {})
    )


def _with_projection(ds: xr.Dataset, fields: Array, filters: Array) -> xr.Dataset:
    ds = ds.drop_dims("artefact", errors="ignore")
    for name in ("data", "between", "leadfield", "coil_mixing", "electrode_mixing"):
        if name not in ds.variables or "sensor" not in ds.variables[name].dims:
            continue
        changed = _along_sensors(ds.variables[name].transpose("sensor", ...), fields, filters)
        ds = ds.assign_coords({name: changed}) if name in ds.coords else ds.assign({name: changed})
    if "noise_cov" in ds:
        ds = ds.sel(other_sensor=schema.values(ds, "sensor"))
        once = projected(schema.values(ds, "noise_cov"), fields, filters)
        ds["noise_cov"] = ds.variables["noise_cov"].copy(data=projected(once.T, fields, filters))
    return ds


def projection_of(ds: xr.Dataset, sensors: Array) -> tuple[Array, Array]:
    """A and W of the I - AW' that cleaned a dataset; empty if it does not hold on these sensors."""
    if "artefact" in ds.dims:
        fields, filters = (
            ds[name].transpose("sensor", "artefact").values[sensors]
            for name in ("artefact_field", "artefact_filter")
        )
        if np.allclose(np.vecdot(filters.T, fields.T), 1, rtol=0, atol=1e-9):
            return fields, filters
    return np.empty((len(sensors), 0)), np.empty((len(sensors), 0))
