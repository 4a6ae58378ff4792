"""Names, places, the reference, and the files."""

import json
import struct
from pathlib import Path

import h5py
import mne
import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.head.geometry import CTF_TO_HEAD
from meg_nb.head.sensors.electrode_names import channel_kind
from tests.eeg.conftest import NAMES, PLACES, named

QUICK = {"spacing": 0.02, "progress": False}


def test_names_as_people_write_them(epochs):
    spelled = ["FP1", "Fp2.", "EEG AF3-REF", "af4", "EEG F7", "F3..", "Fz-Avg", "T3", "T6", "Fc5."]
    meant = ["Fp1", "Fp2", "AF3", "AF4", "F7", "F3", "Fz", "T7", "P8", "FC5"]
    ds = mn.load(named(spelled, epochs), **QUICK)
    assert ds.sensor.values.tolist() == spelled
    np.testing.assert_allclose(ds.sensor_position, PLACES[[NAMES.index(name) for name in meant]])
    with pytest.warns(mn.MegWarning, match="only 10 electrodes"):
        assert "standard names" in mn.check(ds).found["Electrodes"]


def test_no_standard_electrode_is_taken_for_something_else():
    from meg_nb.head.sensors.montages import standard_montage

    names = [*standard_montage().names, "E1", "EEG 001", "A12", "12"]
    assert {channel_kind(name) for name in names} == {"eeg"}


def test_eyes_heart_and_triggers_that_are_called_eeg(epochs):
    raw = named([*NAMES[:8], "EEG VEOG", "LOC", "EKG", "EMG1", "Trigger"], epochs)
    raw.apply_function(lambda line: 5.0 * (np.arange(len(line)) % 100 == 50), picks=["Trigger"])
    ds = mn.load(raw, events="trigger", epoch=(-0.1, 0.2), **QUICK)
    assert ds.sensor.values.tolist() == NAMES[:8] and ds.condition.values.tolist() == ["5"] * 6
    kinds = dict(zip(ds.reference_channel.values, ds.reference_type.values, strict=True))
    assert kinds == {"EEG VEOG": "eog", "LOC": "eog", "EKG": "ecg"}
    first = ds.reference.sel(reference_channel="LOC")[:, 0]
    expected = raw.get_data("LOC")[0] - raw.get_data(NAMES[:8]).mean(axis=0)
    np.testing.assert_allclose(first, expected[40:71])


def test_bipolar_channels_are_refused_by_name(epochs):
    with pytest.raises(ValueError, match=r"'Fp1-F7', 'F7-T7'.* bipolar"):
        mn.load(named(["Fp1-F7", "F7-T7", "T7-P7", "P7-O1"], epochs))
    with pytest.warns(mn.MegWarning, match="Bipolar channels are left out: 'C3-C4'"):
        ds = mn.load(named([f"{name}-A1" for name in NAMES[:6]] + ["C3-C4"], epochs), **QUICK)
    assert ds.sizes["sensor"] == 6


def test_numbered_channels_need_a_montage(epochs):
    raw = named([f"{row}{number}" for row in "AB" for number in range(1, 17)], epochs)
    ds = mn.load(raw)
    assert "leadfield" not in ds and mn.count_sources(ds, method="mdl").n_sources > 0
    with pytest.raises(ValueError, match="montage="):
        mn.scan(ds)
    assert mn.load(raw, montage="biosemi32", **QUICK).sensor[0] == "Fp1"
    with pytest.raises(ValueError, match="64 places"):
        mn.load(raw, montage="biosemi64")
    with pytest.raises(ValueError, match="Unknown montage 'bio'"):
        mn.load(raw, montage="bio")


@pytest.mark.parametrize("change", [1000 * np.eye(3), CTF_TO_HEAD], ids=["mm", "nose along x"])
def test_places_in_another_unit_or_frame(epochs, change):
    places = dict(zip(NAMES, PLACES @ change, strict=True))
    montage = mne.channels.make_dig_montage(places, coord_frame="head")
    ds = mn.load(epochs, montage=montage, **QUICK)
    np.testing.assert_allclose(ds.sensor_position, PLACES, atol=1e-6)
    assert "places" in ds.attrs["assumed"]


def test_mirrored_places_are_doubted(epochs):
    places = dict(zip(NAMES, PLACES * [-1, 1, 1], strict=True))
    with pytest.warns(mn.MegWarning, match="mirror image"):
        mn.load(epochs, montage=mne.channels.make_dig_montage(places, coord_frame="head"), **QUICK)


@pytest.mark.parametrize("reference", [["Cz"], ["M1"], ["Fp2"], ["M1", "M2"], "average"], ids=str)
def test_the_reference_changes_nothing(epochs, reference):
    plain = mn.load(epochs, **QUICK)
    ds = mn.load(epochs.copy().set_eeg_reference(reference), **QUICK)
    assert ds.attrs["rank"] == len(NAMES) - 1
    np.testing.assert_allclose(ds.data, plain.data, atol=1e-15)
    np.testing.assert_array_equal(ds.leadfield, plain.leadfield)
    assert np.abs(ds.leadfield.sum("sensor")).max() < 1e-9 * np.abs(ds.leadfield).max()


def test_a_dead_electrode_is_not_the_reference(epochs):
    dead = epochs.copy().set_eeg_reference(["Cz"]).drop_channels("Cz")
    with pytest.warns(mn.MegWarning, match="Flat sensors are left out: 'O1'"):
        ds = mn.load(dead.apply_function(lambda line: line / 500, picks=["O1"]), **QUICK)
    assert ds.attrs["rank"] == len(NAMES) - 3


