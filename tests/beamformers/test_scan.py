import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.diagnostic import acorr_ljungbox

import meg_nb as mn
from meg_nb.beamformers.indices import INDICES
from meg_nb.covariance.estimators import ESTIMATORS
from meg_nb.support import small_matrices
from tests import mne_cases, slow

FITS = {
    "Right Auditory": (-60, 5, 58),
    "Left visual": (14, -59, 75),
    "Right visual": (-20, -58, 65),
}


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("rule", ESTIMATORS)
def test_every_combination_matches_the_formulas(unequal, index, rule):
    for noise in ("white", "diagonal", "full"):
        for trials in ("covariance_first", "average_first"):
            result = mn.scan(unequal, index, rule, 1.5, noise, trials=trials, lags=4, exponent=3)
            expected = slow.scan(unequal, index, rule, 1.5, noise, trials == "average_first", 4, 3)
            np.testing.assert_allclose(result.activity, expected, rtol=1e-8)


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize("loading", ["noise_min", 0.05])
def test_a_sphere_keeps_two_directions(small, index, loading):
    ds = small.isel(sensor=slice(0, None, 3), trial=[7, 8], voxel=slice(0, None, 5))
    result = mn.scan(ds, index, noise="white", loading=loading)
    np.testing.assert_allclose(result.activity, slow.scan(ds, index, loading=loading), rtol=1e-8)
    radial = np.column_stack([ds.x, ds.y, ds.z]) - ds.attrs["sphere_origin"]
    np.testing.assert_allclose((result.direction.values * radial).sum(axis=1), 0, atol=1e-9)


def test_the_centre_of_a_sphere_is_silent():
    result = mn.scan(mn.simulate("zhang_liu_1", spacing=0.02))
    centre = (result.x == 0) & (result.y == 0) & (result.z == 0)
    assert centre.sum() == 1
    for name in ("activity", "power"):
        np.testing.assert_array_equal(result[name].isnull(), centre)


@pytest.mark.parametrize(("rule", "choose"), [("max", np.argmax), ("min", np.argmin)])
def test_c0_is_chosen_by_the_peak(unequal, rule, choose):
    result = mn.scan(unequal, "sam", "hard", rule, "white")
    maps = [slow.scan(unequal, "sam", "hard", c0) for c0 in (0, 0.5, 1, 1.5, 2)]
    np.testing.assert_allclose(result.c0_curve, np.max(maps, axis=1))
    assert result.attrs["c0"] == choose(np.max(maps, axis=1)) / 2
    np.testing.assert_allclose(result.activity, maps[int(2 * result.attrs["c0"])])


@pytest.mark.parametrize("vector", [False, True])
def test_filters_agree_with_mne(vector):
    epochs = mne_cases.left_epochs(None, n_trials=12)
    forward = mne_cases.forward_at(epochs.info, mne_cases.coarse_grid()[::9])
    if vector:  # a third direction that is heard, so that MNE need not reduce the rank
        fields = forward["sol"]["data"]
        fields[:] = np.random.default_rng(0).normal(size=fields.shape) * fields.std(axis=1)[:, None]
    quiet, active = (
        np.mean([np.cov(trial, bias=True) for trial in epochs.get_data(**window)], axis=0)
        for window in ({"tmax": 0}, {"tmin": 0})
    )
    quiet = np.diag(np.diag(quiet))
    noise, data = (mne.Covariance(c, epochs.ch_names, [], [], 1000) for c in (quiet, active))
    theirs = mne.beamformer.make_lcmv(
        epochs.info,
        forward,
        data,
        0.05,
        noise,
        pick_ori="vector" if vector else "max-power",
        weight_norm=None if vector else "unit-noise-gain",
        reduce_rank=not vector,
    )
    theirs = theirs["weights"] @ theirs["whitener"]
    ds = mn.load(epochs, forward=forward, noise_cov=noise)
    result = mn.scan(ds, "lcmv" if vector else "sam", loading=0.05, trials="covariance_first")
    ours = mn.filters(ds, result, ds.voxel, vector=vector).weights.values.reshape(theirs.shape)
    if not vector:  # the same filter, at MNE's unit noise gain and sign
        ours = ours / np.sqrt(np.einsum("vi,ij,vj->v", ours, quiet, ours))[:, None]
        ours *= np.sign(np.einsum("vi,ij,vj->v", ours, quiet, theirs))[:, None]
    scale = np.sqrt(np.diag(quiet))
    np.testing.assert_allclose(ours * scale, theirs * scale, atol=1e-6 * abs(theirs * scale).max())


@pytest.mark.parametrize("lags", [3, 20])
def test_tab_is_the_ljung_box_statistic(unequal, lags):
    ds = unequal.isel(trial=[0])
    result = mn.scan(ds, "tab", loading=0, lags=lags)
    courses = mn.time_courses(ds, result, ds.voxel).moment.sel(time=slice(0, None))
    expected = [acorr_ljungbox(course, [lags]).lb_stat.item() for course in courses.values]
    np.testing.assert_allclose(result.activity, expected, rtol=1e-9)


@pytest.fixture(scope="module")
def mixed():
    return mn.simulate(spacing=0.025, trials=3, noise="unequal", noise_cov=True)


