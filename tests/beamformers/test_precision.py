"""Single precision and threads against the exact path."""

import numpy as np
import pytest
import xarray as xr
from threadpoolctl import threadpool_limits

import meg_nb as mn
from meg_nb.beamformers import index_maps
from meg_nb.beamformers.options import Options
from meg_nb.beamformers.scanner import Scanner
from meg_nb.contrasts.log_contrast import LogContrast
from meg_nb.contrasts.relabelled import Relabelled
from meg_nb.support import precision


@pytest.fixture(autouse=True)
def single_at_any_size(monkeypatch):
    monkeypatch.setattr(precision, "_LEAST_WORK", 0)


@pytest.fixture
def redone(monkeypatch):
    """Counts the voxels that fall back to double precision."""
    counts, exact = [], index_maps.exact_tiles
    monkeypatch.setattr(
        index_maps, "exact_tiles", lambda s, v: counts.append(len(v)) or exact(s, v)
    )
    return counts


def mixed(ds, matrix):
    return ds.assign({k: ds[k].copy(data=np.tensordot(matrix, ds[k], 1)) for k in VARIABLES})


VARIABLES = ("data", "leadfield")


def hard(ds, kind):
    ds, rng = ds.drop_vars("noise_cov", errors="ignore"), np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(102, 102)))[0]
    if kind == "rank 60":
        return mixed(ds, axes[:, :60] @ axes[:, :60].T)
    if kind == "condition 1e10":
        return mixed(ds, axes * np.geomspace(1, 1e-5, 102) @ axes.T)
    if kind == "a source 3,000 times the noise":
        wave = 3e-4 * np.sin(70 * ds.time) * (ds.time > 0)
        return ds.assign(data=ds.data + wave * ds.leadfield[:, 100, 0].reset_coords(drop=True))
    if kind == "odd units":
        return ds.assign(data=ds.data * 1e-12, leadfield=ds.leadfield * 1e12)
    if kind == "one orientation":
        return ds.isel(orientation=[1])
    if kind == "silent and full voxels":
        fields = ds.leadfield.values.copy()
        fields[:, 3], fields[:, 4] = 0, 1e-16 * fields[:, 4]
        fields[:, 5:9] = 1e-6 * rng.normal(size=(102, 4, 3))
        return ds.assign(leadfield=ds.leadfield.copy(data=fields))
    return ds


@pytest.mark.parametrize(
    "kind",
    [
        "ordinary",
        "rank 60",
        "condition 1e10",
        "a source 3,000 times the noise",
        "odd units",
        "one orientation",
        "silent and full voxels",
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {"index": "lcmv", "noise": "full", "loading": 1e-9},
        {"index": "sam", "noise": "white", "loading": 1e-9},
        {"index": "tab", "noise": "diagonal", "lags": 5},
        {"index": "tab", "lags": 25, "covariance": "hard", "c0": 0},
    ],
)
def test_every_voxel_is_within_1e_4(small, kind, options):
    ds = hard(small, kind)
    quick, exact = (
        mn.scan(ds, trials="covariance_first", precision=p, **options) for p in ("auto", "double")
    )
    for name in ("activity", "power"):
        np.testing.assert_allclose(quick[name], exact[name], rtol=1e-4)
    assert np.nanargmax(quick.activity) == np.nanargmax(exact.activity)
    alike = np.abs((quick.direction * exact.direction).sum("orientation", skipna=False))
    assert alike.min() > 1 - 1e-4


def test_few_ordinary_voxels_need_double_precision_and_hard_ones_get_it(small, redone):
    quick, exact = (mn.scan(small, "sam", precision=p) for p in ("auto", "double"))
    assert sum(redone) < 0.05 * small.sizes["voxel"]
    assert 1e-9 < np.abs(quick.activity / exact.activity - 1).max() < 1e-5
    mn.scan(hard(small, "condition 1e10"), "sam", noise="full", trials="covariance_first")
    assert sum(redone) > 0.5 * small.sizes["voxel"]


@pytest.mark.parametrize("precision", ["auto", "double"])
def test_threads_and_kept_tiles_change_nothing(small, precision):
    ds, options = (
        mn.regrid(small, 0.007),
        Options("tab", trials="covariance_first", precision=precision),
    )
    with threadpool_limits(1):
        alone = Scanner(ds).scan(options)
    kept = Scanner(ds, keep=True)
    with threadpool_limits(3):
        for _ in range(2):
            xr.testing.assert_allclose(kept.scan(options), alone, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("precision", ["auto", "double"])
@pytest.mark.parametrize(
    ("kind", "common", "options"),
    [
        ("ordinary", False, {}),
        ("rank 60", False, {"index": "sam"}),
        ("ordinary", False, {"trials": "average_first", "loading": 0.1}),
        ("no baseline", False, {"trials": "average_first"}),
        ("rank 60", True, {}),
        ("ordinary", True, {"index": "sam"}),
        ("a source 3,000 times the noise", False, {"index": "sam"}),
    ],
)
def test_shared_permutations_equal_single_ones(small, precision, kind, common, options):
    ds = small.sel(time=slice(0, None)) if kind == "no baseline" else hard(small, kind)
    options = Options(**{"trials": "covariance_first", "precision": precision} | options)
    contrast = LogContrast(Scanner(ds, keep=True), options, common, repeated=True)
    firsts = np.random.default_rng(0).permuted(np.tile(np.arange(12) < 5, (3, 1)), axis=1)
    assert Relabelled.serves(contrast)
    limit = 1e-4 if precision == "auto" else 1e-7
    np.testing.assert_allclose(
        Relabelled(contrast, 3).maps(firsts), contrast.maps(firsts), atol=limit
    )


def test_single_trials_through_an_averages_filter_get_a_warning(small):
    result = mn.scan(small, trials="average_first")
    with pytest.warns(mn.MegWarning, match="exaggerates any difference"):
        mn.time_courses(small, result, average=False)
