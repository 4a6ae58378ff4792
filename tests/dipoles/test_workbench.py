"""Sources added by hand, against MNE's fit and against the truth."""

from functools import cache

import mne
import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.schema import positions
from tests.lifelike import lifelike, misses_mm


@cache
def found():
    return mn.find_sources(lifelike())


def largest_residual(sources):
    left = sources.field_size**2 * (1 - sources.fit_over_time)
    return float(left.sel(time=slice(0, None)).idxmax())


def test_the_best_dipole_at_a_time_is_mnes(files):
    ds = mn.datasets.auditory_visual("sphere", spacing=0.015, progress=False)
    ds = ds.isel(sensor=ds.sensor_type.values == "mag")
    evoked = mne.read_evokeds(files["source"], "Right Auditory", baseline=(None, -1e-4)).pick("mag")
    time = evoked.times[np.abs(evoked.times - 0.093).argmin()]
    sphere = mne.make_sphere_model(ds.attrs["sphere_origin"], head_radius=None)
    theirs, left = mne.fit_dipole(evoked.crop(time, time), mne.read_cov(files["noise_cov"]), sphere)
    ours = mn.fit_sources(ds, add_time=time, condition="Right Auditory", noise="full")
    assert np.linalg.norm(positions(ours) - theirs.pos) < 0.001
    assert 100 * ours.fit_over_time.sel(time=time) == pytest.approx(theirs.gof[0], abs=0.1)
    moment = ours.moment.sel(time=time) - ours.moment.sel(time=slice(None, -1e-4)).mean()
    error = (moment * ours.direction).values - theirs.amplitude * theirs.ori
    assert np.linalg.norm(error) < 0.05 * theirs.amplitude[0]
    fields = mn.source_fields(ds, ours).sel(time=time)
    np.testing.assert_allclose(fields.measured, evoked.data[:, 0], atol=1e-18)
    assert np.linalg.norm(fields.residual - left.data[:, 0]) < 0.02 * np.linalg.norm(left.data)


def test_adding_where_most_is_left_reaches_the_truth():
    ds = lifelike()
    none = mn.fit_sources(ds)
    one = mn.fit_sources(ds, none, add_time=largest_residual(none))
    kept = one.copy(deep=True)
    two = mn.fit_sources(ds, one, add_time=largest_residual(one))
    np.testing.assert_array_equal(positions(two)[:1], positions(one))
    assert one.attrs["p_rest"] < 0.001
    two = mn.fit_sources(ds, two, refit=True)
    assert misses_mm(ds, positions(two)).max() < 5
    assert two.attrs["p_rest"] > 0.05
    assert "note" not in two.attrs
    assert one.identical(kept)
    # What is left is as large as a recording without sources; with a source too few, it is not.
    before, left = (s.field_size**2 * (1 - s.fit_over_time) for s in (one, two))
    noise = mn.fit_sources(lifelike(sources=0)).field_size ** 2
    assert float(left.mean()) == pytest.approx(float(noise.mean()), rel=0.15)
    assert left.sel(time=largest_residual(one)) < before.max() / 2
    power = (mn.source_fields(ds, two).residual ** 2).mean("sensor")
    assert power.sel(time=slice(0, None)).mean() < 2 * power.sel(time=slice(None, 0)).mean()


def test_a_misplaced_source_stays_and_says_how_far_off_it_may_be():
    ds = lifelike()
    truth = positions(ds, "true_")
    places = truth + 0.15 * (ds.attrs["sphere_origin"] - truth) + [0, 0, 0.01]
    placed = mn.fit_sources(ds, add_place=places)
    np.testing.assert_array_equal(positions(placed), places)
    misses = np.linalg.norm(places - truth, axis=1)
    assert (misses > found().uncertainty.values.max()).all()
    assert (misses < placed.uncertainty).all()
    assert "fits better" in placed.attrs["note"]
    moved = mn.fit_sources(ds, placed, refit=True)
    assert misses_mm(ds, positions(moved)).max() < 5
    assert (moved.uncertainty < placed.uncertainty).all()


