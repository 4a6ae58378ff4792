"""The defaults on epochs whose head model and noise they are not given."""

import mne
import numpy as np
import pytest
from scipy.signal import welch

import meg_nb as mn
from meg_nb.schema import positions
from meg_nb.simulation.cortex import array_info, cortex_under
from tests.lifelike import PARTS, lifelike, misses_mm, peak_miss_mm
from tests.widgets.test_explorer import words


def as_epochs(ds):
    info = array_info(PARTS["array"], 250.0)
    return mne.EpochsArray(ds.data.values.transpose(2, 0, 1), info, tmin=-0.2, baseline=(None, 0))


def test_the_simulation_is_what_mne_sees_in_it():
    ds = lifelike(sources=1, amplitude=50e-9)
    epochs, truth = as_epochs(ds), ds.true_moment.mean("trial").values[0]
    peak = ds.time.values[np.abs(truth).argmax()]
    sphere = mne.make_sphere_model(ds.attrs["sphere_origin"], head_radius=None)
    noise = mne.compute_covariance(epochs, tmax=0)
    dipole = mne.fit_dipole(epochs.average().crop(peak, peak), noise, sphere)[0]
    assert misses_mm(ds, dipole.pos) < 10
    assert dipole.amplitude[0] == pytest.approx(np.abs(truth).max(), rel=0.4)
    assert 0.07 < peak < 0.21


def test_the_background_has_alpha_over_a_falling_spectrum_within_the_band():
    frequencies, power = welch(lifelike(sources=0).data.values, 250, nperseg=150, axis=1)
    at = dict(zip(frequencies.round().astype(int), power.mean(axis=(0, 2)), strict=True))
    assert at[10] > at[5] / 2 > at[30]
    assert at[80] < 1e-3 * at[30]


def test_the_analysis_gets_another_head_model_than_made_the_data():
    cortex = cortex_under(PARTS["array"])
    chosen = cortex.visible_walls[::200]
    space = mne.setup_volume_source_space(
        pos={"rr": cortex.points[chosen], "nn": cortex.normals[chosen]}
    )
    sphere = mne.make_sphere_model(lifelike().attrs["sphere_origin"], head_radius=None)
    free = mne.make_forward_solution(array_info(PARTS["array"], 250.0), None, space, sphere)
    fields = np.vecdot(free["sol"]["data"].reshape(102, -1, 3), cortex.normals[chosen]).T
    errors = np.linalg.norm(fields - cortex.fields(chosen), axis=1) / np.linalg.norm(fields, axis=1)
    assert 0.03 < np.median(errors) < 0.3


def test_a_file_of_epochs_is_enough(tmp_path):
    truth = lifelike()
    as_epochs(truth).save(tmp_path / "my-epo.fif")
    ds = mn.load(tmp_path / "my-epo.fif", spacing=0.01)
    result, found = mn.scan(ds), mn.find_sources(ds)
    assert (result.attrs["trials"], result.attrs["noise"]) == ("average_first", "learned")
    assert result.attrs["trials_found"] == "a phase-locked response"
    assert misses_mm(truth, positions(result)[[np.nanargmax(result.activity.values)]]).min() < 15
    assert found.n_sources == 2
    assert misses_mm(truth, positions(found)).max() < 10
    again = mn.scan(ds, trials=result.attrs["trials"], noise=result.attrs["noise"])
    np.testing.assert_allclose(again.activity, result.activity)


def test_sources_say_how_sure_they_are():
    ds = lifelike()
    found = mn.find_sources(ds)
    gaps = np.linalg.norm(positions(found)[:, None] - positions(ds, "true_"), axis=2)
    truth = ds.true_moment.mean("trial").values[gaps.argmin(axis=1)]
    np.testing.assert_allclose(found.peak_latency, ds.time[abs(truth).argmax(axis=1)], atol=0.009)
    np.testing.assert_allclose(
        abs(found.peak_moment.values), abs(found.moment.values).max(1), rtol=1e-4
    )
    # A sphere knows neither the radial part of a moment nor the skull's volume currents.
    assert (abs(np.log2(abs(found.peak_moment) / abs(truth).max(axis=1))) < 1).all()
    assert (gaps.min(axis=1) < found.uncertainty).all()
    assert (found.p_value < 0.001).all()
    assert ((found.goodness_of_fit > 0.5) & (found.goodness_of_fit < 1)).all()
    assert {"p_value", "uncertainty", "goodness_of_fit", "peak_latency"} < set(mn.to_table(found))
    dipole = mn.to_dipoles(found)[0]
    assert dipole.gof[0] == pytest.approx(100 * found.goodness_of_fit.values[0])
    assert dipole.conf["depth"][0] == found.uncertainty[0]
    ring = max(mn.plots.slices(found, at=positions(found)[0]).data[-3:], key=lambda t: len(t.x))
    width = np.ptp(np.array(ring.x[:25], dtype=float))
    assert width == pytest.approx(2000 * found.uncertainty.values[0], abs=0.3)


