"""Datasets and results on disk, as netCDF-4."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.io import checksum
from meg_nb.io.hdf5_writing import write_netcdf
from meg_nb.support.file_errors import FileError, begins_with, reading
from meg_nb.support.files import PathLike, replacing
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded

FORMAT = 2
_VERSION = "meg_nb_format"
_EXTRAS = "meg_nb_attrs"  # JSON for the attrs that netCDF would change or refuse
_COLUMN = "meg_nb_column"  # how to restore a column from pandas, which netCDF has no type for
_CODED = ("coordinates", "scale_factor", "add_offset", "missing_value", "dtype", "calendar")


def _is_native(name: str, value: object) -> bool:
    if name.startswith("_") or name in _CODED or not name.isidentifier():
        return False
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.size > 1 and value.dtype.kind in "fiu"
    if isinstance(value, str):
        return bool(value) and value.isprintable()
    if isinstance(value, bool) or (isinstance(value, int) and abs(value) >= 2**63):
        return False
    return isinstance(value, int | float | np.integer | np.floating)


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiubU":
        return {"array": value.ravel().tolist(), "dtype": value.dtype.str, "shape": value.shape}
    if isinstance(value, list | tuple):
        return {"tuple" if isinstance(value, tuple) else "list": [_to_json(v) for v in value]}
    if isinstance(value, dict):
        return {"dict": [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float | None):
        raise TypeError(
            f"An attribute of type {type(value).__name__} cannot be saved. Use text, numbers, "
            "arrays, or lists and dicts of these."
        )
    return value


def _from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return np.array(value["array"], dtype=value["dtype"]).reshape(value["shape"])
    if "dict" in value:
        return {_from_json(key): _from_json(item) for key, item in value["dict"]}
    kind, items = next(iter(value.items()))
    return (tuple if kind == "tuple" else list)(_from_json(item) for item in items)


def _encode(attrs: dict[Any, Any]) -> dict[str, Any]:
    native = {k: v for k, v in attrs.items() if isinstance(k, str) and _is_native(k, v)}
    native = {k: str(v) if isinstance(v, str) else v for k, v in native.items()}
    extras = {k: v for k, v in attrs.items() if k not in native}
    return native | ({_EXTRAS: json.dumps(_to_json(extras))} if extras else {})


def _decode(attrs: dict[Any, Any]) -> dict[Any, Any]:
    plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in attrs.items()}
    plain.pop(_VERSION, None)
    return plain | _from_json(json.loads(plain.pop(_EXTRAS))) if _EXTRAS in plain else plain


def _as_plain(variable: xr.Variable) -> xr.Variable:
    """A column of a table, such as a category or text with gaps, as numbers or text."""
    if variable.ndim != 1 or (isinstance(variable.dtype, np.dtype) and variable.dtype.kind != "O"):
        return variable
    column = pd.Series(getattr(variable.data, "array", variable.data))  # older xarray wraps it
    missing = column.isna().to_numpy()
    how: dict[str, Any] = {"type": str(variable.dtype), "missing": np.flatnonzero(missing)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        how |= {"categories": column.cat.categories.tolist(), "ordered": column.cat.ordered}
    elif isinstance(variable.dtype, np.dtype) and not missing.any():
        return variable
    known = np.array(column[~missing].tolist())
    values = np.zeros(len(column), known.dtype)
    if known.dtype.kind in "iuf" and missing.any():
        values = np.full(len(column), np.nan)
    values[~missing] = known
    return xr.Variable(variable.dims, values, variable.attrs | {_COLUMN: how})


def _as_column(variable: xr.Variable) -> xr.Variable:
    attrs = dict(variable.attrs)
    how, values = attrs.pop(_COLUMN), variable.values.astype(object)
    values[how["missing"]] = np.nan
    if "categories" in how:
        column = pd.Categorical(values, how["categories"], how["ordered"])
        return xr.Variable(variable.dims, column, attrs)
    kept = values if how["type"] == "object" else pd.array(values, how["type"])
    return xr.Variable(variable.dims, kept, attrs)


def _with_variables(ds: xr.Dataset, changed: dict[Any, xr.Variable]) -> xr.Dataset:
    coords = {name: one for name, one in changed.items() if name in ds.coords}
    return ds.assign_coords(coords).assign({n: v for n, v in changed.items() if n not in coords})


def _format_for(ds: xr.Dataset) -> int:
    """The oldest that holds it, so that older versions refuse only what they would misread.

    Format 2 adds EEG. Format 1 has no other meaning in it, and is read as it is.
    """
    return 2 if "electrodes_read" in ds.attrs or "electrode_mixing" in ds.variables else 1


def save(ds: xr.Dataset, path: PathLike) -> None:
    """Write a dataset or result as netCDF, which `load` opens again identically.

    Plain `xarray.open_dataset` reads the file too. An existing file is replaced only once the
    new one is complete. The file ends with a checksum, by which `load` refuses a damaged one.

    Parameters
    ----------
    ds
        A recording or any result.
    path
        The file, by convention ending in `.nc`.
    """
    if not isinstance(ds, xr.Dataset):
        raise TypeError(
            f"mn.save writes datasets, not {type(ds).__name__}. For a table, use mn.to_csv."
        )
    plain = {name: new for name, old in ds.variables.items() if (new := _as_plain(old)) is not old}
    stored = _with_variables(ds, plain).copy().drop_encoding()
    stored.attrs = _encode(ds.attrs) | {_VERSION: _format_for(ds)}
    for variable in stored.variables.values():
        variable.attrs = _encode(variable.attrs)
    with replacing(path) as scratch:
        write_netcdf(stored, scratch)
        checksum.seal(scratch)


def is_saved_file(name: PathLike) -> bool:
    """MAT 7.3 files are HDF5 too, but begin with a header of their own."""
    path = Path(name).expanduser()
    return begins_with(path, checksum.HDF5) or checksum.is_sealed(path)


def open_saved(name: PathLike, lazy: bool) -> xr.Dataset:
    with reading(name, "a meg_nb file", quiet=False) as path:
        checksum.verify(path)
        ds = xr.open_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
        try:
            _check_version(path, ds.attrs.get(_VERSION))
            if lazy:
                ds = _chunked(ds)
            else:
                check_memory(
                    ds.nbytes,
                    f"Opening {path}",
                    worded(
                        "Open it with lazy=True.",
                        page="Close other programs, or use a computer with more memory.",
                    ),
                )
                ds.load().close()
        except BaseException:
            ds.close()
            raise
    ds.attrs = _decode(ds.attrs)
    for variable in ds.variables.values():
        variable.attrs, variable.encoding = _decode(variable.attrs), {}
    columns = {name: _as_column(one) for name, one in ds.variables.items() if _COLUMN in one.attrs}
    return _with_variables(ds, columns) if columns else ds


def saved_attrs(name: PathLike) -> dict[Any, Any]:
    """Without parsing the arrays, or their descriptions."""
    import h5netcdf  # type: ignore[import-untyped]

    with reading(name, "a meg_nb file", quiet=False) as path:
        checksum.verify(path)
        with h5netcdf.File(path) as file:
            return _decode(dict(file.attrs))


def _check_version(path: Path, version: object) -> None:
    if not isinstance(version, int | np.integer):
        raise FileError(
            f"{path} is an HDF5 or netCDF file "
            + worded("that mn.save did not write.", page="that meg_nb did not write.")
            + " "
            + worded(
                "Open it with xarray, and pass its arrays to mn.from_arrays.",
                page="Choose the recording that it was made from.",
            )
        )
    if version > FORMAT:
        raise FileError(
            f"{path} has format {version}, from a newer meg_nb; this one reads up to format "
            f"{FORMAT}. Upgrade meg_nb."
        )


def _chunked(ds: xr.Dataset) -> xr.Dataset:
    """The data and the lead field stay on disk; the small rest is read."""
    try:
        import dask  # noqa: F401
    except ImportError:
        raise ImportError('lazy=True needs Dask: pip install "dask[array]".') from None
    along = dict.fromkeys(schema.signals(ds), "time") | {"leadfield": "voxel"}
    for name, variable in ds.variables.items():
        if name not in along:
            variable.load()
    for name, dim in along.items():
        if name in ds and dim in ds[name].dims:
            step = max(4_000_000 * ds.sizes[dim] // max(ds[name].size, 1), 1)
            ds[name] = ds.variables[name].chunk({dim: step})
    return ds