def test_a_needless_source_is_not_significant_and_goes_without_trace():
    ds = lifelike()
    beside = positions(found())[0] + [-0.01, -0.015, 0]
    more = mn.fit_sources(ds, found(), add_place=beside)
    assert more.origin.values.tolist() == ["found", "found", "place"]
    assert more.p_value[2] > 0.05
    assert "does not stand out" in more.attrs["note"]
    crowded = mn.fit_sources(ds, found(), add_place=positions(found())[0] - [0, 0, 0.007])
    assert "too close to be told apart" in crowded.attrs["note"]
    again = mn.fit_sources(ds, more, remove=2)
    for name in ("moment", "direction", "fit_over_time", "peak_latency", "explained"):
        scale = float(abs(found()[name]).max())
        np.testing.assert_allclose(again[name], found()[name], atol=1e-8 * scale)
    np.testing.assert_allclose(again.uncertainty, found().uncertainty, atol=5e-4)


def test_picking_the_best_of_noise_finds_nothing():
    """A test of that one place and time would call every one of these significant."""
    p_values = []
    for seed in range(3):
        ds = lifelike(seed, sources=0)
        picked = mn.fit_sources(ds, add_time=largest_residual(mn.fit_sources(ds)), refit=True)
        p_values.append(picked.p_value.item())
    assert np.median(p_values) > 0.05


def test_the_modelled_field_is_the_fitted_one_where_a_direction_is_nearly_silent():
    """In a real skull, the fit uses a little of the radial direction, which `direction` omits."""
    ds = lifelike()
    radial = positions(ds) - ds.attrs["sphere_origin"]
    radial /= np.linalg.norm(radial, axis=1, keepdims=True) + 1e-9
    leak = 0.1 * np.roll(ds.leadfield.values[:, :, :1], 7, axis=0) * radial
    ds = ds.assign(leadfield=ds.leadfield + leak)
    sources = mn.fit_sources(ds, add_time=0.2, noise="white")
    assert np.linalg.norm(sources.silent_part) > 0.01
    fields = mn.source_fields(ds, sources)
    share = 1 - (fields.residual**2).sum("sensor") / (fields.measured**2).sum("sensor")
    np.testing.assert_allclose(sources.fit_over_time, share, atol=1e-8)


def test_results_are_saved_exported_and_taken_up_again(small, tmp_path):
    settings = {"condition": "b", "active": (0.05, 0.4), "baseline": (-0.2, 0), "refine": False}
    sources = mn.fit_sources(small, add_place=(-0.041, 0.001, 0.061), add_time=0.1, **settings)
    assert set(mn.find_sources(small, 1, **settings).variables) < set(sources.variables)
    assert (np.abs(positions(small) - positions(sources)[0]).max(axis=1) == 0).any()
    mn.save(sources, tmp_path / "sources.nc")
    loaded = mn.load(tmp_path / "sources.nc")
    xr.testing.assert_identical(loaded, sources)
    assert mn.to_table(loaded).origin.tolist() == ["place", "time"]
    np.testing.assert_array_equal(mn.to_dipoles(loaded)[1].pos[0], positions(sources)[1])
    assert mn.plots.slices(loaded).data
    refitted = mn.fit_sources(small, loaded, refit=True)
    assert misses_mm(small, positions(refitted)).max() < 20
    xr.testing.assert_identical(refitted, mn.fit_sources(small, sources, refit=True, **settings))
    # The second source is active in b alone.
    assert mn.fit_sources(small, refitted, condition="a").p_value.values.argmax() == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"add_place": (40, 0, 60)}, "in metres"),
        ({"add_place": (0.04, 0.06)}, r"\(x, y, z\)"),
        ({"add_place": (0.04, np.nan, 0.06)}, r"\(x, y, z\)"),
        ({"add_place": [(0.04, 0, 0.06)] * 2}, "already"),
        ({"add_time": 100}, "outside the active window"),
        ({"add_time": "peak"}, "time in seconds"),
        ({"add_time": [0.1] * 30}, "at most"),
        ({"remove": 0}, "no source 0"),
        ({"sources": xr.Dataset()}, "mn.find_sources"),
        ({"index": "sam"}, "Unknown option"),
    ],
)
def test_bad_steps_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mn.fit_sources(lifelike(), **arguments)


def test_fields_need_the_recording_that_was_fitted():
    with pytest.raises(ValueError, match="other times"):
        mn.source_fields(lifelike().isel(time=slice(5, None)), found())
