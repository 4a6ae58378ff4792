import numpy as np
import pytest
from scipy import stats

import meg_nb as mn
from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance import moments
from tests.mne_cases import miss_mm

TINY = {
    "array": "radial12",
    "head": "sphere",
    "spacing": 0.04,
    "rate": 100,
    "baseline": 0.2,
    "duration": 0.3,
}


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("trials", ["covariance_first", "average_first"])
def test_the_contrast_is_the_log_ratio_of_two_scans(small, index, trials):
    options = {"index": index, "noise": "white", "covariance": "hard", "lags": 3, "trials": trials}
    ratios = [
        np.log(mn.scan(small, c0=c0, condition="b", **options).activity)
        - np.log(mn.scan(small, c0=c0, condition="a", **options).activity)
        for c0 in (0, 0.5, 1, 1.5, 2)
    ]
    result = mn.contrast(small, "b", "a", 1, **options)
    np.testing.assert_allclose(result.c0_curve, np.max(ratios, axis=1))
    np.testing.assert_allclose(result.activity, max(ratios, key=np.max), atol=1e-9)


def test_a_common_filter_compares_output_powers(small):
    pooled = mn.scan(small, "sam", loading=0, trials="covariance_first")
    courses = mn.time_courses(small, pooled, small.voxel, average=False).sel(time=slice(0, None))
    power = courses.moment.var("time").groupby("condition").mean()
    result = mn.contrast(small, "b", "a", index="sam", loading=0, common_filter=True)
    np.testing.assert_allclose(
        result.activity, np.log(power.sel(condition="b") / power.sel(condition="a"))
    )


@pytest.mark.parametrize("common", [False, True])
@pytest.mark.parametrize("index", ["lcmv", "tab"])
def test_the_difference_is_found_and_significant(small, common, index):
    result = mn.contrast(small, "b", "a", 39, 0, common_filter=common, index=index, lags=3)
    assert result.p_fwe.min() <= 0.05
    assert (result.p_fwe >= result.p).all()
    if index == "lcmv":
        assert miss_mm(result, [0.04, -0.04, 0.06]) < 1
    assert mn.peaks(result, variable="adjusted").p_fwe[0] == result.p_fwe.min()
    assert mn.screen(result).selected.any()


@pytest.mark.parametrize("covariance", ["hard", "adaptive"])
def test_permutations_repeat_the_whole_analysis(covariance, monkeypatch):
    ds = mn.simulate(sources=[mn.Source((0.04, 0, 0.04))], trials={"a": 5, "b": 3}, **TINY)
    options = {"index": "tab", "covariance": covariance, "lags": 2}
    result = mn.contrast(ds, "a", "b", 6, seed=3, **options)
    maps = [result.activity.values]
    for number in range(6):
        marks = np.random.default_rng([3, number]).permutation(ds.condition.values == "a")
        relabelled = ds.assign_coords(condition=("trial", np.where(marks, "a", "b")))
        maps.append(mn.contrast(relabelled, "a", "b", **options).activity.values)
    heard = np.isfinite(maps).all(axis=0)
    centred = (maps - np.mean(maps, axis=0))[:, heard]
    np.testing.assert_allclose(result.adjusted[heard], centred[0], atol=1e-9)
    np.testing.assert_allclose(result.p[heard], (centred >= centred[0] - 1e-9).mean(axis=0))
    monkeypatch.setattr(moments, "available_memory", lambda: 0)  # no room for per-trial products
    np.testing.assert_allclose(mn.contrast(ds, "a", "b", 6, seed=3, **options).p_fwe, result.p_fwe)


@pytest.mark.slow
def test_false_alarms_with_unequal_counts():
    least = []
    for seed in range(100):
        ds = mn.simulate(sources=[], trials={"a": 16, "b": 4}, seed=seed, **TINY)
        least.append(
            float(mn.contrast(ds, "b", "a", 19, seed, trials="covariance_first").p_fwe.min())
        )
    for level in (0.05, 0.5):
        assert stats.binomtest(int((np.array(least) <= level).sum()), 100, level).pvalue > 0.01


def test_sessions_are_averaged():
    ds = mn.simulate(sources=[], trials={"a": 4, "b": 4}, sessions=2, **TINY)
    each = [mn.contrast(ds.isel(trial=ds.session == s), "a", "b").activity for s in (1, 2)]
    result = mn.contrast(ds, "a", "b", 5, 0, by_session=True)
    np.testing.assert_allclose(result.activity, np.mean(each, axis=0), atol=1e-12)
    assert result.identical(mn.contrast(ds, "a", "b", 5, 0, by_session=True))


def test_errors(small):
    with pytest.raises(ValueError, match="Unknown condition 'c'"):
        mn.contrast(small, "a", "c")
    with pytest.raises(ValueError, match="two different"):
        mn.contrast(small, "a", "a")
    with pytest.raises(ValueError, match=r"too few trials.*only 6 ways"):
        mn.contrast(small.isel(trial=[0, 1, 6, 7]), "a", "b", 100)
    with pytest.raises(TypeError, match="Unknown option 'window'"):
        mn.contrast(small, "a", "b", window=(0, 1))


@pytest.mark.parametrize("option", [{"lags": 21}, {"c0": 1}, {"baseline": (-0.2, -0.1)}])
def test_an_option_that_a_band_does_not_use_changes_nothing(small, option):
    with pytest.warns(mn.MegWarning, match=f"without {next(iter(option))!r}"):
        result = mn.contrast(small, "b", "a", band="beta", **option)
    assert result.identical(mn.contrast(small, "b", "a", band="beta"))