@pytest.mark.slow
@given(
    index=st.sampled_from(list(INDICES)),
    rule=st.sampled_from(["sample", "hard", "shrinkage"]),
    noise=st.sampled_from(["auto", "white", "diagonal"]),
    unit=st.sampled_from([1e-3, 1e15]),
    seed=st.integers(0, 100),
)
def test_maps_ignore_unit_offset_and_channel_order(mixed, index, rule, noise, unit, seed):
    rng = np.random.default_rng(seed)
    offsets = 100 * mixed.data.std(["time", "trial"]) * rng.normal(size=306)
    other = mixed.assign(data=unit * (mixed.data + offsets), noise_cov=unit**2 * mixed.noise_cov)
    other = other.isel(sensor=rng.permutation(306))
    fixed = {"lags": 3, "trials": "covariance_first", "precision": "double"}
    first, second = (mn.scan(ds, index, rule, 1, noise, **fixed) for ds in (mixed, other))
    np.testing.assert_allclose(second.activity, first.activity, rtol=1e-7)


@given(size=st.integers(1, 3), seed=st.integers(0, 1000))
def test_small_matrix_algebra(size, seed):
    from scipy.linalg import eigh

    roots = np.random.default_rng(seed).normal(size=(2, 5, size, 6))
    above, below = roots @ roots.swapaxes(2, 3)
    ratio, _ = small_matrices.best_ratio(above.T, below.T)
    np.testing.assert_allclose(
        ratio, [eigh(a, b)[0][-1] for a, b in zip(above, below, strict=True)]
    )
    np.testing.assert_allclose(small_matrices.inverse(above.T).T, np.linalg.inv(above))
    if size == 3:
        values, weakest = small_matrices.weakest_direction(above.T)
        np.testing.assert_allclose(values.T[:, ::-1], np.linalg.eigvalsh(above))
        np.testing.assert_allclose(small_matrices.quadratic(above.T, weakest), values[2])


@pytest.mark.parametrize("head", ["sphere", "bem"])
def test_real_responses_peak_near_their_dipole_fits(files, head):
    extra = {name: files[name] for name in ("trans", "bem")} if head == "bem" else {}
    ds = mn.load(files["source"], noise_cov=files["noise_cov"], progress=False, **extra)
    assert "MEG 2443" not in mn.clean(ds).sensor
    assert (ds.attrs["head_model"], ds.attrs["rank"]) == (head, 303)
    for condition, fit in FITS.items():
        for index in ("lcmv", "sam", "tab"):
            result = mn.scan(ds, index, condition=condition, active=(0.05, 0.25))
            assert mne_cases.miss_mm(result, np.array(fit) / 1000) < 20, (condition, index)


@pytest.mark.parametrize("index", ["lcmv", "sam", "tab"])
@pytest.mark.parametrize("start", [None, 0])
def test_defaults_need_no_covariance_head_shape_or_baseline(index, start):
    ds = mn.load(mne_cases.left_epochs(None).average(), spacing=0.014).sel(time=slice(start, None))
    assert ds.attrs["sphere_fit"].startswith("default")
    assert mne_cases.miss_mm(mn.scan(ds, index)) < 1


def test_averaging_first_loses_a_randomly_phased_source():
    source = mn.Source((0.04, 0.02, 0.06), phase_locked=False)
    case = {"sources": [source], "array": "radial32", "head": "sphere", "spacing": 0.02}
    case |= {"trials": 200, "snr": 0.1, "rate": 100, "duration": 0.2}
    schemes = {
        name: {"trials": name, "noise": "white"} for name in ("covariance_first", "average_first")
    }
    kept, lost = mn.study({"induced": case}, schemes, 8).bias.mean("repetition").values[0]
    assert kept < 0.005
    assert lost > case["spacing"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"active": (50, 250)}, r"empty.*runs from -0.3 to 0.495 s.*seconds"),
        ({"baseline": (0.2, 0.1)}, "baseline window"),
        ({"active": 0.1}, r"\(start, stop\)"),
        ({"index": "dics"}, "'lcmv', 'sam', 'tab', 'lcmv4', 'mne'"),
        ({"covariance": "best"}, "'sample', 'hard'"),
        ({"noise": "pink"}, "'auto', 'white'"),
        ({"c0": "ma"}, "'max', 'min' or a number"),
        ({"loading": -1}, "at least 0"),
        ({"condition": "c"}, "Choose one of 'a', 'b'"),
        ({"index": "tab", "lags": 100}, "beyond the active window of 100 samples"),
        ({"loading": 0, "active": (0, 0.02)}, "cannot be inverted"),
    ],
)
def test_bad_options_name_cause_and_remedy(small, options, message):
    with pytest.raises(ValueError, match=message):
        mn.scan(small, **options)


def test_bad_data_name_cause_and_remedy(small):
    with pytest.raises(ValueError, match=r"NaN.*MEG 0121.*drop_sel"):
        mn.scan(small.assign(data=small.data.where(small.sensor != "MEG 0121")))
    with pytest.raises(ValueError, match="lead field holds NaN"):
        mn.scan(small.assign(leadfield=small.leadfield.where(small.voxel != 3)))
    with pytest.raises(ValueError, match=r"no head model.*leadfield"):
        mn.scan(small.drop_vars("leadfield"))
    with pytest.raises(ValueError, match="needs a baseline or a noise_cov"):
        mn.scan(small.sel(time=slice(0, None)), noise="full")
    with pytest.warns(mn.MegWarning, match="21 samples for 102 sensors"):
        mn.scan(small.isel(trial=0), active=(0, 0.1))