def test_a_weaker_source_is_less_certain():
    strong, weak = (mn.find_sources(lifelike(sources=1, amplitude=a), 1) for a in (50e-9, 8e-9))
    assert weak.uncertainty[0] > 1.2 * strong.uncertainty[0]
    assert weak.goodness_of_fit[0] < strong.goodness_of_fit[0]


@pytest.mark.parametrize("average", [False, True])
def test_the_baselines_own_covariance_makes_no_sources(average):
    counts = []
    for seed in range(3):
        epochs = as_epochs(lifelike(seed, sources=1))
        noise = mne.compute_covariance(epochs, tmax=0)
        ds = mn.load(epochs.average() if average else epochs, noise_cov=noise, spacing=0.02)
        counts.append(mn.count_sources(ds).n_sources)
    assert np.median(counts) == 1


def test_a_wrong_sphere_does_not_split_a_strong_source():
    ds = lifelike(sources=1, amplitude=500e-9)
    moved = ds.assign_attrs(sphere_origin=ds.attrs["sphere_origin"] + [0.006, -0.006, 0.006])
    found = mn.find_sources(mn.regrid(moved, 0.012))
    assert found.n_sources == 1
    assert misses_mm(ds, positions(found)) < 10


def test_a_rising_rhythm_is_found_in_the_single_trials():
    ds = lifelike(sources=1, response="rhythm")
    result, found = mn.scan(ds), mn.find_sources(ds)
    assert (result.attrs["trials"], result.attrs["trials_found"]) == (
        "covariance_first",
        "a rise of power",
    )
    assert peak_miss_mm(result) < 15
    assert found.phase_locked.values.tolist() == [False]
    assert misses_mm(ds, positions(found)) < 10


def test_the_default_contrast_finds_what_one_condition_lacks():
    ds = mn.simulate("lifelike", trials={"a": 40, "b": 40}, gains={"b": 0}, **PARTS)
    assert peak_miss_mm(mn.contrast(ds, "a", "b")) < 15


def test_the_learned_model_whitens_the_average_to_unit_noise():
    result = mn.scan(lifelike(sources=0), "dspm", trials="average_first")
    assert result.attrs["noise"] == "learned"
    assert result.activity.median() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("parts", "settings", "sentence"),
    [
        ({}, {}, None),
        ({"sources": 0}, {}, "Nothing in this window stands out"),
        ({"response": "rhythm", "amplitude": 80e-9, "change": 0.25}, {}, "Power only falls"),
        ({}, {"noise": "diagonal"}, "the sensors share their noise"),
        ({}, {"trials": "covariance_first"}, "set Trials to Automatic"),
        ({"baseline": 0, "trials": 1, "duration": 1}, {}, "no baseline and no noise covariance"),
    ],
)
def test_a_doubtful_map_says_so(parts, settings, sentence):
    text = words(mn.explore(lifelike(**parts), **settings))
    assert ('class="meg-verdict"' in text) == bool(sentence)
    assert not sentence or sentence in text


def test_the_report_and_the_results_say_when_nothing_is_there(tmp_path):
    ds = lifelike(sources=0)
    with pytest.warns(mn.MegWarning, match="probably chance"):
        mn.scan(ds)
    mn.report(ds, tmp_path / "report.html", sources=mn.find_sources(ds, false_alarm=0.01))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    under_the_map = page.split("<h2>Map</h2>")[1].split("<h2>")[0]
    assert '<p class="verdict">Nothing in this window' in under_the_map
    assert "No source stands out" in page
