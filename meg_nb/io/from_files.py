"""Datasets from NPZ, MAT, CSV and TSV files."""

import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meg_nb import schema
from meg_nb.head.sensors.coils import Sensors
from meg_nb.head.sensors.names import match_names
from meg_nb.io import units
from meg_nb.io.from_arrays import from_arrays
from meg_nb.io.mat_damage import check_mat
from meg_nb.io.recording import Recording
from meg_nb.io.steps.events import in_samples, name_events, timeline_of
from meg_nb.io.steps.sensors import without_broken_companions
from meg_nb.io.steps.trials import Cutting, around_events, checked_events, gaps_for
from meg_nb.io.tables import columns
from meg_nb.io.tables.cells import Cells, read_cells
from meg_nb.signal.bands import Band
from meg_nb.signal.filtering import band_filter
from meg_nb.support.checks import Array, check_choice, check_number, listing
from meg_nb.support.docstrings import documented
from meg_nb.support.file_errors import FileError, begins_with, reading
from meg_nb.support.files import PathLike
from meg_nb.support.memory import check_memory
from meg_nb.support.wording import worded

_ALIASES = {"time": "times", "sfreq": "rate", "fsample": "rate", "ch_names": "sensors"}
_TEXTS = ("sensors", "sensor_types", "conditions")
_ARRAYS = ("data", "times", "leadfield", "positions", "sensor_positions", "noise_cov", "n_averaged")
_SETTINGS = ("length_unit", "time_unit", "frame")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


def read_mat(path: Path) -> dict[str, Any]:
    import pymatreader

    check_memory(3 * path.stat().st_size, f"Reading {path}", "Save fewer trials in each file.")
    check_mat(path)
    variables = pymatreader.read_mat(path)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def is_array_file(name: PathLike) -> bool:
    """Whether `from_files` is the reader for it, rather than MNE's or FieldTrip's."""
    path = Path(name).expanduser()
    if not path.is_file():
        return False
    if not begins_with(path, b"MATLAB"):
        return begins_with(path, b"PK") or path.suffix.lower() in (*TABLE_SUFFIXES, ".npz")
    import h5py
    from scipy.io import whosmat

    with reading(path, "a MAT file", quiet=False):
        if not h5py.is_hdf5(path):
            check_mat(path, unpack=False)
            return all(kind != "struct" for _, _, kind in whosmat(path))
        with h5py.File(path) as file:
            return all(item.attrs.get("MATLAB_class") != b"struct" for item in file.values())


def _read_variables(path: Path) -> dict[str, Any]:
    if begins_with(path, b"MATLAB"):
        stored = read_mat(path)
    else:
        with zipfile.ZipFile(path) as archive:
            if not all(name.endswith(".npy") for name in archive.namelist()):
                raise FileError(f"{path} is a workbook or archive. Save its sheet as CSV.")
            size = sum(entry.file_size for entry in archive.infolist())
        check_memory(2 * size, f"Reading {path}", "Save fewer trials in each file.")
        with np.load(path, allow_pickle=False) as arrays:
            stored = dict(arrays)
    found = {_ALIASES.get(name.casefold(), name.casefold()): v for name, v in stored.items()}
    for name in set(found) & {*_TEXTS, *_SETTINGS}:
        texts = [v.decode() if isinstance(v, bytes) else v for v in np.ravel(found[name]).tolist()]
        texts = [f"{v:g}" if isinstance(v, float) else str(v).strip() for v in texts]
        found[name] = texts[0] if len(texts) == 1 else texts
    return found


def _read(
    name: PathLike, main: str, from_table: Callable[[Cells], dict[str, Any]], **dialect: str | None
) -> dict[str, Any]:
    """`main` is the variable that an NPZ or MAT file must have, unless it has only one."""
    with reading(name, "arrays or a table", quiet=False) as path:
        if not (begins_with(path, b"MATLAB") or begins_with(path, b"PK") or path.suffix == ".npz"):
            return from_table(read_cells(path, **dialect))
        found = _read_variables(path)
    if main not in found and len(found) != 1:
        raise FileError(f"{path} has no variable {main!r}, only {listing(found)}. Rename it.")
    return found if main in found else {main: found.popitem()[1]}


