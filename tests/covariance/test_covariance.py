import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

import meg_nb as mn
from meg_nb.covariance import segment
from tests import slow
from tests.mne_cases import miss_mm


def test_ledoit_wolf_matches_scikit_learn(unequal):
    ds = unequal.isel(trial=0)
    estimate = mn.estimate_covariance(ds, "shrinkage", noise="white")
    expected = ledoit_wolf(ds.data.sel(time=slice(0, None)).values.T)[0]
    np.testing.assert_allclose(estimate.estimate.sel(lag=0), expected)
    np.testing.assert_allclose(estimate.eigenvalue, np.linalg.eigvalsh(expected)[::-1])


def test_lags_cross_no_edge_of_a_trial_or_a_block(unequal, monkeypatch):
    ds = unequal.assign_coords(time=np.arange(200) / 200)
    monkeypatch.setattr(segment, "BLOCK_VALUES", 1)
    monkeypatch.setattr(segment, "BLOCK_TRIALS", 2)
    estimate = mn.estimate_covariance(ds, max_lag=7)
    for lag in (0, 1, 7):
        expected = slow.products(list(np.moveaxis(ds.data.values, 2, 0)), lag)
        np.testing.assert_allclose(estimate.estimate.sel(lag=lag), expected)


def test_lags_cross_no_gap(unequal):
    ds = unequal.isel(trial=0, time=np.r_[90:130, 160:200])
    expected = slow.products([ds.data.values[:, :40], ds.data.values[:, 40:]], 3)
    np.testing.assert_allclose(mn.estimate_covariance(ds, max_lag=3).estimate[3], expected)


@pytest.mark.parametrize(
    ("parts", "model"),
    [
        ({"baseline": 1}, "full"),
        ({"baseline": 1, "noise": mn.Noise(lowpass=10)}, "diagonal"),
        ({"baseline": 0.1}, "diagonal"),
        ({"baseline": 0.01}, "white"),
        ({"baseline": 0}, "white"),
        ({"baseline": 0, "noise_cov": True}, "full"),
    ],
)
def test_the_automatic_noise_model(parts, model):
    ds = mn.simulate(sources=[], array="radial32", head="sphere", spacing=0.04, **parts)
    assert mn.scan(ds).attrs["noise"] == model


def without(matrix, count, seed=0):
    """Remove components obliquely, as ICA does."""
    mixing = np.eye(len(matrix)) + 0.03 * np.random.default_rng(seed).normal(
        size=(len(matrix),) * 2
    )
    return np.tensordot(mixing[:, count:] @ np.linalg.inv(mixing)[count:], matrix, 1)


@pytest.mark.parametrize("noise", ["white", "diagonal", "full"])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_rank_lost_to_ica(small, noise, precision):
    ds = small.assign(data=small.data.copy(data=without(small.data.values, 7).astype(precision)))
    result = mn.scan(ds, noise=noise, condition="a", covariance="shrinkage")
    assert result.attrs["rank"] == 95
    assert miss_mm(result, [-0.04, 0, 0.06]) < 1
    with pytest.warns(mn.MegWarning, match="rank=100 is above the data's rank of 95"):
        assert mn.scan(ds, noise=noise, rank=100).attrs["rank"] == 95
    assert mn.scan(ds, noise=noise, rank=60).attrs["rank"] == 60


def test_a_noise_covariance_of_lower_rank(small):
    root = 1e-13 * without(np.eye(102), 10)
    ds = small.assign(noise_cov=(("sensor", "other_sensor"), root @ root.T))
    with pytest.warns(mn.MegWarning, match="rank 92, below the data's 102"):
        result = mn.scan(ds.assign_coords(other_sensor=small.sensor.values), "sam", condition="a")
    assert miss_mm(result, [-0.04, 0, 0.06]) < 1


def test_short_narrow_or_strong_data_have_not_lost_rank(small):
    one = small.isel(trial=[7])
    spectrum = np.fft.rfft(one.data.values, axis=1)
    spectrum[:, 20:] = 0
    narrow = one.assign(data=one.data.copy(data=np.fft.irfft(spectrum, axis=1)))
    strong = mn.simulate(array="neuromag102", spacing=0.02, snr=1e8)
    for ds in (narrow, one.sel(time=slice(-0.1, 0.1)), strong):
        assert mn.scan(ds).attrs["rank"] == 102


def test_flat_sensors_are_named_and_left_out(small):
    ds = small.assign(data=small.data.where(small.sensor != "MEG 0121", 3e-12))
    with pytest.warns(mn.MegWarning, match="MEG 0121 .flat"):
        result = mn.scan(ds)
    np.testing.assert_allclose(result.activity, mn.scan(small.drop_sel(sensor="MEG 0121")).activity)
    with pytest.warns(mn.MegWarning, match="Flat.*MEG 0121"):
        np.testing.assert_allclose(mn.scan(ds, clean=False).activity, result.activity)


def test_band_filter_keeps_its_band_without_delay():
    times = np.arange(2000) / 500
    slow_wave, kept, fast = (np.sin(2 * np.pi * f * times) for f in (1, 15, 60))
    ds = mn.from_arrays(np.outer([1, 2], slow_wave + kept + fast), times)
    filtered = mn.band_filter(ds, 5, 30)
    np.testing.assert_allclose(filtered.data[0, 500:1500, 0], kept[500:1500], atol=0.01)
    assert (filtered.highpass, filtered.lowpass) == (5, 30)
    with pytest.raises(ValueError, match="between 0 and 250"):
        mn.band_filter(ds, 1, 300)
