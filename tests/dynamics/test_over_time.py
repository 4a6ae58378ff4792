import mne
import nibabel
import numpy as np
import pytest
from statsmodels.tsa.stattools import q_stat

import meg_nb as mn
from meg_nb.schema import positions
from tests.lifelike import lifelike, misses_mm

FALLS = {"sources": 1, "response": "rhythm", "change": 0.5, "amplitude": 30e-9}
PEAKS = {20: 0.1, 200: 0.15}  # voxel, and the time of its peak


@pytest.fixture(scope="module")
def sequence():
    parts = {"array": "neuromag102", "spacing": 0.02, "rate": 250, "baseline": 0.2, "duration": 0.4}
    ds = mn.simulate(sources=[], trials=20, **parts)
    data = np.random.default_rng(0).normal(0, 1e-13, ds.data.shape) + 1e-11
    for voxel, time in PEAKS.items():
        field = np.linalg.svd(ds.leadfield.values[:, voxel], full_matrices=False)[0][:, 0]
        data += (
            1e-12 * field[:, None, None] * np.exp(-(((ds.time.values[:, None] - time) / 0.02) ** 2))
        )
    return ds.assign(data=ds.data.copy(data=data))


@pytest.mark.parametrize("index", ["lcmv", "sam", "tab", "lcmv4", "sloreta"])
def test_each_source_peaks_at_its_own_place_and_time(sequence, index):
    activity = mn.scan_over_time(sequence, index).activity
    assert activity.dims == ("voxel", "time")
    for voxel, time in PEAKS.items():
        assert activity.sel(time=time, method="nearest").argmax("voxel") == voxel
        assert activity[voxel].idxmax("time") == pytest.approx(time, abs=0.01)


@pytest.mark.parametrize("index", ["dspm", "sloreta", "mne"])
def test_a_minimum_norm_averages_to_its_static_map(sequence, index):
    ds = sequence.sel(time=slice(0, None))
    moving, static = mn.scan_over_time(ds, index, loading=1e-9), mn.scan(ds, index, loading=1e-9)
    np.testing.assert_array_equal(moving.time, ds.time)
    np.testing.assert_allclose(moving.activity.mean("time"), static.activity, rtol=1e-3)


def test_tab_is_the_ljung_box_statistic_of_the_window(unequal):
    ds = unequal.isel(trial=[0]).sel(time=slice(0, None))
    options = {"loading": 0, "noise": "white", "lags": 3}
    result = mn.scan_over_time(ds, "tab", window=0.2, **options)
    course = mn.time_courses(ds, mn.scan(ds, "tab", **options), 4).moment.values[0]
    part = (course - course.mean())[16:56]
    correlations = [part[:-lag] @ part[lag:] / (part @ part) for lag in (1, 2, 3)]
    assert result.time[2] == pytest.approx(ds.time[16:56].mean())
    assert result.activity[4, 2] == pytest.approx(
        q_stat(np.array(correlations), 40)[0][-1], rel=1e-4
    )


def test_a_lifelike_band_falls_after_the_stimulus():
    ds = lifelike(3, **FALLS)
    result = mn.scan_over_time(ds, band=(15, 25))
    late = result.activity.sel(time=slice(0.2, None)).mean("time")
    assert misses_mm(ds, positions(result)[[np.nanargmin(late.values)]])[0] < 15
    assert np.nanmin(late) < -2
    assert abs(float(late.median())) < 0.5
    with pytest.raises(ValueError, match="takes no 'index'"):
        mn.scan_over_time(ds, "tab", band=(15, 25))


def test_short_windows(sequence):
    with pytest.raises(ValueError, match=r"too short for TAB.*window=0.032"):
        mn.scan_over_time(sequence, "tab", window=0.02)
    with pytest.warns(mn.MegWarning, match="about one independent sample"):
        mn.scan_over_time(sequence, window=0.004)


def test_it_exports_and_saves_with_its_times(sequence, tmp_path):
    result = mn.scan_over_time(sequence, step=0.04)
    estimate = mn.to_source_estimate(result)
    np.testing.assert_allclose(estimate.times, result.time, atol=1e-9)
    np.testing.assert_array_equal(estimate.data, result.activity.fillna(0))
    mn.to_nifti(result, tmp_path / "moving.nii.gz")
    image = nibabel.load(tmp_path / "moving.nii.gz")
    assert image.header.get_zooms() == pytest.approx((4, 4, 4, 0.04))
    assert image.header["toffset"] == pytest.approx(result.time[0])
    frame = mn.to_nifti(result.isel(time=7), spacing=0.004)
    np.testing.assert_array_equal(image.get_fdata()[..., 7], frame.get_fdata())
    mn.save(result, tmp_path / "moving.nc")
    assert mn.load(tmp_path / "moving.nc").activity.equals(result.activity)
    with pytest.raises(ValueError, match="not evenly spaced"):
        mn.to_source_estimate(result.isel(time=[0, 1, 5]))


