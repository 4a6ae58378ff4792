"""A header is held to the data, to its own landmarks, and to the noise covariance."""

import mne
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import meg_nb as mn
from meg_nb.schema import positions
from meg_nb.support.checks import collecting_warnings
from tests.lifelike import lifelike
from tests.mne_cases import LEFT, coarse_grid, forward_at, left_epochs

LANDMARKS = np.array([[-0.075, 0, 0], [0, 0.1, 0], [0.075, 0, 0]])


def loaded(source, **options):
    with collecting_warnings() as heard:
        ds = mn.load(source, spacing=0.02, progress=False, **options)
    return ds, " ".join(heard)


def moved(move, landmarks=LANDMARKS):
    """With head and sensors carried together into another frame."""
    epochs = left_epochs()
    left, nasion, right = mne.transforms.apply_trans(move, landmarks)
    montage = mne.channels.make_dig_montage(lpa=left, nasion=nasion, rpa=right, coord_frame="head")
    with epochs.info._unlock():
        epochs.info["dig"] = montage.dig
    epochs.info["dev_head_t"]["trans"][:] = move @ epochs.info["dev_head_t"]["trans"]
    return epochs


@pytest.mark.parametrize("seed", range(3))
def test_a_rigid_move_of_head_and_sensors_does_not_matter(seed):
    rng, move = np.random.default_rng(seed), np.eye(4)
    move[:3] = np.c_[Rotation.from_rotvec(rng.normal(size=3)).as_matrix(), rng.normal(0, 0.03, 3)]
    still, said = loaded(moved(np.eye(4)))
    assert not said
    ds, said = loaded(moved(move))
    assert "frame" in said and "converted" in mn.check(ds).found["Assumed"]
    np.testing.assert_allclose(positions(ds), positions(still))
    np.testing.assert_allclose(mn.scan(ds).activity, mn.scan(still).activity, rtol=1e-3)


def test_a_frame_that_a_forward_solution_may_share_is_kept_and_named():
    move = np.eye(4)
    move[:2, :2] = [[0, 1], [-1, 0]]
    epochs = moved(move)
    ds, said = loaded(epochs, forward=forward_at(epochs.info, coarse_grid()))
    assert "It is kept" in said and "forward solution has the head" not in said
    np.testing.assert_allclose(positions(ds), coarse_grid(), atol=1e-6)


def test_exchanged_ears_do_not_turn_the_head_over():
    ds, said = loaded(moved(np.eye(4), LANDMARKS[::-1]))
    assert "exchanged" in said and ds.sensor_position[:, 2].median() > 0


def test_bti_in_its_native_frame_has_the_usual_geometry(formats):
    files = [formats / "4Dsim" / name for name in ("c,rfDC", "config", "hs_file")]
    usual, native = (loaded(mne.io.read_raw_bti(*files, convert=c))[0] for c in (True, False))
    np.testing.assert_allclose(native.sensor_position, usual.sensor_position, atol=0.001)


@pytest.mark.parametrize("fault", ["none", "shuffled", "off by one", "a fifth", "units"])
def test_sensors_in_another_order_than_the_lead_fields_are_named(fault):
    ds, order = lifelike(1, spacing=0.02, sources=1), np.arange(102)
    shuffled = np.random.default_rng(0).permutation(102)
    if fault == "a fifth":
        order[shuffled[:20]] = np.roll(shuffled[:20], 1)
    order = {"shuffled": shuffled, "off by one": np.roll(order, 1)}.get(fault, order)
    data = ds.data.values[order] * (1e15 if fault == "units" else 1)
    with collecting_warnings() as heard:
        made = mn.from_arrays(data, ds.time, leadfield=ds.leadfield, positions=positions(ds))
    is_wrong = fault not in ("none", "units")
    assert any("geometry" in text for text in heard) == is_wrong
    assert mn.check(made).found.str.contains("geometry").any() == is_wrong


def test_exchanged_gradiometers_of_a_real_recording_are_named(files, formats):
    raw = mne.io.read_raw(formats.parent / "auditory_visual/test_raw.fif").pick("grad").crop(0, 5)
    assert not loaded(raw)[1]
    assert "geometry" in loaded(mne.io.RawArray(raw.get_data()[np.arange(204) ^ 1], raw.info))[1]


@pytest.mark.parametrize("shares_it", [True, False])
def test_a_short_average_takes_its_rank_from_a_covariance_that_spans_it(shares_it):
    epochs = left_epochs(n_trials=40).crop(-0.08, 0.12)
    axes = np.linalg.svd(forward_at(epochs.info, coarse_grid())["sol"]["data"])[0][:, :80]
    reduced = mne.EpochsArray(axes @ axes.T @ epochs.get_data(), epochs.info, tmin=epochs.tmin)
    samples = np.hstack(reduced.get_data(tmax=0))
    noise = mne.Covariance(np.cov(samples), epochs.ch_names, [], [], samples.shape[1])
    ds, _ = loaded((reduced if shares_it else epochs).average(), noise_cov=noise)
    assert ds.attrs["rank"] == (80 if shares_it else 102)
    if shares_it:
        found = mn.find_sources(ds)
        assert found.attrs["rank"] == 80 and "projected" not in found.attrs["cleaning"]
        np.testing.assert_allclose(positions(found), [LEFT], atol=0.005)
