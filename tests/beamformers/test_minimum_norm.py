import mne
import numpy as np
import pytest
from mne.minimum_norm import apply_inverse, apply_inverse_cov, make_inverse_operator

import meg_nb as mn
from meg_nb.beamformers import minimum_norm
from tests import mne_cases

METHODS = {"dspm": "dSPM", "sloreta": "sLORETA"}
each_index = pytest.mark.parametrize("index", METHODS)


def against_mne(kind, project=False, third_direction=False):
    """An average of eight trials with a full noise covariance, for us and for MNE."""
    evoked, rng = mne_cases.left_epochs(kind).average(), np.random.default_rng(0)
    near_centre = np.add(mne_cases.ORIGIN, [[0.002, 0, 0], [0, 0.004, 0]])  # past the depth limit
    forward = mne_cases.forward_at(evoked.info, [*mne_cases.coarse_grid()[::3], *near_centre])
    if third_direction:
        fields = forward["sol"]["data"]
        fields[:] = rng.normal(size=fields.shape) * fields.std(axis=1)[:, None]
    if project:  # on the magnetometers, which the depth weights do not use
        evoked.add_proj(mne.compute_proj_evoked(evoked.copy().crop(None, 0), 0, 2)).apply_proj()
    size = len(evoked.ch_names)
    mixing = np.eye(size) + 0.02 * rng.normal(size=(size, size))
    mixing *= mne_cases.noise_levels(evoked.info)[:, None]
    noise = mne.Covariance(mixing @ mixing.T, evoked.ch_names, [], [], 10_000)
    ds = mn.load(evoked, forward=forward, noise_cov=noise)
    return ds, evoked, make_inverse_operator(evoked.info, forward, noise)


@each_index
@pytest.mark.parametrize(
    "case",
    [
        {"kind": "mag"},
        {"kind": None},
        {"kind": None, "project": True},
        {"kind": "mag", "third_direction": True},
    ],
    ids=["magnetometers", "both types", "projectors", "three directions"],
)
def test_maps_and_moments_agree_with_mne(index, case):
    ds, evoked, inverse = against_mne(**case)
    result = mn.scan(ds, index, noise="full")
    active = np.cov(evoked.get_data(tmin=0), bias=True)
    active = mne.Covariance(active, evoked.ch_names, [], [], 100)
    for ours, method in ((result.activity, METHODS[index]), (result.power, "MNE")):
        theirs = apply_inverse_cov(active, evoked.info, inverse, evoked.nave, method=method)
        np.testing.assert_allclose(ours, theirs.data[:, 0], rtol=1e-6)

    moments = mn.time_courses(ds, result, ds.voxel, vector=True).moment
    normalised = moments * np.sqrt(result.activity / result.power)
    for ours, method in ((moments, "MNE"), (normalised, METHODS[index])):
        theirs = apply_inverse(evoked, inverse, method=method, pick_ori="vector").data
        np.testing.assert_allclose(ours, theirs, atol=1e-6 * abs(theirs).max())


@each_index
def test_a_scalar_filter_follows_the_strongest_direction(unequal, index):
    result = mn.scan(unequal, index, noise="diagonal", trials="covariance_first")
    vector = mn.filters(unequal, result, unequal.voxel, vector=True).weights
    scalar = mn.filters(unequal, result, unequal.voxel).weights
    np.testing.assert_allclose(scalar, (vector * result.direction).sum("orientation"))
    moments = mn.time_courses(unequal, result, 4, vector=True, average=False).moment[0]
    active = moments.sel(time=slice(0, None))
    centred = (active - active.mean("time")).values.reshape(3, -1)
    strongest = np.linalg.svd(centred, full_matrices=False)[0][:, 0]
    assert abs(strongest @ result.direction.values[4]) == pytest.approx(1)


@each_index
def test_the_loading_adds_no_floor(small, index):
    light, heavy = (mn.scan(small, index, loading=loading) for loading in (0.001, 100))
    np.testing.assert_allclose(heavy.activity, light.activity, rtol=1e-10)
    np.testing.assert_allclose(heavy.power, light.power, rtol=1e-10)