def test_the_sensors_transform_is_mnes(unequal):
    frequencies = [20.0, 35.0]
    data = unequal.data.values.transpose(2, 0, 1)
    data = data - data.mean(axis=2, keepdims=True)
    theirs = mne.time_frequency.tfr_array_morlet(data, 200, frequencies, 4, zero_mean=True)
    locked = np.abs(theirs.mean(axis=0)) ** 2
    total = (np.abs(theirs) ** 2).mean(axis=0)
    for power, expected in {
        "total": total,
        "phase_locked": locked,
        "induced": total - locked,
    }.items():
        ours = mn.time_frequency(
            unequal, power=power, frequencies=frequencies, cycles=4, measure="absolute"
        )
        ratio = (ours.power.transpose("sensor", ...).values / expected)[..., 40:-40]
        np.testing.assert_allclose(
            ratio / np.median(ratio, axis=(0, 2), keepdims=True), 1, rtol=1e-3
        )


def test_a_sinusoids_power_is_its_mean_square_and_noise_is_level_to_the_edges():
    times = np.arange(-50, 100) / 250
    data = np.random.default_rng(0).normal(size=(8, 150, 300))
    data[0] = 2 * np.sin(2 * np.pi * 20 * times)[:, None]
    ds = mn.from_arrays(data, times)
    absolute = mn.time_frequency(ds, frequencies=[20], measure="absolute")
    assert absolute.power[0, 75, 0] == pytest.approx(2, rel=0.01)
    for power in ("total", "induced"):
        change = mn.time_frequency(ds.isel(sensor=slice(1, None)), power=power).power.mean("sensor")
        assert abs(change.sel(frequency=slice(10, None))).max() < 0.6
    assert absolute.near_edge[0, 0]
    assert not absolute.near_edge[0, 75]


def test_a_lifelike_rhythm_is_induced_at_its_place():
    ds = lifelike(3, **FALLS)
    change = mn.power_change(ds)
    voxel = np.nanargmin(change.activity.values)
    result = mn.time_frequency(ds, at=change, power="induced")
    late = result.power.sel(time=slice(0.15, 0.33)).mean("time")[:, 0]
    assert 15 <= late.idxmin("frequency") <= 25
    assert late.min() < -2.5
    for at in (positions(ds)[voxel], int(voxel), mn.peaks(change, negative=True, n=1)):
        assert mn.time_frequency(ds, at=at, power="induced").power.equals(result.power)


def test_found_sources_are_heard_apart(sequence):
    sources = mn.find_sources(sequence, 2)
    result = mn.time_frequency(
        sequence, at=sources, power="phase_locked", frequencies=[12], cycles=2
    )
    np.testing.assert_allclose(result.power[0].idxmax("time"), sources.peak_latency, atol=0.012)
    assert mn.time_frequency(sequence, at=sources.isel(source=1)).sizes["place"] == 1


def test_wavelets_that_reach_into_the_baseline_get_a_sentence(sequence):
    with pytest.warns(mn.MegWarning, match="Up to 5 Hz, the wavelets reach.*fewer cycles"):
        mn.time_frequency(sequence.isel(sensor=[0, 1]), frequencies=[5, 40], cycles=7)
    with pytest.raises(ValueError, match="between 0 and 125 Hz"):
        mn.time_frequency(sequence, frequencies=[200])
    with pytest.raises(ValueError, match="No voxel lies in 'left'"):
        mn.time_frequency(sequence, at="left")


def test_a_single_trials_zeros_do_not_take_the_colour_scale():
    times = np.arange(-250, 750) / 250
    noise = np.random.default_rng(0).normal(size=(2, 1000, 1))
    result = mn.time_frequency(mn.from_arrays(noise, times)).isel(sensor=0)
    # Power of noise is exponential, so 1% of it lies 20 dB under its mean.
    assert mn.plots.time_frequency(result).data[0].zmax == pytest.approx(20, abs=4)
    assert result.power.min() < -30
