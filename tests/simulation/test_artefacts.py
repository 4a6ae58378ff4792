import numpy as np
import pytest
import xarray as xr
from scipy import signal

import meg_nb as mn
from meg_nb.head.geometry import transform
from meg_nb.head.sensors.coils import Coils
from meg_nb.schema import positions
from meg_nb.simulation.artefacts import ARTEFACTS, with_artefacts
from meg_nb.simulation.surroundings import Helmet, Record, magnet_fields
from tests.lifelike import PARTS, lifelike, misses_mm


def added(name, seed=0, **parts):
    clean = lifelike(**parts)
    ds = with_artefacts(clean, name, True, [seed])
    return ds, ds.data - clean.data


def test_a_magnet_has_the_textbook_field_and_a_small_loop_is_one():
    up = np.array([[0.0, 0, 1]])
    coils = Coils.at_points(np.array([[0, 0, 0.5], [0.5, 0, 0]]), np.repeat(up, 2, axis=0))
    assert magnet_fields(coils, 0 * up, up)[0] / 1e-7 == pytest.approx([16, -8])
    helmet, centre = Helmet.of(lifelike()), np.array([0.2, 0.1, -0.3])
    angles = np.linspace(0, 2 * np.pi, 100, endpoint=False)
    ring = centre + 0.005 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    magnet = helmet.magnets(centre[None], np.pi * 0.005**2 * up)
    np.testing.assert_allclose(helmet.wire(ring), magnet, atol=0.002 * abs(magnet).max())


def test_a_step_is_filtered_as_scipy_filters_it():
    times = np.arange(-200, 400) / 1000
    record = Record(times, 3, (1, 40), np.random.default_rng(0))
    step = expected = 1.0 * (record.clock >= record.onsets[1] + 0.1)
    for edge, kind in ((1, "high"), (40, "low")):
        expected = signal.sosfiltfilt(signal.butter(4, edge, kind, fs=1000, output="sos"), expected)
    cuts = np.round(1000 * (times[:, None] + record.onsets)).astype(int)
    np.testing.assert_allclose(record.cut(step[None])[0], expected[cuts], atol=0.005)


@pytest.mark.parametrize("name", ARTEFACTS)
def test_each_artefact_is_where_the_truth_says_and_varies_with_the_seed(name):
    ds, extra = added(name)
    assert ds.simulated_artefacts == name
    assert 3e-14 < abs(extra).max() < 3e-10
    touched, faulty = (extra != 0).any(["time", "trial"]), ds.true_sensor_fault == name
    assert (touched == faulty).all() if faulty.any() else touched.all()
    if (struck := ds.true_trial_artefacts == name).any():
        sizes = extra.std("time").max("sensor")
        assert sizes[struck].mean() > 2 * sizes[~struck].mean()
    maps = [part.std(["time", "trial"]) for part in (extra, added(name, seed=1)[1])]
    assert xr.corr(*maps) < 0.999


def test_artefacts_leave_the_brain_and_one_another_alone():
    clean, both = lifelike(), lifelike(artefacts=("stimulator", "blinks"))
    assert both.simulated_artefacts == "blinks, stimulator"
    assert "reference" not in both
    np.testing.assert_array_equal(both.true_moment, clean.true_moment)
    parts = added("blinks")[1] + added("stimulator")[1]
    np.testing.assert_allclose(both.data - parts, clean.data, atol=1e-24)
    np.testing.assert_array_equal(lifelike(references=True).data, clean.data)


def test_flat_and_reversed_sensors_are_so_for_every_field():
    ds, plain = added(["flat_sensors", "reversed_sensors", "blinks"])[0], added("blinks")[0]
    turned, flat = (ds.true_sensor_fault == f"{kind}_sensors" for kind in ("reversed", "flat"))
    np.testing.assert_array_equal(ds.data[turned], -plain.data[turned])
    assert ds.data[flat].std() < 0.01 * plain.data.std()


@pytest.mark.parametrize(
    ("name", "channel"), [("blinks", "VEOG"), ("eye_movements", "HEOG"), ("heartbeats", "ECG")]
)
def test_the_references_follow_the_fields(name, channel):
    ds, extra = added(name)
    assert ds.reference.dims == ("reference_channel", "time", "trial")
    assert ds.reference_type.values.tolist() == ["eog", "eog", "ecg"]
    volts = ds.reference.sel(reference_channel=channel)
    assert 1e-4 < abs(volts).max() < 3e-3
    assert abs(xr.corr(extra, volts, ["time", "trial"])).max() > 0.9
    if channel != "ECG":
        assert ds.sensor_position[extra.std(["time", "trial"]).argmax("sensor"), 1] > 0.05


def test_only_locked_mains_survives_averaging_and_the_filter_weakens_both():
    for name, (least, most) in {"mains": (0, 0.35), "locked_mains": (0.95, 1)}.items():
        wide = added(name, band=(1, None))[1]
        assert least < wide.mean("trial").std() / wide.std() < most
        assert 0.02 < added(name)[1].std() / wide.std() < 0.2


def test_all_of_them_in_a_persons_averages_can_be_saved(tmp_path):
    parts = PARTS | {"artefacts": "all", "references": True, "trials": {"a": 2, "b": 1}}
    ds, means = (mn.simulate("lifelike", person=1, average=mean, **parts) for mean in (False, True))
    for name in ("data", "reference"):
        np.testing.assert_allclose(means[name][:, :, 0], ds[name][:, :, :2].mean("trial"))
    mn.save(ds, tmp_path / "spoiled.nc")
    again = mn.load(tmp_path / "spoiled.nc")
    assert again.simulated_artefacts.split(", ") == list(ARTEFACTS)
    assert again.true_sensor_fault.values.tolist() == ds.true_sensor_fault.values.tolist()
    reused = mn.simulate(sources=[], array=ds)
    assert not {"reference_type", "true_sensor_fault", "simulated_artefacts"} & {
        *reused.variables,
        *reused.attrs,
    }


def test_an_unknown_artefact_is_refused_with_the_choices():
    with pytest.raises(ValueError, match=r"'blink'.*blinks"):
        mn.simulate("lifelike", artefacts=["jumps", "blink"])


@pytest.mark.parametrize(
    "mni", [(0.022, 0.038, -0.018), (-0.038, 0.012, -0.036), (0.03, -0.068, -0.036)]
)
def test_a_source_may_be_orbitofrontal_temporopolar_or_cerebellar(mni):
    ds = lifelike(sources=(mni,), amplitude=1e-7, trials=30)
    place = transform(ds.head_to_mni.reshape(4, 4), positions(ds, "true_"))
    assert np.linalg.norm(place - mni) < 0.008
    assert misses_mm(ds, positions(mn.find_sources(ds)))[0] < 20
