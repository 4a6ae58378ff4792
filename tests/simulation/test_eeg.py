from functools import cache

import mne
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.head.anatomy import template
from meg_nb.head.geometry import depth_inside, unit
from meg_nb.head.sensors.arrays import template_origin
from meg_nb.schema import positions
from meg_nb.simulation.artefacts import with_artefacts
from meg_nb.simulation.caps import CAPS, Cap, usual_places
from meg_nb.simulation.layers import Layers
from meg_nb.simulation.surroundings import ball_potentials
from tests.lifelike import PARTS, lifelike, misses_mm

BOTH = f"{PARTS['array']}+eeg60"


@cache
def eeg(**parts):
    return lifelike(**{"array": "eeg60"} | parts)


def potentials_by_mne(head, electrodes, places, moments):
    info = mne.create_info(len(electrodes), 100.0, "eeg")
    known = dict(zip(info.ch_names, electrodes, strict=True))
    info.set_montage(mne.channels.make_dig_montage(known, coord_frame="head"))
    space = mne.setup_volume_source_space(pos={"rr": places, "nn": unit(moments)})
    free = mne.make_forward_solution(info, None, space, head, meg=False)["sol"]["data"]
    return np.vecdot(free.reshape(len(electrodes), -1, 3), moments).T


def test_the_potentials_are_those_of_mnes_forward_solution():
    rng = np.random.default_rng(0)
    head = Layers.drawn(np.array([0.95, 1, 0.9]), None, rng, vertices=162)
    electrodes = head.on_scalp(np.array([*usual_places().values()])[:20])
    places, moments = (
        template_origin() + rng.uniform(-0.025, 0.025, (9, 3)),
        rng.normal(size=(9, 3)),
    )
    theirs = potentials_by_mne(head.solution(), electrodes, places, moments)
    ours = head.potentials(electrodes)(places, moments)
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


def test_a_uniform_ball_has_the_potentials_of_mnes_sphere():
    rng = np.random.default_rng(1)
    points, places = 0.1 * unit(rng.normal(size=(30, 3))), rng.uniform(-0.04, 0.04, (5, 3))
    moments = rng.normal(size=(5, 3))
    sphere = mne.make_sphere_model((0, 0, 0), 0.1, relative_radii=(0.9, 1), sigmas=(1, 1.001))
    theirs = potentials_by_mne(sphere, points, places, moments)
    ours = ball_potentials(points, places, moments, np.zeros(3))
    np.testing.assert_allclose(ours, theirs, atol=0.01 * np.abs(theirs).max())


def test_heads_are_nested_and_differ_in_shape_and_conductivity():
    caps = [Cap.worn("eeg128", np.ones(3), None, np.random.default_rng(seed)) for seed in range(3)]
    scalp = template.scalp(template.default_head_to_mni())
    for cap in caps:
        inner, outer, skin = cap.head.shells
        assert min(depth_inside(outer, inner).min(), depth_inside(skin, outer).min()) > 0.002
        assert 0.001 < depth_inside(scalp, cap.places[cap.places[:, 2] > 0.04]).std() < 0.005
    assert len({cap.head.conductivities[1] for cap in caps}) == 3
    assert [len(set(names)) for names in CAPS.values()] == [32, 60, 128]


def test_eeg_is_on_the_average_reference_and_its_sources_are_found():
    ds = eeg(amplitude=60e-9, noise_cov=True)
    assert set(ds.sensor_type.values) == {"eeg"}
    for name in ("data", "leadfield", "noise_cov"):
        assert abs(ds[name].mean("sensor")).max() < 1e-6 * abs(ds[name]).max()
    assert 3e-6 < ds.data.sel(time=slice(None, 0)).std() < 12e-6  # real recordings have 4 to 11
    assert misses_mm(ds, positions(mn.find_sources(ds))).max() < 15


def test_a_cap_leaves_the_meg_as_it_is():
    parts = {"trials": 12, "artefacts": "all"}
    alone, both = lifelike(**parts), lifelike(array=BOTH, **parts)
    np.testing.assert_array_equal(both.true_moment, alone.true_moment)
    clean = lifelike(array=BOTH, trials=12).data.sel(sensor=alone.sensor)
    np.testing.assert_allclose(clean, lifelike(trials=12).data, atol=1e-18)
    assert np.corrcoef(both.data[:102].values.ravel(), alone.data.values.ravel())[0, 1] > 0.99
    assert {"noisy_sensors", "jumps"} <= set(both.true_sensor_fault.values[102:])
    assert "reversed_sensors" not in both.true_sensor_fault.values[102:]


def test_a_radial_source_stands_out_in_eeg_and_a_tangential_one_in_meg():
    def ratio(currents):
        quiet = {"ongoing": 0, "sensor_noise": 1e-3, "trials": 2, "sources": 6}
        ds = lifelike(array=BOTH, currents=currents, **quiet)
        outward = unit(positions(ds, "true_") - template_origin())
        steepness = np.abs(np.vecdot(outward, ds.true_direction.values))
        return float(ds.data[102:].std() / ds.data[:102].std()), steepness.mean()

    (radial, steep), (tangential, flat) = ratio("radial"), ratio("tangential")
    assert radial > 2 * tangential
    assert flat < 0.5 < 0.9 < steep


def test_a_blink_is_positive_over_the_eyes_and_a_glance_has_two_sides():
    clean = eeg(amplitude=60e-9, noise_cov=True)
    blink, glance = (
        (with_artefacts(clean, name, False, [0]).data - clean.data).mean("trial").sel(time=0.3)
        for name in ("blinks", "eye_movements")
    )
    assert blink.idxmax().item() in ("Fp1", "Fp2", "AF7", "AF8")
    assert (np.diff(blink.sel(sensor=["Fp1", "AF3", "Fz", "Cz"])) < 0).all()
    assert glance.sel(sensor="F7") * glance.sel(sensor="F8") < 0


def test_plain_scenarios_take_a_cap():
    source = mn.Source((0.0, 0.01, 0.1), direction=(0, 0, 1))
    ds = mn.simulate(sources=[source], array="eeg32", snr=1)
    assert abs(ds.data.mean("sensor")).max() < 1e-6 * abs(ds.data).max()
    assert ds.data.sel(time=slice(0, None)).var() / ds.data[:, :500].var() == pytest.approx(2, 0.1)
    assert misses_mm(ds, positions(mn.find_sources(ds))) < 2


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"array": "eeg64"}, "EEG caps are"),
        ({"array": "eeg60+ctf275"}, "EEG caps are"),
        ({"array": "eeg60", "artefacts": "moving_magnet"}, "EEG has no"),
        ({"array": "eeg60", "head_shift": (0, 0, 0.01)}, "moves with the head"),
        ({"array": "eeg60", "skull": 40}, "share of the brain"),
        ({"array": "eeg60", "currents": "up"}, "currents"),
        ({"skull": 0.02}, "is for EEG"),
        ({"digitised": False}, "EEG alone"),
    ],
)
def test_parts_that_do_not_fit_are_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        mn.simulate("lifelike", **parts)