def test_bids_gives_places_and_bad_channels(epochs, tmp_path):
    folder, names = tmp_path / "sub-01" / "eeg", [f"E{number}" for number in range(1, 35)]
    folder.mkdir(parents=True)
    named(names, epochs).save(path := folder / "sub-01_task-a_eeg.fif")
    rows = (f"{n}\t{y}\t{-x}\t{z}\n" for n, (x, y, z) in zip(names, 1000 * PLACES, strict=True))
    (folder / "sub-01_space-CTF_electrodes.tsv").write_text("name\tx\ty\tz\n" + "".join(rows))
    system = {"EEGCoordinateSystem": "CTF", "EEGCoordinateUnits": "mm"}
    (folder / "sub-01_space-CTF_coordsystem.json").write_text(json.dumps(system))
    (folder / "sub-01_task-a_channels.tsv").write_text("name\tstatus\nE1\tbad\n")
    np.testing.assert_allclose(mn.load(path, **QUICK).sensor_position, PLACES[1:], atol=1e-6)


def test_an_egi_file_with_its_events(epochs, tmp_path):
    volts, pulses = np.hstack(epochs.get_data()[:10, :32]), np.arange(600) % 200 == 100
    header = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 1, 1, 1, 0, 100, 32, 1, 0, 0, 600, 1)
    samples = np.vstack([1e6 * volts, pulses]).T.astype(">f4")
    (tmp_path / "a.raw").write_bytes(header + b"tone" + samples.tobytes())
    ds = mn.load(tmp_path / "a.raw", events="annotations", montage="GSN-HydroCel-32", **QUICK)
    assert ds.condition.values.tolist() == ["tone"] * 3
    np.testing.assert_allclose(ds.data[..., 0], (volts - volts.mean(axis=0))[:, 80:151], atol=1e-11)


def test_only_eeg_takes_format_2(epochs, small, tmp_path):
    ds = mn.load(epochs, **QUICK)
    for dataset, version in ((ds, 2), (small, 1)):
        mn.save(dataset, tmp_path / "a.nc")
        xr.testing.assert_identical(mn.load(tmp_path / "a.nc"), dataset)
        with h5py.File(tmp_path / "a.nc") as file:
            assert file.attrs["meg_nb_format"] == version


def test_format_2_still_opens():
    ds = mn.load(Path(__file__).parents[1] / "io" / "format_2.nc")
    found = mn.find_sources(ds, 1)
    assert found.attrs["positions"] == "off the grid"
    place = [found.x.item(), found.y.item(), found.z.item()]
    np.testing.assert_allclose(place, ds.attrs["source_at"], atol=0.002)


@pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
@pytest.mark.parametrize(
    ("name", "shape", "has_places"),
    [
        ("test_NO.vhdr", (63, 2238, 1), False),
        ("test_NO.eeg", (63, 2238, 1), False),
        ("test_bdf_stim_channel.bdf", (3, 5000, 1), True),
        ("test_reduced.edf", (136, 3072, 1), False),
        ("test_epochs_onefile.set", (2, 8, 4), True),
    ],
)
def test_real_files(recorded, name, shape, has_places):
    ds = mn.load(recorded / name, **QUICK)
    assert ds.data.shape == shape and ("leadfield" in ds) == has_places
    assert not any("SI units" in text for text in mn.check(ds).found.filter(like="Warning"))


def test_the_reference_changes_no_real_result(recorded):
    raw = mne.io.read_raw(recorded / "test_raw.set", preload=True).crop(0, 100)
    cuts = {"events": "annotations", "event_id": "square", "band": (1, 40)}
    one, other = (
        mn.clean(mn.load(record, montage=recorded / "test_chans.locs", **cuts, **QUICK))
        for record in (raw, raw.copy().set_eeg_reference(["EEG 013"]))
    )
    for name in ("data", "reference"):
        np.testing.assert_allclose(one[name], other[name], atol=1e-9)


def test_a_locs_file_names_numbered_channels(recorded):
    cuts = {"events": "annotations", "event_id": "square", "epoch": (0, 0.5)}
    ds = mn.load(recorded / "test_raw.set", montage=recorded / "test_chans.locs", **cuts, **QUICK)
    assert ds.data.shape == (30, 65, 80) and list(ds.reference_channel) == ["EOG1", "EOG2"]
    raw = mne.io.read_raw(recorded / "test_raw.set")
    start = mne.events_from_annotations(raw, {"square": 1})[0][0, 0]
    fz, oz = raw.get_data([3, 30], start, start + 65)
    np.testing.assert_allclose(ds.data.sel(sensor=["Oz", "Fz"]).diff("sensor")[0, :, 0], fz - oz)


@pytest.mark.parametrize("has_eog", [True, False])
def test_real_blinks_cost_no_electrode(recorded, has_eog):
    cuts = {"events": "annotations", "event_id": "square", "epoch": (-0.5, 1.5), "band": (1, 40)}
    ds = mn.load(recorded / "test_raw.set", montage=recorded / "test_chans.locs", **cuts, **QUICK)
    clean = mn.clean(ds if has_eog else ds.drop_dims("reference_channel"))
    assert "blinks" in clean.attrs["artefacts"]
    before, after = (np.ptp(one.data.sel(sensor="FPz").values, axis=0) for one in (ds, clean))
    assert after.max() < 1e-4 and before.max() > 2.5e-4
