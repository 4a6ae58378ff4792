import warnings

import numpy as np
import pytest

import meg_nb as mn
from meg_nb.preparation.cleaning import removal
from meg_nb.schema import positions
from meg_nb.simulation.artefacts import with_artefacts
from tests.lifelike import lifelike, misses_mm


def spoiled(names, references=False):
    return with_artefacts(lifelike(), names, references, [1])


def lost(ds, clean, dim):
    return np.setdiff1d(ds[dim], clean[dim]).tolist()


@pytest.mark.parametrize("fault", ["noisy_sensors", "flat_sensors", "bursts", "reversed_sensors"])
def test_lifelike_bad_sensors_are_left_out_and_no_others(fault):
    ds = spoiled(fault)
    assert lost(ds, mn.clean(ds), "sensor") == sorted(ds.sensor.values[ds.true_sensor_fault != ""])


def test_lifelike_artefacts_are_named_and_give_no_source():
    ds = spoiled(["jumps", "blinks", "heartbeats", "stimulator", "locked_mains"], references=True)
    with pytest.warns(mn.MegWarning, match="trials left out"):
        # An artefact would stand out at any rate; noise may at the default of 5%.
        found = mn.find_sources(ds, false_alarm=0.01)
    assert found.sizes["source"] == 2
    assert misses_mm(ds, positions(found)).max() < 15
    for name in ("blinks", "heartbeats", "stimulus artefact", "mains"):
        assert name in found.attrs["artefacts"]
    assert mn.find_sources(ds, clean=False, false_alarm=0.01).sizes["source"] != 2


def test_lifelike_data_lead_field_noise_and_rank_change_together():
    ds = with_artefacts(lifelike(noise_cov=True), ["blinks", "noisy_sensors"], False, [1])
    before, clean = ds.copy(deep=True), mn.clean(ds)
    assert ds.identical(before)
    fields, filters = clean.artefact_field.values, clean.artefact_filter.values
    projector = np.eye(len(fields)) - fields @ filters.T
    kept = ds.sel(sensor=clean.sensor, other_sensor=clean.sensor.values, trial=clean.trial)
    for name in ("data", "leadfield"):
        expected = np.tensordot(projector, kept[name].values, 1)
        np.testing.assert_allclose(clean[name], expected, atol=1e-9 * np.abs(expected).max())
    noise = projector @ kept.noise_cov.values @ projector.T
    np.testing.assert_allclose(clean.noise_cov, noise, atol=1e-9 * noise.max())
    rank = np.linalg.matrix_rank(clean.data.values.reshape(len(fields), -1))
    assert rank == clean.attrs["rank"] == mn.scan(clean).attrs["rank"] < len(fields)
    # A map's filters serve the recording as it was, and as it is cleaned.
    result = mn.scan(ds, trials="average_first", noise="learned")
    np.testing.assert_array_equal(result.activity, mn.scan(clean, "lcmv", noise="learned").activity)
    ours, theirs = (mn.time_courses(one, result).moment for one in (ds, clean))
    np.testing.assert_allclose(ours, theirs, atol=1e-6 * float(abs(theirs).max()))


def test_lifelike_cleaning_ignores_conditions_and_says_when_one_loses_more():
    ds = lifelike().copy(deep=True)
    ds.data.values[np.arange(5) * 9, 70:, np.arange(5)] += 5e-11
    ds = ds.assign_coords(condition=("trial", np.where(ds.trial < 10, "<a>", "b")))
    with pytest.warns(mn.MegWarning, match="Condition '<a>' lost 5 of its 10"):
        assert lost(ds, mn.clean(ds), "trial") == [0, 1, 2, 3, 4]
    mixed = ds.assign_coords(condition=("trial", np.where(ds.trial % 2, "<a>", "b")))
    with warnings.catch_warnings(action="error"):
        assert lost(ds, mn.clean(mixed), "trial") == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="all 5 trials of '<a>'"):
        mn.scan(ds.drop_sel(trial=range(5, 10)), condition="<a>")


