"""MEG with EEG, on the sample recording's magnetometers and electrodes."""

import mne
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.schema import positions

PLACE, MOMENT = np.array([-0.045, 0.005, 0.08]), 4e-8


@pytest.fixture(scope="module")
def average(files):
    evoked = mne.read_evokeds(files["source"], 0, proj=False).del_proj()
    return evoked.pick(["mag", "eeg"]).decimate(3)


@pytest.fixture(scope="module")
def both(average, coarse_template):
    return mn.load(average, sensors="both", spacing=0.015, progress=False)


def recording(both, direction, gain=1.0, deeper=0.0):
    """A wrong skull scales the EEG, and moves its source."""
    is_eeg, rng = (both.sensor_type == "eeg").values, np.random.default_rng(0)
    outward = PLACE - both.attrs["sphere_origin"]
    outward /= np.linalg.norm(outward)
    along = outward if direction == "radial" else np.cross(outward, [0, 1, 0])
    here, moved = along @ OffGridFields(both).fields(PLACE - np.outer([0, deeper], outward))
    field = np.where(is_eeg, gain * moved, here) * MOMENT / np.linalg.norm(along)
    noise = rng.normal(size=both.data.shape[:2]) * np.where(is_eeg, 2e-7, 2e-14)[:, None]
    noise[is_eeg] -= noise[is_eeg].mean(axis=0)
    data = np.outer(field, np.exp(-(((both.time.values - 0.15) / 0.04) ** 2))) + noise
    return both.assign(data=both.data.copy(data=data[:, :, None])), ~is_eeg


def test_meg_stays_the_default_and_says_that_eeg_is_there(average, both, capsys):
    meg = mn.load(average, spacing=0.015)
    assert "EEG channels" in capsys.readouterr().out and "EEG" in meg.attrs["left_out"]
    part = both.sel(sensor=meg.sensor)
    for name in ("data", "leadfield"):
        np.testing.assert_allclose(part[name], meg[name], atol=1e-9 * np.abs(meg[name]).max())
    assert both.attrs["rank"] == meg.attrs["rank"] + (both.sensor_type == "eeg").sum() - 1


@pytest.mark.parametrize(("gain", "deeper"), [(0.45, 0.008), (1.8, -0.005)])
def test_a_wrong_skull_does_not_outvote_the_meg(both, gain, deeper):
    ds, is_meg = recording(both, "tangential", gain, deeper)
    alone, joint = (mn.find_sources(one, clean=False) for one in (ds.isel(sensor=is_meg), ds))
    assert joint.n_sources == 1
    misses = [np.linalg.norm(positions(one) - PLACE) for one in (alone, joint)]
    assert misses[1] < misses[0] + 0.001
    assert abs(joint.peak_moment.item()) == pytest.approx(MOMENT, rel=0.2)


def test_the_joint_fit_sees_a_radial_current(both):
    ds, is_meg = recording(both, "radial")
    assert mn.find_sources(ds.isel(sensor=is_meg), clean=False).n_sources == 0
    found = mn.find_sources(ds, clean=False)
    assert found.n_sources == 1 and np.linalg.norm(positions(found) - PLACE) < 0.004
    added = mn.fit_sources(ds, add_time=0.15, clean=False)
    assert np.linalg.norm(positions(added) - PLACE) < 0.004


def test_finding_nothing_in_both_advises_the_meg_alone(both):
    ds, is_meg = recording(both, "radial", gain=0)
    note = mn.find_sources(ds, false_alarm=0.001, clean=False).attrs["note"]
    assert "try the MEG alone" in note
    alone = mn.find_sources(ds.isel(sensor=is_meg), false_alarm=0.001, clean=False)
    assert "try the MEG alone" not in alone.attrs["note"]