@documented(like=from_arrays)
def from_files(
    data: PathLike,
    *,
    leadfield: PathLike | None = None,
    positions: PathLike | None = None,
    sensor_positions: PathLike | None = None,
    events: PathLike | None = None,
    event_id: Any = None,
    epoch: tuple[float, float] | None = None,
    band: Band | None = None,
    rate: float | None = None,
    sensors_in: str | None = None,
    length_unit: str | None = None,
    time_unit: str | None = None,
    frame: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> xr.Dataset:
    """Build a dataset from NPZ, MAT, CSV or TSV files.

    Parameters
    ----------
    data
        An NPZ or MAT file whose variables are named like the arguments of `from_arrays`; or a
        table with a `time` column, optional `trial` and `condition` columns, and one column a
        sensor; or that table turned.
    leadfield
        A table with `x`, `y`, `z`, `orientation` and one column a sensor; or a sensor ×
        (3 × voxel) matrix, which needs `positions`.
    positions, sensor_positions
        Tables with `x`, `y` and `z`; for sensors also `name` and `type`.
    events
        A table with `onset` in seconds and `condition`, to cut a continuous record by.
    band
        (low, high) in Hz, filtered before trials are cut; None leaves a side open.
    rate
        In Hz, if the data come without times. These then start at 0.
    sensors_in
        "rows" or "columns", for a data matrix without labels.
    length_unit
        ... A heading such as `x (mm)` or `time_ms` gives the unit too.
    decimal, encoding
        Needed only where a table leaves them in doubt; the error then says so.

    Returns
    -------
    xarray.Dataset
        As from `from_arrays`. Named sensors are aligned by name.
    """
    read = partial(_read, decimal=decimal, encoding=encoding)
    cutting = Cutting(events, event_id, schema.check_window("epoch", epoch))
    found = read(data, "data", columns.read_data_table)
    given = {"length_unit": length_unit, "time_unit": time_unit, "frame": frame, "rate": rate}
    found = {name: value for name, value in found.items() if value is not None}
    found = {name: value for name, value in given.items() if value is not None} | found
    if "matrix" in found:
        if sensors_in is None:
            raise FileError(
                f"{data} has no names, so its sensors could be the rows or the columns. "
                + worded(
                    "Add a header, or give mn.from_files sensors_in='rows' or 'columns'.",
                    page="Add a header.",
                )
            )
        in_rows = check_choice("sensors_in", sensors_in, ("rows", "columns")) == "rows"
        found["data"] = found["matrix"] if in_rows else found["matrix"].T
    if "times" not in found:
        if "rate" not in found:
            raise FileError(
                f"{data} has no times. "
                + worded(
                    "Add them, or give mn.from_files rate=... in Hz.",
                    page="Add them, as a column named time.",
                )
            )
        step = 1 / check_number("rate", float(np.squeeze(found["rate"])), strict=True)
        found |= {"times": step * np.arange(np.shape(found["data"])[1]), "time_unit": "s"}
    usual = found.get("length_unit", "m")
    scale = units.LENGTHS[check_choice("length_unit", usual, units.LENGTHS)]

    def in_usual_unit(places: Any, part: dict[str, Any]) -> Array:
        unit = check_choice("length unit", part.get("length_unit") or usual, units.LENGTHS)
        return np.asarray(np.multiply(places, units.LENGTHS[unit] / scale))

    if sensor_positions is not None:
        part = read(sensor_positions, "sensor_positions", columns.read_places_table)
        places = in_usual_unit(part.get("places", part.get("sensor_positions")), part)
        rows = _rows(found, part.get("names", part.get("sensors")), len(places), sensor_positions)
        found["sensor_positions"] = places[rows]
        found |= {"sensor_types": np.array(part["types"])[rows]} if "types" in part else {}
    if positions is not None:
        part = read(positions, "positions", columns.read_places_table)
        found["positions"] = in_usual_unit(part.get("places", part.get("positions")), part)
    if leadfield is not None:
        part = read(leadfield, "leadfield", columns.read_leadfield_table)
        fields = np.asarray(part.get("matrix", part.get("leadfield")))
        if "sensors" not in part and fields.ndim == 2 and len(fields) != len(found["data"]):
            fields = fields.T
        found["leadfield"] = fields[_rows(found, part.get("sensors"), len(fields), leadfield)]
        if "positions" in part:
            found["positions"] = in_usual_unit(part["positions"], part)
    ds = _build(found, data)
    ds = ds if band is None else band_filter(ds, band)
    if events is None:
        return ds
    sensors = Sensors(schema.values(ds, "sensor"), schema.sensor_types(ds))
    whole = Recording(schema.values(ds, "data"), schema.values(ds, "time"), sensors, attrs=ds.attrs)
    timeline_of(whole)
    listed = in_samples(whole.times, *columns.read_events_table(events, decimal, encoding))
    whole, named = checked_events(whole, name_events(listed, event_id), cutting)
    (gaps,) = gaps_for([(whole, named)], cutting.epoch)
    cut = around_events(whole, named, cutting.epoch, gaps=gaps).to_dataset()
    ds = ds.drop_dims(["time", "trial"]).assign(cut.data_vars).assign_attrs(cut.attrs)
    return without_broken_companions(ds)


def _rows(found: dict[str, Any], names: Any, count: int, file: PathLike) -> Array:
    """Where another file has each of the data's sensors."""
    if names is None or found.get("sensors") is None:
        if count != len(found["data"]):
            raise FileError(f"{file} has {count} sensors, but the data have {len(found['data'])}.")
        found["sensors"] = found.get("sensors", names)
        return np.arange(count)
    if len(set(names)) < len(names):
        raise FileError(f"{file} names a sensor twice. Remove one of the two.")
    rows = match_names(found["sensors"], names)
    if (rows < 0).any():
        missing = np.array(found["sensors"])[rows < 0]
        raise FileError(f"{file} lacks the sensors {listing(missing)}; it has {listing(names, 4)}.")
    return rows


def _build(found: dict[str, Any], file: PathLike) -> xr.Dataset:
    arguments = {k: v for k, v in found.items() if k in (*_ARRAYS, *_TEXTS, *_SETTINGS)}
    arguments["times"] = np.ravel(arguments["times"])
    if "n_averaged" in arguments:
        arguments["n_averaged"] = int(np.squeeze(arguments["n_averaged"]))
    fields, voxels = arguments.get("leadfield", ()), arguments.get("positions", ())
    if np.ndim(fields) == 2 and np.shape(fields)[1] == 3 * len(voxels):
        arguments["leadfield"] = np.reshape(fields, (-1, len(voxels), 3))
    try:
        return from_arrays(**arguments)
    except ValueError as error:
        raise FileError(f"{file}: {error}") from None