def test_lifelike_choices_overrule_the_data():
    ds = spoiled(["blinks", "reversed_sensors", "moving_magnet"])
    usual, name = mn.clean(ds), str(ds.sensor.values[0])
    sensors, trials = lost(ds, usual, "sensor"), lost(ds, usual, "trial")
    own = mn.clean(ds, keep_sensors=sensors, drop_sensors=name, keep_trials=trials, drop_trials=7)
    assert lost(ds, own, "sensor") == [name]
    assert 7 not in own.trial
    assert set(trials) <= set(own.trial.values)
    assert "artefact" not in mn.clean(ds, keep_patterns=usual.artefact_name.values).dims
    off = mn.clean(ds, sensor_threshold=None, trial_threshold=None, patterns=False)
    assert off.equals(ds)
    with pytest.raises(ValueError, match="drop_trials names '99'"):
        mn.clean(ds, drop_trials=[99])
    with pytest.raises(ValueError, match="cleaned already"):
        mn.clean(usual, drop_trials=[7])


def test_lifelike_large_data_are_cleaned_as_they_are_read(monkeypatch, tmp_path):
    ds = spoiled(["blinks", "jumps", "flat_sensors"])
    eager = mn.clean(ds)
    monkeypatch.setattr(removal, "_WORTH_NO_COPY", 0)
    lazy = mn.clean(ds)
    for part in ({"sensor": [5, 2], "trial": 3}, {"time": slice(4, 90, 7), "sensor": 1}):
        np.testing.assert_allclose(lazy.data.isel(part), eager.data.isel(part), atol=1e-24)
    np.testing.assert_allclose(mn.scan(lazy).activity, mn.scan(eager).activity, rtol=1e-4)
    mn.save(lazy, tmp_path / "clean.nc")
    np.testing.assert_allclose(mn.load(tmp_path / "clean.nc").data, eager.data, atol=1e-24)


def test_lifelike_changed_data_are_judged_again():
    ds = lifelike().copy(deep=True)
    assert mn.clean(ds).equals(ds)
    ds.data[3, 70:, 5] += 5e-11
    assert lost(ds, mn.clean(ds), "trial") == [5]


def test_lifelike_a_bad_sensor_leaves_no_trace_through_a_projector():
    ds = lifelike().copy(deep=True)
    ds.data[40] += 1e-11 * np.random.default_rng(0).normal(size=ds.data.shape[1:])
    projector = np.eye(102) - 1 / 102
    ds["data"] = ds.data.copy(data=np.tensordot(projector, ds.data.values, 1))
    ds["coil_mixing"] = ds.coil_mixing.copy(data=projector @ ds.coil_mixing.values)
    clean = mn.clean(ds)
    assert lost(ds, clean, "sensor") == [ds.sensor.values[40]]
    flat = clean.data.values.reshape(101, -1)
    shared = np.corrcoef(flat, ds.data.values[40].ravel())[-1, :-1]
    assert np.abs(shared).max() < 0.1
    assert clean.attrs["rank"] == np.linalg.matrix_rank(flat) == 100


def test_a_spoiled_stretch_of_a_long_record_is_left_out():
    data = np.random.default_rng(0).normal(size=(20, 3000))
    data[:, 1210:1230] += 30 * np.arange(20)[:, None]
    clean = mn.clean(mn.from_arrays(1e-13 * data, np.arange(3000) / 100))
    np.testing.assert_array_equal(
        np.setdiff1d(range(3000), (100 * clean.time).round()), range(1200, 1300)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in mn.scenarios() if name.startswith(("zh", "au"))])
def test_the_papers_scenarios_pass_unchanged(name):
    ds = mn.simulate(name, spacing=0.03, seed=3)
    assert mn.clean(ds).equals(ds)


def test_the_real_raw_file_gives_the_known_places(files):
    ds = mn.datasets.auditory_visual_raw(progress=False)
    text = mn.clean(ds).attrs["cleaning"]
    assert all(word in text for word in ("MEG 2443", "blinks", "heartbeats"))
    for condition, place in (("tone/right", (-60, 5, 58)), ("flash/right", (-20, -58, 65))):
        result, found = (call(ds, condition=condition) for call in (mn.scan, mn.find_sources))
        peak = positions(result)[np.nanargmax(result.activity.values)]
        assert result.attrs["trials"] == "average_first"
        assert np.linalg.norm(1000 * peak - place) < 20
        assert np.linalg.norm(1000 * positions(found) - place, axis=1).min() < 20
        assert found.z.min() > 0.015


def test_lifelike_blinks_that_cleaning_left_are_no_source():
    ds = mn.clean(with_artefacts(lifelike(1), "blinks", False, [1]), patterns=False)
    found = mn.find_sources(ds)
    assert found.sizes["source"] == found.n_sources == 2
    assert misses_mm(ds, positions(found)).max() < 15
    assert "blinks" in found.attrs["note"]