@pytest.mark.parametrize("noise", ["white", "diagonal", "full"])
@pytest.mark.parametrize("trials", ["covariance_first", "average_first"])
def test_noise_alone_gives_a_dspm_of_one_at_every_depth(noise, trials):
    ds = mn.simulate(sources=[], array="radial32", spacing=0.02, trials=4, noise_cov=True)
    result = mn.scan(ds, "dspm", noise=noise, trials=trials)
    np.testing.assert_allclose(result.activity, 1, atol=0.2)
    assert result.power.max() > 10 * result.power.min()


@each_index
def test_a_common_filter_compares_output_powers(small, index):
    options = {"index": index, "noise": "full", "trials": "covariance_first"}
    courses = mn.time_courses(
        small, mn.scan(small, **options), small.voxel, vector=True, average=False
    )
    power = courses.moment.sel(time=slice(0, None)).var("time").sum("orientation")
    power = power.groupby("condition").mean()
    expected = np.log(power.sel(condition="b") / power.sel(condition="a"))
    for common in (True, False):
        result = mn.contrast(small, "b", "a", common_filter=common, **options)
        np.testing.assert_allclose(result.activity, expected, atol=1e-9)


@each_index
@pytest.mark.filterwarnings("error::meg_nb.MegWarning")
def test_a_short_window_needs_no_loading(small, index):
    options = {"index": index, "active": (0, 0.02), "noise": "diagonal", "loading": 0}
    assert mn.scan(small, **options).activity.notnull().all()
    for common in (True, False):
        result = mn.contrast(small, "b", "a", common_filter=common, **options)
        assert result.activity.notnull().all()


def test_permutations_and_thresholds_share_one_kernel(small, monkeypatch):
    made, decompose = [], minimum_norm.descending_eigh
    monkeypatch.setattr(minimum_norm, "descending_eigh", lambda m: made.append(m) or decompose(m))
    options = {"index": "sloreta", "covariance": "hard", "trials": "covariance_first"}
    result = mn.contrast(small, "b", "a", 19, 0, **options)
    assert len(made) == 1
    assert result.p_fwe.min() == 0.05


def test_a_new_noise_model_gets_a_new_kernel(unequal):
    explorer = mn.explore(unequal, index="dspm", noise="white")
    explorer.noise = "full"
    expected = mn.scan(unequal, "dspm", noise="full")
    np.testing.assert_allclose(explorer.result.activity, expected.activity)


def test_sloreta_peaks_at_a_source_between_voxels():
    place = (0.043, 0.006, 0.064)
    ds = mn.simulate(sources=[mn.Source(place)], array="neuromag102", spacing=0.02, snr=100)
    result = mn.scan(ds, "sloreta")
    peak = mn.peaks(result, n=1, refine=ds)
    assert peak.activity[0] > result.activity.max()
    assert np.linalg.norm(peak[["x_mm", "y_mm", "z_mm"]].values[0] - np.multiply(1000, place)) < 5


@each_index
def test_a_lazy_lead_field_gives_the_same_map(small, index):
    lazy = small.assign(leadfield=small.leadfield.chunk(voxel=70))
    np.testing.assert_allclose(mn.scan(lazy, index).activity, mn.scan(small, index).activity)


def test_a_lead_field_of_zeros_is_refused(small):
    with pytest.raises(ValueError, match=r"zero at every voxel.*Check the head model"):
        mn.scan(small.assign(leadfield=0 * small.leadfield), "dspm")


@pytest.mark.parametrize(("index", "within"), [("dspm", 30), ("sloreta", 12)])
def test_real_responses_peak_near_their_dipole_fits(real, index, within):
    fits = {
        "Right Auditory": (-60, 5, 58),
        "Left visual": (14, -59, 75),
        "Right visual": (-20, -58, 65),
    }
    for condition, fit in fits.items():
        result = mn.scan(real, index, condition=condition, active=(0.05, 0.25))
        if condition == "Right Auditory":  # both hemispheres answer a tone; the fit is the left
            result = result.isel(voxel=result.x < 0)
        assert mne_cases.miss_mm(result, np.array(fit) / 1000) < within, condition
