"""Time courses, peaks, screening and the measures of masking."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage
from scipy.linalg import orth, subspace_angles
from sklearn.cluster import KMeans

import meg_nb as mn

PLACE = np.array([0.043, 0.016, 0.064])


def lattice_map(values):
    places = 0.01 * np.indices(values.shape).reshape(3, -1)
    coords = {axis: ("voxel", row) for axis, row in zip("xyz", places, strict=True)}
    return xr.Dataset({"activity": ("voxel", values.ravel())}, coords)


def test_time_courses_are_in_ampere_metres():
    source = mn.Source((0.04, 0.0, 0.06), (0, -1, 0))
    ds = mn.simulate(
        sources=[source], array="radial64", head="sphere", spacing=0.02, snr=1000, trials=3
    )
    result, truth = mn.scan(ds), ds.true_moment.values[0]
    each = mn.time_courses(ds, result, at=source.position, average=False)
    np.testing.assert_allclose(each.direction[0], [0, 1, 0], atol=0.02)  # the sign convention
    # A filter from J samples mistakes up to n / J of its source's power for interference.
    error = source.amplitude * (64 / 1500) ** 0.5
    assert (each.moment[0] + truth).std() < error
    np.testing.assert_allclose(
        mn.time_courses(ds, result).moment, each.moment.mean("trial"), atol=1e-18
    )
    vector = mn.time_courses(ds, result, vector=True).moment[0]
    assert (vector - np.outer([0, -1, 0], truth[:, 0])).std("time").max() < error
    with pytest.raises(ValueError, match="index='lcmv'"):
        mn.time_courses(ds, mn.scan(ds, "sam"), vector=True)
    with pytest.raises(ValueError, match="metres"):
        mn.time_courses(ds, result, at=(40, 0, 60))


@pytest.mark.parametrize("index", ["lcmv", "mne"])
def test_filters_give_the_maps_power(unequal, index):
    result = mn.scan(unequal, index, noise="diagonal", loading=0)
    courses = mn.time_courses(unequal, result, unequal.voxel, vector=True, average=False)
    power = courses.moment.sel(time=slice(0, None)).var("time").mean("trial").sum("orientation")
    np.testing.assert_allclose(power, result.power)


@pytest.mark.parametrize("seed", range(3))
def test_peaks_match_scipy(seed):
    values = np.random.default_rng(seed).normal(size=(7, 8, 9))
    result = lattice_map(values)
    tops = np.flatnonzero(values == ndimage.maximum_filter(values, 3))
    assert list(mn.peaks(result).voxel) == sorted(tops, key=lambda voxel: -values.flat[voxel])
    assert list(mn.peaks(result, "slice").activity) == sorted(values.max(axis=(0, 1)), reverse=True)
    assert list(mn.peaks(result, "global", negative=True).activity) == [values.min()]
    screened = mn.screen(result, 1.5)
    assert screened.cluster.max() == ndimage.label(values >= 1.5, np.ones((3, 3, 3)))[1]
    assert screened.cluster[values.argmax()] == 1
    groups = KMeans(2, n_init=30, random_state=0).fit_predict(screened.scree.values[:, None])
    assert screened.n_upper_slice_peaks == (groups == groups[0]).sum()


def test_the_scree_threshold_is_the_peak_after_the_largest_drop():
    values = np.ones((3, 3, 5))
    values[1, 1], values[0, 0, 1] = [2, 9, 10, 4, 3], 5
    screened = mn.screen(lattice_map(values))
    assert list(screened.scree) == [10, 9, 4, 3, 2]
    assert (screened.threshold, screened.selected.sum()) == (4, 4)
    np.testing.assert_allclose(mn.localisation_bias(screened, [(0.02, 0.02, 0.04)]), [0.03])


@pytest.mark.parametrize("exact", [True, False])
def test_refined_peaks_leave_the_grid(exact):
    ds = mn.simulate(sources=[mn.Source(PLACE)], array="neuromag102", snr=3)
    ds = ds if exact else ds.drop_dims("coil")
    result = mn.scan(ds, "sam")
    coarse, fine = (mn.peaks(result, n=1, refine=option).iloc[0] for option in (None, ds))
    assert np.linalg.norm(coarse[["x_mm", "y_mm", "z_mm"]] - 1000 * PLACE) > 5
    assert np.linalg.norm(fine[["x_mm", "y_mm", "z_mm"]] - 1000 * PLACE) < 1.5
    assert fine.activity > coarse.activity


def test_a_rough_lead_field_cannot_be_refined(unequal):
    with pytest.raises(ValueError, match="only at its voxels"):
        mn.peaks(mn.scan(unequal), refine=unequal)


def test_peak_width_of_a_gaussian():
    squares = ((np.indices((31, 31, 31)) - 15) ** 2).sum(axis=0)
    width = mn.peak_width(lattice_map(np.exp(-squares / (2 * 3.5**2))))
    assert width == pytest.approx(2.355 * 0.035, rel=0.05)


def test_coherence_and_separation(unequal):
    places, fields = np.column_stack([unequal.x, unequal.y, unequal.z]), unequal.leadfield.values
    expected = [np.cos(subspace_angles(fields[:, 0], fields[:, v]).min()) for v in range(12)]
    np.testing.assert_allclose(mn.field_likeness_map(unequal, places[0]).activity, expected)
    assert mn.field_likeness(unequal, places[0], places[3]) == pytest.approx(expected[3])
    assert mn.separation(unequal, places[0], places[3]) == pytest.approx(
        16 * (1 - expected[3] ** 2)
    )
    a, b = fields[:, 0, 0], fields[:, 3, 2]
    psi = mn.separation(unequal, places[0], places[3], [(1, 0, 0), (0, 0, 1)])
    assert psi == pytest.approx(16 * (1 - (a @ b) ** 2 / (a @ a) / (b @ b)))


def test_partial_coherence_follows_the_sweep(unequal):
    spans = [orth(unequal.leadfield.values[:, v]) for v in range(12)]

    def a(y, x, k):
        if k == 0:
            return spans[y].T @ spans[x]
        pivot = np.linalg.inv(a(k - 1, k - 1, k - 1))
        return a(y, x, k - 1) - a(y, k - 1, k - 1) @ pivot @ a(k - 1, x, k - 1)

    places = np.column_stack([unequal.x, unequal.y, unequal.z])[:3]
    found = mn.partial_field_likeness(unequal, places, n_sensors=[12, 16])
    assert found.a == pytest.approx(16 * min(np.linalg.norm(a(k, k, k), 2) for k in (1, 2)))
    d = [
        max(np.linalg.norm(np.linalg.solve(a(k, k, k), a(k, x, k)), 2) for k in (1, 2))
        for x in range(12)
    ]
    np.testing.assert_allclose(found.activity, d, atol=1e-9)
    assert found.d_max.sel(n_sensors=16) == pytest.approx(max(d))


def test_places_are_also_taken_as_at(small):
    places = [(-0.04, 0.0, 0.06), (0.04, -0.04, 0.06)]
    assert mn.field_likeness_map(small, at=places[0]).identical(
        mn.field_likeness_map(small, places[0])
    )
    named, plain = (
        mn.partial_field_likeness(small, at=places, seed=0),
        mn.partial_field_likeness(small, places, seed=0),
    )
    assert named.identical(plain)
    with pytest.raises((TypeError, ValueError), match="place"):
        mn.field_likeness_map(small, places[0], at=places[1])
