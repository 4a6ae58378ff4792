import warnings
from functools import partial
from itertools import combinations

import mne
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import meg_nb as mn
from meg_nb import group_test, to_template
from meg_nb.groups.t_statistics import equivalent_t
from meg_nb.schema import positions

PLACE, HAND = np.array([-0.04, -0.02, 0.02]), np.array([-0.04, -0.02, 0.055])


@pytest.fixture(scope="module")
def rhythms():
    """Seven recordings of one head, which is quicker than seven heads."""
    parts = {"array": "neuromag102", "spacing": 0.012, "trials": 30, "rate": 125, "baseline": 0.4}
    parts |= {"sources": [HAND], "response": "rhythm", "change": 0.4, "person": 1}
    return [mn.simulate("lifelike", seed=seed, **parts) for seed in range(7)]


@pytest.mark.parametrize(("alternative", "tail"), [("two-sided", 0), ("greater", 1), ("less", -1)])
def test_one_sample_equals_mne_and_scipy(people, alternative, tail):
    maps = people(7, 5 * (tail or 1))
    group, values = group_test(maps, alternative=alternative), maps.activity.values
    np.testing.assert_allclose(group.activity, values.mean(axis=0))
    np.testing.assert_allclose(group.t, stats.ttest_1samp(values, 0).statistic)
    exact = stats.permutation_test(
        (values,),
        lambda x, axis: stats.ttest_1samp(x, 0, axis=axis).statistic,
        permutation_type="samples",
        alternative=alternative,
    )
    np.testing.assert_allclose(group.p, exact.pvalue)
    turned = np.abs if not tail else lambda t: tail * t
    maxima = turned(exact.null_distribution).max(axis=1)
    expected = (maxima[:, None] >= turned(exact.statistic) - 1e-9).mean(axis=0)
    np.testing.assert_allclose(group.p_fwe, expected)
    _, clusters, p, _ = mne.stats.permutation_cluster_1samp_test(
        values * (tail or 1),
        stats.t.isf(0.01 if tail else 0.005, 6),
        tail=abs(tail),
        adjacency=coo_array(cdist(positions(maps), positions(maps)) < 0.021),
    )
    assert group.cluster.max() == len(clusters)
    for cluster, own in zip(clusters, p, strict=True):
        # With one tail, MNE meets the observed signs twice, and rounding decides if that counts.
        np.testing.assert_allclose(group.p_cluster.values[cluster], own, atol=abs(tail) / 128)


def test_two_groups_are_compared_by_welch(people):
    first, second = people(5, 12), people(4, seed=1)
    first.activity[0, :50] = np.nan
    group = group_test(first, seed=0, versus=second)
    expected = stats.ttest_ind(first.activity, second.activity, equal_var=False, nan_policy="omit")
    np.testing.assert_allclose(group.t, expected.statistic)
    assert group.attrs["permutations"] == 125
    whole = first.isel(subject=[1, 2, 3, 4])
    exact = stats.permutation_test(
        (whole.activity.values, second.activity.values),
        lambda a, b, axis: stats.ttest_ind(a, b, axis=axis, equal_var=False).statistic,
    )
    maxima = np.abs(exact.null_distribution).max(axis=1)
    np.testing.assert_allclose(
        group_test(whole, versus=second, cluster_p=None).p_fwe,
        (maxima[:, None] >= np.abs(exact.statistic) - 1e-9).mean(axis=0),
    )
    assert group.peak_p_cluster[0] < 0.05
    assert list(group["sample"].values) == ["maps"] * 5 + ["versus"] * 4


def test_pairs_are_matched_by_their_labels(people):
    first, second = (people(6, e, e).assign_coords(subject=list("abcdef")) for e in (4, 0))
    group = group_test(first, versus=second.isel(subject=slice(None, None, -1)), paired=True)
    np.testing.assert_allclose(group.t, stats.ttest_rel(first.activity, second.activity).statistic)
    np.testing.assert_allclose(group.p_fwe, group_test(first - second).p_fwe)
    with pytest.raises(ValueError, match="'f' has only one"):
        group_test(first, versus=second.drop_sel(subject="f"), paired=True)


def test_a_voxel_is_tested_on_those_who_cover_it(people):
    maps = people(8)
    maps.activity[:2, :30], maps.activity[:3, 30:40] = np.nan, np.nan
    group = group_test(maps)
    np.testing.assert_allclose(group.t[:30], stats.ttest_1samp(maps.activity[2:, :30], 0).statistic)
    assert group[["activity", "t", "p_fwe"]].isel(voxel=slice(30, 40)).to_array().isnull().all()
    assert list(group.n_subjects[[0, 30, 40]]) == [6, 5, 8]
    t = np.array([2.0, -6.0, 9.0, 1.0])
    rarity = stats.t.sf(np.abs(equivalent_t(t, np.array([5, 5, 5, 11]))), 11)
    np.testing.assert_allclose(rarity, stats.t.sf(np.abs(t), [5, 5, 5, 11]), rtol=0.15)


def test_an_index_that_is_always_positive_is_not_tested_against_zero(people):
    for effect in (0, 6):
        maps = people(10, effect)
        maps["activity"] = np.exp(maps.activity) * xr.DataArray(np.arange(1, 11), dims="subject")
        with pytest.warns(mn.MegWarning, match="positive with or without a source"):
            group = group_test(maps, 200, 0)
        passed = positions(group)[group.p_fwe.values <= 0.05]
        assert bool(len(passed)) == bool(effect)
        assert (np.linalg.norm(passed - PLACE, axis=1) < 0.03).all()


