"""Saved files on a full disk, and after damage."""

import hashlib
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import meg_nb as mn


@pytest.fixture
def result():
    values = np.random.default_rng(0).normal(size=(3, 500))
    coords = {"subject": ["a", "b", "c"]}
    return xr.Dataset({"activity": (("subject", "voxel"), values)}, coords, {"note": "text"})


def test_any_damage_is_refused(result, tmp_path):
    mn.save(result, tmp_path / "a.nc")
    whole, rng = (tmp_path / "a.nc").read_bytes(), np.random.default_rng(0)
    assert whole.endswith(hashlib.sha256(whole[:-79]).hexdigest().encode())
    sectors = [
        (whole[:at] + bytes(512) + whole[at + 512 :])[: len(whole)]
        for at in range(0, len(whole), 512)
    ]
    bits = [
        whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
        for at in [*rng.integers(len(whole), size=50), -2, -70, -79]
    ]
    cuts = [whole[:length] for length in (9, 100, len(whole) // 2, -80, -40, -1)]
    for damaged in {*sectors, *bits, *cuts} - {whole}:
        (tmp_path / "b.nc").write_bytes(damaged)
        for lazy in (False, True):
            with pytest.raises(ValueError, match=r"b\.nc is damaged"):
                mn.load(tmp_path / "b.nc", lazy=lazy)


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_other_programs_read_and_change_the_file(result, tmp_path, engine):
    pytest.importorskip({"netcdf4": "netCDF4"}.get(engine, engine))
    mn.save(result, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc", engine=engine) as plain:
        xr.testing.assert_equal(plain, result)
    with h5py.File(tmp_path / "a.nc", "r+") as file:
        file["activity"][0, 0] = 7
    assert mn.load(tmp_path / "a.nc").activity[0, 0] == 7


COLUMNS = {
    "category": pd.Categorical(["ill", "well", "ill"], ["well", "ill", "unused"], ordered=True),
    "category with a gap": pd.Categorical([2, None, 1]),
    "whole numbers with a gap": pd.array([34, None, 51], "Int64"),
    "truth with a gap": pd.array([True, None, False], "boolean"),
    "text with a gap": np.array(["f", np.nan, "m"], object),
    "text": pd.array(["f", "m", "m"], "string"),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_columns_of_a_participants_table_survive(result, tmp_path, kind):
    column = ("subject", COLUMNS[kind])
    for ds in (result.assign_coords(group=column), result.assign(group=column)):
        mn.save(ds, tmp_path / "a.nc")
        read = mn.load(tmp_path / "a.nc")
        columns = (getattr(one.group.data, "array", one.group.data) for one in (read, ds))
        pd.testing.assert_series_equal(*map(pd.Series, columns))
        assert read.group.attrs == {}
        assert ("group" in read.coords) == ("group" in ds.coords)


FULL_DISK = """
import resource, numpy as np, pandas as pd, xarray as xr, dask.array, meg_nb as mn
names = [f"sensor {n}" for n in range(300)]
ds = xr.Dataset({"data": (("sensor", "time"), np.ones((300, 200)))}, {"sensor": names})
mn.save(ds, "out.nc")
size, table = len(open("out.nc", "rb").read()), pd.DataFrame({"name": names})
jobs = [(room, mn.save, one, "out.nc") for one in (2 * ds, 2 * ds.chunk(time=20))
        for room in (0, 100, 3000, size // 2, size - 5000, size - 80, size - 1)]
for room, write, what, name in [*jobs, (100, mn.to_csv, table, "out.csv")]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        write(what, name)
    except OSError as error:
        assert name in str(error) and "Make room" in str(error), error
    else:
        raise AssertionError(room)
assert mn.load("out.nc").identical(ds)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="a limit on a file's size is the full disk")
def test_a_full_disk_is_an_error_and_keeps_the_old_file(tmp_path):
    command = [sys.executable, "-B", "-c", FULL_DISK]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert [path.name for path in tmp_path.iterdir()] == ["out.nc"]
