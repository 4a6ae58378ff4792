import csv
from pathlib import Path

import h5py
import mne
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from nilearn.image import coord_transform

import meg_nb as mn
from tests.mne_cases import LEFT, coarse_grid, forward_at, left_epochs, peak_place

MAKERS = {
    "recording": lambda ds: ds,
    "one trial": lambda ds: ds.isel(trial=0),
    "scan": lambda ds: mn.scan(ds, "tab", "hard"),
    "screen": lambda ds: mn.screen(mn.scan(ds)),
    "contrast": lambda ds: mn.contrast(ds, "b", "a", 5, 0),
    "covariance": lambda ds: mn.estimate_covariance(ds, max_lag=1),
    "courses": lambda ds: mn.time_courses(ds, mn.scan(ds)),
    "filters": lambda ds: mn.filters(ds, mn.scan(ds)),
    "count": lambda ds: mn.count_sources(ds, band=(None, 40)),
    "spe": lambda ds: mn.count_sources(ds, "spe"),
    "over time": lambda ds: mn.count_over_time(ds, 0.25, method="mdl"),
    "sources": lambda ds: mn.find_sources(ds, 2),
    "no sources": lambda ds: mn.find_sources(ds, 0),
    "study": lambda ds: mn.study({"a": {"scenario": "zhang_liu_1", "spacing": 0.03}}, {"b": {}}, 2),
}


@pytest.mark.parametrize("kind", MAKERS)
def test_round_trip(small, tmp_path, kind):
    original = MAKERS[kind](small)
    mn.save(original, tmp_path / "a.nc")
    xr.testing.assert_identical(mn.load(tmp_path / "a.nc"), original)
    with xr.open_dataset(tmp_path / "a.nc") as plain:
        assert plain.attrs["meg_nb_format"] == 1
        assert set(plain.variables) == set(original.variables)
    if "kind" in original.attrs:
        mn.to_csv(original, tmp_path / "a.csv")
        assert pd.read_csv(tmp_path / "a.csv").shape == mn.to_table(original).shape


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text()


@given(st.dictionaries(st.text(max_size=8), SCALARS | st.lists(SCALARS, max_size=3), max_size=4))
def test_any_attrs_survive(tmp_path_factory, attrs):
    path = tmp_path_factory.mktemp("attrs") / "a.nc"
    mn.save(xr.Dataset({"a": ("b", [1.0], attrs)}, attrs=attrs), path)
    assert mn.load(path).attrs == mn.load(path).a.attrs == attrs


def test_a_loaded_recording_survives(real, tmp_path):
    part = real.isel(voxel=slice(0, None, 20))
    mn.save(part, tmp_path / "a.nc")
    xr.testing.assert_identical(mn.load(tmp_path / "a.nc"), part)


def test_format_1_still_opens():
    ds = mn.load(Path(__file__).with_name("format_1.nc"))
    assert dict(ds.data.sizes) == {"sensor": 8, "time": 30, "trial": 2}
    assert ds.condition.values.tolist() == ["früh", "spät"]
    assert ds.attrs["notes"] == {"checked": True, "runs": (1, 2)}
    result = mn.scan(ds)
    np.testing.assert_allclose(peak_place(result), [0.04, 0, 0.04])
    np.testing.assert_allclose(result.activity, ds.activity_when_saved)


def test_newer_and_foreign_files_are_refused(small, tmp_path):
    mn.save(small, tmp_path / "new.nc")
    with h5py.File(tmp_path / "new.nc", "r+") as file:
        file.attrs["meg_nb_format"] = 3
    with pytest.raises(ValueError, match=r"new\.nc has format 3.*Upgrade"):
        mn.load(tmp_path / "new.nc")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match="did not write"):
        mn.load(tmp_path / "other.nc")


def test_an_interrupted_write_leaves_the_old_file(small, tmp_path, monkeypatch):
    def interrupted(self, store, **options):
        raise KeyboardInterrupt

    mn.save(small, tmp_path / "a.nc")
    monkeypatch.setattr(xr.Dataset, "dump_to_store", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mn.save(small.isel(trial=0), tmp_path / "a.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
    assert mn.load(tmp_path / "a.nc").identical(small)


def image_peak(image):
    values = image.get_fdata()
    return coord_transform(*np.mean(np.nonzero(values == values.max()), axis=1), image.affine)


def test_nilearn_and_mne_put_the_peak_where_we_do(real, files, tmp_path):
    import nibabel

    result = mn.scan(real, condition="Right Auditory", active=(0.05, 0.25))
    ours = mn.peaks(result).iloc[0][["mni_x", "mni_y", "mni_z"]].astype(float)
    mn.to_nifti(result, tmp_path / "a.nii.gz")
    np.testing.assert_allclose(image_peak(nibabel.load(tmp_path / "a.nii.gz")), ours, atol=1)
    np.testing.assert_allclose(image_peak(mn.to_nifti(result, resolution=0.003)), ours, atol=2)

    in_mri = mne.transforms.apply_trans(mne.read_trans(files["trans"]), peak_place(result))
    vertex = mn.to_source_estimate(result).get_peak()[0]
    np.testing.assert_allclose(mn.to_source_space(result)[0]["rr"][vertex], in_mri, atol=1e-6)
    header = nibabel.load(files["mri"]).header
    to_scanner = header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())
    expected = mne.transforms.apply_trans(to_scanner, 1000 * in_mri)
    np.testing.assert_allclose(image_peak(mn.to_nifti(result, space="mri")), expected, atol=0.01)


def test_estimates_and_dipoles_fit_the_given_forward_model(tmp_path):
    epochs = left_epochs()
    forward = forward_at(epochs.info, coarse_grid())
    ds = mn.load(epochs, forward=forward)
    part = mn.scan(ds.isel(voxel=slice(None, None, -1)))
    vertex = mn.to_source_estimate(part).get_peak()[0]
    np.testing.assert_allclose(forward["src"][0]["rr"][vertex], peak_place(part))
    (dipole,) = mn.to_dipoles(mn.find_sources(ds, 1))
    sphere = mne.make_sphere_model((0, 0, 0.04), head_radius=None)
    model, estimate = mne.make_forward_dipole(dipole.crop(0.02, 0.02), sphere, epochs.info)
    truth = (
        3e-8 * np.sin(2 * np.pi * 12 * 0.02) * forward_at(epochs.info, LEFT)["sol"]["data"][:, 1]
    )
    predicted = (model["sol"]["data"] @ estimate.data)[:, 0]
    assert np.linalg.norm(predicted - truth) < 0.15 * np.linalg.norm(truth)


def test_no_cell_runs_as_a_formula(tmp_path):
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1"]
    mn.to_csv(pd.DataFrame({"=name": risky, "x": -1.5}, index=risky), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert header[1] == "'=name"
    assert rows == [[f"'{text}", f"'{text}", "-1.5"] for text in risky]
