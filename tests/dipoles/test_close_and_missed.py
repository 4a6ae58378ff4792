"""Close sources, the record's edge, and what finding nothing rules out."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import meg_nb as mn
from meg_nb.head.geometry import nearest_voxel
from meg_nb.schema import positions

PARTS = {"array": "neuromag102", "spacing": 0.014}


def with_sources(ds, places, directions, courses):
    voxels = nearest_voxel(ds, np.array(places))
    fields = np.einsum("svk,vk->sv", ds.leadfield.values[:, voxels], np.array(directions))
    return ds.assign(data=ds.data + (fields @ courses)[:, :, None]), positions(ds)[voxels]


def white_average(seed=0):
    ds = mn.simulate("lifelike", sources=0, trials=1, rate=500, **PARTS)
    noise = np.random.default_rng(seed).normal(0, 5e-15, ds.data.shape)
    return ds.assign(data=ds.data.copy(data=noise))


def test_close_sources_that_overlap_in_time_are_all_found():
    ds = white_average()
    lag = ds.time.values - 0.007 * np.arange(3)[:, None]
    bursts = 20e-9 * np.sin(40 * np.pi * lag) * (lag > 0) * (lag < 0.1)
    places = [(-0.028, 0, 0.098), (0, 0, 0.098), (0.028, 0, 0.098)]
    ds, truth = with_sources(ds, places, [(0, 1, 0)] * 3, bursts)
    found = mn.find_sources(ds)
    assert found.n_sources == 3
    assert cdist(truth, positions(found)).min(axis=1).max() < 0.01
    assert (found.p_value < 0.05).all()


@pytest.mark.parametrize(("before_the_end", "count"), [(0, 0), (0.1, 1)])
def test_a_blip_is_no_source_at_the_records_end(before_the_end, count):
    ds = white_average()
    times = ds.time.values
    blip = 30e-9 * np.exp(-(((times - times[-1] + before_the_end) / 0.005) ** 2) / 2)
    ds = with_sources(ds, [(0.04, 0, 0.08)], [(0, 1, 0)], blip[None])[0]
    assert mn.find_sources(ds, false_alarm=0.01).n_sources == count


@pytest.mark.parametrize("average", [False, True])
def test_twice_the_detectable_moment_is_found_and_a_third_is_not(average):
    ds = mn.simulate("lifelike", sources=0, trials=30, average=average, **PARTS)
    quiet = mn.find_sources(ds, false_alarm=0.01)
    assert "four times in five" in quiet.attrs["note"]
    depths = np.linalg.norm(positions(ds) - ds.attrs["sphere_origin"], axis=1)
    limits = quiet.detectable.values
    assert np.nanmedian(limits[depths < 0.04]) > 2 * np.nanmedian(limits[depths > 0.065])
    place = np.array([0.05, 0.01, 0.07])
    direction = np.cross(place - ds.attrs["sphere_origin"], (0, 1, 1))
    bump = np.exp(-(((ds.time.values - 0.2) / 0.02) ** 2) / 2) / np.linalg.norm(direction)
    bump = bump[None] * limits[nearest_voxel(ds, place[None])]
    for factor, count in ((2, 1), (1 / 3, 0)):
        planted = with_sources(ds, [place], [direction], factor * bump)[0]
        assert mn.find_sources(planted, false_alarm=0.01).n_sources == count


def test_a_dipole_for_two_sources_says_so_and_its_radius_reaches_them():
    ds = white_average()
    bump = 60e-9 * np.exp(-(((ds.time.values - 0.1) / 0.02) ** 2) / 2)
    places = [(0, 0, 0.098), (0.014, 0, 0.098)]
    ds, truth = with_sources(ds, places, [(0, 1, 0)] * 2, np.array([bump, bump]))
    found = mn.find_sources(ds)
    assert found.n_sources == 1
    assert "may stand for more than one source" in found.attrs["note"]
    assert cdist(truth, positions(found)).max() < found.uncertainty[0]


@pytest.mark.parametrize("seed", range(3))
def test_a_good_head_model_shows_a_weak_source_beside_a_strong_one_of_its_time_course(seed):
    ds = white_average(seed)
    bump = np.exp(-(((ds.time.values - 0.1) / 0.02) ** 2) / 2)
    places = [(-0.04, 0, 0.09), (0.04, 0, 0.09)]
    # A hundredth of the other's energy, which a sphere's error may also be.
    ds, truth = with_sources(ds, places, [(0, 1, 0)] * 2, np.outer([200e-9, 20e-9], bump))
    found = mn.find_sources(ds)
    assert found.n_sources == 2
    assert cdist(truth, positions(found)).min(axis=1).max() < 0.005


@pytest.mark.parametrize("shift", 0.015 * np.eye(3))
def test_a_sphere_that_is_out_of_place_splits_no_strong_source(shift):
    ds = white_average()
    bump = 300e-9 * np.exp(-(((ds.time.values - 0.1) / 0.02) ** 2) / 2)
    ds = with_sources(ds, [(-0.042, 0.014, 0.084)], [(0.3, 1, 0)], bump[None])[0]
    moved = mn.regrid(ds.assign_attrs(sphere_origin=ds.attrs["sphere_origin"] + shift), 0.014)
    assert mn.find_sources(moved).n_sources == 1


@pytest.mark.parametrize("seed", range(4))
def test_a_source_that_turns_is_one_source(seed):
    ds = mn.simulate("lifelike", sources=0, trials=30, seed=seed, **PARTS)
    bumps = 60e-9 * np.exp(-(((ds.time.values - np.c_[[0.09, 0.12]]) / 0.02) ** 2) / 2)
    ds = with_sources(ds, [(0, 0, 0.098)] * 2, np.eye(2, 3), bumps)[0]
    found = mn.find_sources(ds, false_alarm=0.01)
    assert found.n_sources == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_two_weak_sources_of_a_real_tone_are_both_kept(real, seed):
    found = mn.find_sources(real.drop_vars("noise_cov"), condition="Left Auditory", seed=seed)
    left, right = np.sort(positions(found)[:, 0])
    assert left < -0.04 and right > 0.035
