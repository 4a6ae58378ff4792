from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import meg_nb as mn
from meg_nb.contrasts.difference.at_sources import SourceFeatures, responses
from meg_nb.contrasts.difference.design import of_conditions, of_numbers
from meg_nb.contrasts.difference.difference import DifferenceOptions, DifferenceTest
from meg_nb.schema import positions
from tests.lifelike import lifelike

PLACE = np.array([-0.05, 0.0, 0.06])


@cache
def planted(first=(25, 0.15), second=(25, 0.15), seed=0):
    """A bump of so many nAm at such a time in each condition, in lifelike noise."""
    ds = lifelike(seed, sources=0, trials=90, spacing=0.01)
    is_first = xr.DataArray(np.arange(90) % 3 == 0, dims="trial")
    size, latency = (xr.where(is_first, *pair) for pair in zip(first, second, strict=True))
    field = ds.leadfield[:, np.linalg.norm(positions(ds) - PLACE, axis=1).argmin(), 1]
    wave = 1e-9 * size * np.exp(-(((ds.time - latency) / 0.02) ** 2) / 2)
    ds = ds.assign(data=ds.data + field.reset_coords(drop=True) * wave)
    return ds.assign_coords(condition=xr.where(is_first, "x/<a>", "x/b"))


def miss_mm(result):
    return 1000 * np.linalg.norm(positions(result, "peak_")[0] - PLACE)


def covers(interval, truth):
    return interval[0, 0] < truth < interval[0, 1]


def test_lifelike_size_and_delay_are_measured(tmp_path):
    result = mn.difference(planted((60, 0.17), (40, 0.15)), "<a>", ["x/b"], 99)
    assert (result.peak_p_fwe[0], result.peak_source[0]) == (0.01, 0)
    assert miss_mm(result) < 10
    assert covers(result.amplitude_difference_interval, 20e-9)
    assert covers(result.latency_difference_interval, 0.02)
    assert "larger and" in result.attrs["answer"]
    assert "later for <a>, from" in result.attrs["answer"]
    times = result.time[result.time_p_fwe[0] <= 0.05]
    assert 0.09 < times.min() < times.max() < 0.25
    np.testing.assert_array_equal(result.n_trials, [30, 60])
    assert np.linalg.norm(mn.peaks(result)[["x_mm", "y_mm", "z_mm"]].iloc[0] - 1000 * PLACE) < 15
    mn.save(result, tmp_path / "difference.nc")
    assert mn.load(tmp_path / "difference.nc").identical(result)


def test_lifelike_responses_that_cancel_in_the_mean_are_found():
    ds = planted((16, 0.15), (-8, 0.15))
    result = mn.difference(ds, "<a>", "b", 99)
    assert result.peak_p_fwe[0] == 0.01
    assert miss_mm(result) < 15
    assert abs(result.peak_latency[0] - 0.15) < 0.02
    sensors = mn.difference(ds.drop_dims("voxel"), "<a>", "b", 99)
    assert sensors.p_fwe.dims == ("sensor",)
    assert sensors.p_fwe.sel(sensor=sensors.peak_sensor.values[0]) == sensors.p_fwe.min()


def test_lifelike_number_for_each_trial():
    ds = planted((60, 0.15), (30, 0.15))
    speed = (ds.condition == "x/<a>") + np.random.default_rng(0).normal(0, 0.2, 90)
    result = mn.difference(ds.assign_coords(speed=speed.where(ds.trial > 1)), "speed", None, 99)
    assert result.peak_p_fwe[0] == 0.01
    assert "larger for high speed" in result.attrs["answer"]
    assert result.n_trials[0] == 88


def test_lifelike_labels_enter_nothing_that_is_made_once():
    ds, options = planted((60, 0.15), (30, 0.15)), DifferenceOptions(permutations=20)
    test = DifferenceTest(ds, "<a>", "b", options)
    row = test.permutations.arrangements[7]
    relabelled = ds.assign_coords(condition=("trial", np.where(row, "b", "c")))
    again = DifferenceTest(relabelled, "b", "c", options).permutations.tally().observed
    np.testing.assert_allclose(test.permutations.statistic(row[None])[0], again, atol=1e-3)


def noise(seed, sizes=(8, 32), spreads=(1, 1)):
    rng, labels = np.random.default_rng(seed), np.repeat(["a", "b"], sizes)
    data = (
        rng.normal(size=(6, 40, len(labels))) * np.repeat(spreads, sizes)
        + np.sin(np.arange(40))[:, None]
    )
    ds = mn.from_arrays(1e-13 * data, np.arange(-10, 30) / 100)
    return ds.assign_coords(condition=("trial", labels))


def test_the_test_is_calibrated_and_its_map_unbiased():
    options = {"clean": False, "progress": False}
    p = [float(mn.difference(noise(s), "a", "b", 39, **options).peak_p_fwe[0]) for s in range(60)]
    assert stats.kstest(p, "uniform").pvalue > 0.01
    maps = [mn.difference(noise(s, spreads=(2, 1)), "a", "b", 0, **options) for s in range(40)]
    assert stats.ttest_1samp([one.activity.mean() for one in maps], 0).pvalue > 0.01


def test_responses_and_scores_equal_the_textbook():
    ds = noise(1)
    design, courses = of_conditions(ds, "a", "b", True), ds.data.values
    means, widths = responses(courses, design)
    low, high = stats.ttest_1samp(courses[..., :8], 0, axis=2).confidence_interval()
    np.testing.assert_allclose([means[0] - widths[0], means[0] + widths[0]], [low, high])
    numbers = np.arange(40.0) ** 2
    design = of_numbers(ds, numbers, "n", None, True)
    features = SourceFeatures.of(courses, design, 100)
    r = stats.pearsonr(features.of_time[2, 5], numbers).statistic
    assert features.energies(design.contrast[None])[1][0, 2 * 40 + 5] == pytest.approx(39 * r**2)


def test_a_difference_between_sessions_is_none_between_conditions():
    ds = noise(2, (20, 20)).assign_coords(
        session=("trial", np.repeat([1, 2, 1, 2], [16, 4, 4, 16]))
    )
    ds["data"] = ds.data + 4e-13 * (ds.session == 1) * (abs(ds.time - 0.15) < 0.04)
    assert mn.difference(ds, "a", "b", 99, clean=False).peak_p_fwe[0] > 0.05
    assert mn.difference(ds, "a", "b", 99, clean=False, by_session=False).peak_p_fwe[0] == 0.01


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("a", "a"), "share trials"),
        (("a",), "two conditions"),
        (("a", "c"), "Unknown condition"),
        ((np.ones(40),), "must vary"),
        ((np.arange(7),), "40 trials and 7 numbers"),
    ],
)
def test_bad_comparisons_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mn.difference(noise(0), *arguments)


def test_few_trials_give_no_smaller_p_than_they_can():
    ds = noise(0, (3, 3))
    ds["data"] = ds.data + 9e-12 * (ds.condition == "a") * (ds.time > 0.1)
    with pytest.warns(mn.MegWarning, match="below 0.1 "):
        assert mn.difference(ds, "a", "b", clean=False).peak_p_fwe[0] == 0.1


def test_the_real_visual_fields_differ(files):
    ds = mn.datasets.auditory_visual_raw(progress=False, spacing=0.01)
    first = mn.difference(ds, "flash/left", "flash/right", 200).isel(peak=0)
    assert 1 / 201 <= first.peak_p_fwe <= 0.05
    assert first.peak_y < -0.04
    assert 0.06 < first.peak_latency < 0.2