def test_maps_over_time_are_corrected_over_time(people):
    series = xr.concat([people(8, e, i).activity for i, e in enumerate((0, 9, 9))], "time")
    maps = people(8).assign(activity=series).assign_coords(time=[0.0, 0.1, 0.2])
    group = group_test(maps)
    assert group.p_fwe.dims == ("voxel", "time")
    assert group.p_fwe.sel(time=0).min() > 0.05
    assert (group.cluster == 1).any("voxel").values[1:].all()
    assert group.peak_time[0] > 0


@pytest.mark.parametrize(
    ("attrs", "units", "named"),
    [
        ({"index": "sam"}, None, "index .lcmv for subject '0', '1'; sam for subject '2'"),
        ({"band": (15, 25)}, None, "band .*15 to 25 Hz for subject '2'"),
        ({"lowpass": 30.0}, None, "band .*0 to 30 Hz"),
        ({}, "%", "unit .*% for subject '2'"),
    ],
)
def test_unlike_maps_are_refused_by_name(result, attrs, units, named, tmp_path):
    odd = result.assign_attrs(attrs).assign(activity=result.activity.assign_attrs(units=units))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        maps = xr.concat([to_template(one, 0.02) for one in (result, result, odd)], "subject")
    mn.save(maps, tmp_path / "maps.nc")
    with pytest.raises(ValueError, match=named):
        group_test(mn.load(tmp_path / "maps.nc"))
    with pytest.raises(ValueError, match="cannot be compared"):
        group_test(maps.isel(subject=[0, 1]), versus=maps.isel(subject=[2, 2]))
    with pytest.warns(mn.MegWarning, match="No corrected p can be below"):
        group_test(maps.isel(subject=[0, 1]))


def test_maps_of_own_heads_and_other_grids_are_refused(result):
    with pytest.raises(ValueError, match="own head"):
        group_test(xr.concat([result] * 3, "subject", data_vars="all"))
    unlike = [to_template(result, spacing) for spacing in (0.02, 0.03)]
    with pytest.raises(ValueError, match=r"grid .20 mm.*30 mm"):
        group_test(xr.concat(unlike, "subject", join="outer", coords="all"))


@pytest.mark.parametrize("effect", [0, -9])
def test_a_result_is_a_map_like_any_other(people, effect, tmp_path):
    group = group_test(people(10, effect), 100, seed=3)
    assert group.identical(group_test(people(10, effect), 100, seed=3))
    mn.save(group, tmp_path / "group.nc")
    assert mn.load(tmp_path / "group.nc").identical(group)
    assert bool(group.sizes["peak"]) == bool(effect)
    for variable in ("activity", "t", "p_fwe", "p_cluster"):
        assert mn.plots.slices(group, variable=variable).data
    assert len(mn.to_table(group)) == group.sizes["voxel"]
    assert mn.to_nifti(group, variable="p_fwe").get_fdata()[0, 0, 0] == 1
    if effect:
        top = group.isel(peak=0)
        np.testing.assert_allclose([top.peak_mni_x, top.peak_mni_y, top.peak_mni_z], 1000 * PLACE)
        row = mn.peaks(group).iloc[0]
        assert (top.peak_region, top.peak_t) == (row["region"], row["t"])
        assert str(top.peak_region.values).startswith("left")


@pytest.mark.parametrize("over_time", [False, True])
def test_a_shared_fall_of_a_lifelike_rhythm_is_found(rhythms, over_time):
    make = partial(mn.scan_over_time, step=0.1) if over_time else mn.power_change
    maps = [to_template(make(ds, band=(15, 25)), 0.012) for ds in rhythms]
    top = group_test(xr.concat(maps, "subject"), seed=0).isel(peak=0)
    assert top.peak_activity < 0
    assert np.linalg.norm([top.peak_mni_x, top.peak_mni_y, top.peak_mni_z] - 1000 * HAND) < 15
    assert not over_time or top.peak_time > 0.1
    maps[0] = to_template(make(rhythms[0], band=(10, 25)), 0.012)
    with pytest.raises(ValueError, match=r"band .10 to 25 Hz for subject '0'; 15 to 25"):
        group_test(xr.concat(maps, "subject", join="outer"))


@pytest.mark.parametrize("alternative", ["two-sided", "less"])
def test_two_samples_clusters_equal_a_slow_count_over_every_dealing(people, alternative):
    maps = people(9, 0)
    values, near = maps.activity.values, cdist(positions(maps), positions(maps)) < 0.021
    signs = [1, -1] if alternative == "two-sided" else [-1]
    bar = stats.t.isf(0.1 / len(signs), 7)

    def heaviest(first):
        rest, sums = np.delete(values, first, axis=0), [0]
        t = stats.ttest_ind(values[list(first)], rest, equal_var=False).statistic
        for sign in signs:
            above = np.flatnonzero(sign * t > bar)
            labels = connected_components(near[np.ix_(above, above)])[1]
            sums += list(np.bincount(labels, sign * t[above]))
        return max(sums)

    null = np.array([heaviest(first) for first in combinations(range(9), 5)])
    first, second = maps.isel(subject=slice(5)), maps.isel(subject=slice(5, None))
    group = group_test(first, 1000, 0, versus=second, alternative=alternative, cluster_p=0.1)
    assert float(group.p_cluster.min()) == pytest.approx((null >= null[0]).mean(), abs=0.05)
