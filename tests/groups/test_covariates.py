import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import meg_nb as mn
from meg_nb.groups.t_statistics import Regression
from meg_nb.permutations.engine import PermutationTest

RNG = np.random.default_rng(0)
AGE, SCORE, SEX = RNG.normal(40, 12, 14), RNG.normal(size=14), list("fmmfffmfmmfmfm")
MALE = np.array(SEX) == "m"


@pytest.mark.parametrize("slope", [True, False])
def test_effect_and_t_equal_statsmodels_on_those_who_cover_a_voxel(people, slope):
    maps = people(14, 1.0)
    maps.activity[:2, 5] = maps.activity[7, 9] = np.nan
    adjust = {"age": AGE, "sex": SEX}
    group = mn.group_test(maps, 20, 0, covariate=SCORE if slope else None, adjust=adjust)
    columns = np.column_stack([*[SCORE] * slope, np.ones(14), AGE - AGE.mean(), MALE - MALE.mean()])
    for voxel in (0, 5, 9):
        fit = sm.OLS(maps.activity.values[:, voxel], columns, missing="drop").fit()
        found = group.activity[voxel], group.t[voxel]
        np.testing.assert_allclose(found, (fit.params[0], fit.tvalues[0]), rtol=1e-6)
    assert group.attrs["tested"].endswith("adjusted for age, sex = m")


def test_two_groups_keep_their_own_variances(people):
    ours, theirs = RNG.normal(0, 3, (5, 4)), RNG.normal(0, 1, (9, 4))
    design = Regression([ours, theirs], np.column_stack([np.arange(14) < 5, np.ones(14)]))
    welch = stats.ttest_ind(ours, theirs, equal_var=False).statistic
    np.testing.assert_allclose(design.t(design.observed), welch)
    maps = people(14).assign_coords(age=("subject", AGE))
    group = mn.group_test(
        maps.isel(subject=slice(5)), 20, versus=maps.isel(subject=slice(5, None)), adjust="age"
    )
    columns = np.column_stack([np.arange(14) < 5, np.ones(14), AGE])
    np.testing.assert_allclose(
        group.activity, np.linalg.lstsq(columns, maps.activity.values, rcond=None)[0][0], atol=1e-7
    )


def test_the_shuffles_are_freedman_and_lanes():
    values, columns = RNG.normal(size=14) + AGE, np.column_stack([SCORE, np.ones(14), AGE])
    design, reduced = Regression([values[:, None]], columns), sm.OLS(values, columns[:, 1:]).fit()
    for order in design.arrangements(5, 0, True):
        shuffled = reduced.fittedvalues + reduced.resid[np.argsort(order)]
        np.testing.assert_allclose(
            design.t(order), sm.OLS(shuffled, columns).fit().tvalues[0], 1e-5
        )


def test_p_is_uniform_on_noise_beside_a_strong_confound():
    values = np.random.default_rng(1).standard_t(4, (14, 2000)) + AGE[:, None]
    design = Regression([values], np.column_stack([SCORE + AGE / 6, np.ones(14), AGE]))
    p = PermutationTest(design.t, design.arrangements(399, 0, True)).run().p
    assert 0.03 < np.mean(p <= 0.05) < 0.07


def test_a_slope_is_found_in_its_place_and_matched_by_label(people, tmp_path):
    maps = people(14).assign_coords(subject=[f"sub-{n}" for n in range(14)])
    maps.activity[:, 100] += 8 * SCORE
    maps["activity"] += 100  # positive everywhere, which is no obstacle to a slope
    score = pd.Series(SCORE, maps.subject.values, name="score")[::-1]
    mn.save(mn.group_test(maps, 199, 0, covariate=score), tmp_path / "group.nc")
    group = mn.load(tmp_path / "group.nc")
    assert group.peak_voxel[0] == 100
    assert group.peak_activity[0] == pytest.approx(8, abs=1)
    np.testing.assert_array_equal(group.covariate, SCORE)
    paired = mn.group_test(maps, 20, versus=maps * 0.5, paired=True, covariate=dict(score))
    np.testing.assert_allclose(paired.activity, group.activity / 2, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"covariate": AGE[1:]}, "14 people"),
        ({"covariate": "age"}, "no 'age' along subject"),
        ({"covariate": dict(enumerate(AGE[1:]))}, "no value for subject .?13"),
        ({"covariate": [*AGE[1:], "n/a"]}, "13.? has no usable value"),
        ({"adjust": [*SEX[1:], None]}, "no usable value"),
        ({"covariate": np.ones(14)}, "same for everyone"),
        ({"covariate": AGE, "adjust": 12 * AGE}, "told apart"),
        ({"covariate": {"age": AGE, "score": SCORE}}, "Test one"),
        ({"adjust": list("abcdefghijklmn")}, "too few"),
    ],
)
def test_bad_covariates_are_refused(people, options, said):
    with pytest.raises(ValueError, match=said):
        mn.group_test(people(14), 20, **options)
