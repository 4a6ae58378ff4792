import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.support.checks import collecting_warnings


@pytest.fixture(scope="module")
def oddball(small):
    return small.isel(
        trial=np.sort(
            np.r_[
                np.flatnonzero(small.condition == "a")[:3], np.flatnonzero(small.condition == "b")
            ]
        )
    )


def everyone(result, **options):
    maps = xr.concat([mn.to_template(result, 0.03, **options)] * 7, "subject")
    maps["activity"] *= np.random.default_rng(0).uniform(0.5, 2, maps.activity.shape)
    return maps


def warns(function, *arguments, **options):
    with collecting_warnings() as said:
        function(*arguments, **options)
    return any("unequal" in one and "mn.difference" in one for one in said)


def test_a_contrast_of_unequal_numbers_warns_and_so_does_its_group(small, oddball):
    assert warns(mn.contrast, oddball, "a", "b", common_filter=True)
    assert not warns(mn.contrast, small, "a", "b", common_filter=True)
    result = mn.contrast(oddball, "a", "b", 19, 0, common_filter=True, progress=False)
    maps = everyone(result)
    assert (list(maps.n_trials), list(maps.n_trials_second)) == ([3] * 7, [6] * 7)
    assert warns(mn.group_test, maps)
    assert not warns(mn.group_test, maps, versus=maps)
    assert not warns(mn.group_test, everyone(result, variable="adjusted"))
    assert not warns(mn.group_test, maps.assign(n_trials=("subject", [3, 12, 4, 9, 6, 5, 7])))


def test_scans_of_unequal_numbers_warn_however_they_are_compared(oddball):
    rare, common = (everyone(mn.scan(oddball, condition=name)) for name in "ab")
    assert warns(mn.group_test, rare, versus=common, paired=True)
    assert warns(mn.group_test, rare, versus=common)
    change = rare - common
    assert warns(mn.group_test, change.assign(activity=change.activity - change.activity.mean()))
    assert not warns(mn.group_test, rare)
    assert not warns(mn.group_test, rare, versus=common.assign(n_trials=3), paired=True)
    growing = rare.assign(n_trials=("subject", np.arange(20, 90, 10)))
    assert warns(mn.group_test, growing, covariate=np.arange(7))


def test_differences_are_tested_for_being_greater(oddball):
    maps = everyone(mn.difference(oddball, "a", "b", 0))
    maps["activity"] = abs(maps.activity)
    assert list(maps.n_trials_second) == [6] * 7
    assert not warns(mn.group_test, maps)
    assert mn.group_test(maps).attrs["tested"] == "the mean is above zero"
    assert mn.group_test(maps, versus=maps).attrs["alternative"] == "two-sided"
    assert mn.group_test(maps, covariate=range(7)).attrs["alternative"] == "two-sided"
