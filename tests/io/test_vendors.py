import json

import h5py
import mne
import numpy as np
import pytest
import xarray as xr
from mne.io.constants import FIFF
from scipy.io import savemat

import meg_nb as mn
from meg_nb.head.geometry import CTF_TO_HEAD
from meg_nb.schema import positions
from tests.mne_cases import (
    LEFT,
    assert_same_field,
    bem_forward,
    cell,
    forward_at,
    left_epochs,
    miss_mm,
)

ARTEMIS = "Artemis_Data_2017-04-14-10h-38m-59s_Phantom_1k_HPI_1s.bin"
FILES = {
    "sample_audvis_trunc_raw_sss.fif": 306,
    "test_move_anon_erm_raw.fif": 306,
    "test_ctf_comp_raw.fif": 274,
    "testdata_ctf_short_discontinuous.ds": 273,
    "Example_PQA160C_1001-export_anonymyze.con": 160,
    "epoched_v7.mat": 271,
}


@pytest.mark.parametrize("name", FILES)
def test_real_files_load_count_and_scan(formats, name):
    ds = mn.load(formats / name, spacing=0.02)
    assert ds.sizes["sensor"] == FILES[name]  # so no reference channel is taken for a sensor
    assert 1e-15 < ds.data.std("time").median() < 1e-10
    assert 0 <= mn.count_sources(ds, false_alarm=0.2).n_sources < ds.attrs["rank"]
    if "erm" in name:
        with pytest.raises(ValueError, match="head position"):
            mn.scan(ds)
    else:
        result = mn.scan(ds)
        assert np.isfinite(result.activity).mean() > 0.95
        assert "sss" not in name or mn.scan(ds, clean=False).attrs["rank"] == 69
        assert result.attrs["rank"] == mn.clean(ds).attrs["rank"]


def test_active_shielding_warns(formats):
    with pytest.warns(mn.MegWarning, match="active shielding"):
        mn.load(formats / "test_move_anon_erm_raw.fif")


def test_a_forward_model_of_another_compensation_grade(formats):
    raw = mne.io.read_raw_fif(formats / "test_ctf_comp_raw.fif", preload=True)
    forward = forward_at(raw.copy().apply_gradient_compensation(0).info, LEFT)
    with pytest.raises(ValueError, match="compensation grade 0"):
        mn.load(raw, forward=forward)


def point_sensors():
    """Trials from point magnetometers, with their places and normals in the head frame."""
    epochs = left_epochs()
    places = np.array([channel["loc"] for channel in epochs.info["chs"]])
    return epochs, places[:, :3] + [0, 0, 0.052], places[:, 9:]


def write_mat73(path, name, structure):
    """The parts of MATLAB's HDF5 layout that a FieldTrip structure uses."""

    def write(group, key, value):
        if isinstance(value, dict):
            node, kind = group.create_group(key), "struct"
            for field, item in value.items():
                write(node, field, item)
        elif isinstance(value, str):
            node = group.create_dataset(key, data=np.array([[ord(c)] for c in value], "uint16"))
            kind = "char"
        elif value.dtype == object:
            heap = file.require_group("#refs#")
            links = [[write(heap, str(len(heap)), item).ref] for item in value]
            node, kind = group.create_dataset(key, data=links, dtype=h5py.ref_dtype), "cell"
        else:
            node, kind = group.create_dataset(key, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        write(file, name, structure)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


@pytest.mark.parametrize("version", [7, 7.3])
@pytest.mark.parametrize(("system", "unit", "scale"), [("ctf", "cm", 100), ("neuromag", "mm", 1e3)])
def test_fieldtrip_units_and_frames(tmp_path, version, system, unit, scale):
    epochs, places, normals = point_sensors()
    turn = CTF_TO_HEAD if system == "ctf" else np.eye(3)
    grad = {
        "label": cell(epochs.ch_names[::-1]),
        "coilpos": scale * places @ turn,
        "coilori": normals @ turn,
        "tra": np.eye(102)[::-1],
        "unit": unit,
        "coordsys": system,
    }
    structure = {
        "label": cell(epochs.ch_names),
        "trial": cell(epochs.get_data()),
        "time": cell([epochs.times] * 8),
        "trialinfo": epochs.events[:, 2:].astype(float),
        "grad": grad,
    }
    path = tmp_path / "trials.mat"
    savemat(path, {"data": structure}) if version == 7 else write_mat73(path, "data", structure)
    ds = mn.load(path, spacing=0.014)
    assert ds.condition.values.tolist() == ["1", "2"] * 4
    np.testing.assert_allclose(ds.sensor_position, places, atol=1e-12)
    assert miss_mm(mn.scan(ds)) < 10


@pytest.mark.parametrize("system", ["BTi/4D", "Artemis123"])
def test_data_and_lead_field_equal_mnes(formats, system):
    folder = formats / "4Dsim"
    if system == "BTi/4D":
        path = folder / "c,rfDC"
        raw = mne.io.read_raw_bti(path, folder / "config", folder / "hs_file")
    else:
        path = formats / ARTEMIS
        raw = mne.io.read_raw_artemis123(path)
    ds = mn.load(path, spacing=0.03)
    raw.pick(mne.pick_types(raw.info, meg=True, ref_meg=False))
    np.testing.assert_array_equal(ds.data[:, :, 0], raw.get_data())
    assert_same_field(ds, forward_at(raw.info, positions(ds), ds.attrs["sphere_origin"]))
    assert mn.check(ds).found["System"] == system
    assert np.isfinite(mn.scan(ds).activity).mean() > 0.95
    if system == "BTi/4D":  # a ball about the origin, and a trail of the stylus leaving it
        np.testing.assert_allclose(ds.attrs["sphere_origin"], 0, atol=0.002)


def test_kit_with_reference_channels_and_a_bem(formats, files):
    raw = mne.io.read_raw_kit(formats / "Example_PQA160C_1001-export_anonymyze.con")
    for channel in raw.info["chs"][157:160]:
        channel.update(kind=FIFF.FIFFV_REF_MEG_CH, coil_type=FIFF.FIFFV_COIL_KIT_REF_MAG)
    bem = mne.make_bem_solution(mne.read_bem_surfaces(files["bem"]))
    ds = mn.load(raw, bem=bem, trans=files["trans"], spacing=0.04)
    assert ds.sizes["sensor"] == 157
    assert_same_field(ds, bem_forward(raw.info, ds, bem, files["trans"]))


def write_fil(folder, stem, n_placed=102):
    epochs, places, normals = point_sensors()
    data, names = np.hstack(epochs.get_data()), [f"G2-{i}-Z" for i in range(102)]
    folder.mkdir(parents=True, exist_ok=True)
    (1e15 * data.T).astype(">f4").tofile(folder / f"{stem}_meg.bin")
    (folder / f"{stem}_meg.json").write_text(
        json.dumps({"SamplingFrequency": 250, "PowerLineFrequency": 50})
    )
    rows = [f"{name}\tMEGMAG\tfT\tgood" for name in names]
    (folder / f"{stem}_channels.tsv").write_text("\n".join(["name\ttype\tunits\tstatus", *rows]))
    table = np.column_stack([names, 1000 * places, normals])[:n_placed]
    rows = ["name\tPx\tPy\tPz\tOx\tOy\tOz", *map("\t".join, table)]
    (folder / f"{stem}_positions.tsv").write_text("\n".join(rows))
    return data, places


def test_fil_opm(tmp_path):
    data, _ = write_fil(tmp_path, "run")
    (tmp_path / "._run_meg.bin").write_bytes(bytes(4096))
    ds = mn.load(tmp_path, spacing=0.014)
    np.testing.assert_allclose(ds.data[:, :, 0], data, rtol=1e-6)
    assert miss_mm(mn.scan(ds)) < 10


def test_fil_in_a_bids_tree_with_its_sessions_landmarks_and_events(tmp_path):
    folder, stem = tmp_path / "sub-01" / "ses-1" / "meg", "sub-01_ses-1_task-tones_run-1"
    data, places = write_fil(folder, stem)
    (tmp_path / "dataset_description.json").write_text("{}")
    marks = {"lpa": [-75.0, 5, 0], "nas": [0.0, 105, 0], "rpa": [75.0, 5, 0]}
    (folder / "sub-01_ses-1_coordsystem.json").write_text(
        json.dumps({"HeadCoilCoordinates": marks})
    )
    (folder / f"{stem}_events.tsv").write_text(
        "onset\tduration\ttrial_type\n0.2\tn/a\ta\n0.8\t0\tb\n"
    )
    ds = mn.load(
        folder / f"{stem}_meg.bin", events="annotations", epoch=(-0.2, 0.396), spacing=0.03
    )
    assert ds.condition.values.tolist() == ["a", "b"]
    np.testing.assert_allclose(ds.data[:, :, 1], data[:, 150:300], rtol=1e-6)
    np.testing.assert_allclose(ds.sensor_position, places - [0, 0.005, 0], atol=1e-6)
    assert "landmarks" in ds.attrs["mni_method"]


def test_sensors_without_a_position_do_not_cost_the_map(tmp_path):
    write_fil(tmp_path, "run", n_placed=100)
    excluded = mn.load(tmp_path, exclude=["G2-100-Z", "G2-101-Z"], spacing=0.014)
    with pytest.warns(mn.MegWarning, match="no position.*G2-100-Z"):
        xr.testing.assert_equal(mn.load(tmp_path, spacing=0.014), excluded)
    assert miss_mm(mn.scan(excluded)) < 10


def test_a_registered_reader_gets_every_step(tmp_path, monkeypatch):
    from meg_nb.head.sensors.coils import Sensors
    from meg_nb.io.readers import formats
    from meg_nb.io.recording import Recording

    def read(path):
        sensors = Sensors(np.array(["a", "b", "c"]), np.full(3, "mag"))
        return Recording(np.loadtxt(path)[:, :, None], np.arange(100) / 100, sensors)

    monkeypatch.setattr(formats, "READERS", dict(formats.READERS))
    formats.register_reader("*.abc", read)
    data = np.random.default_rng(0).normal(size=(3, 100))
    np.savetxt(tmp_path / "a.ABC", data)
    ds = mn.load(tmp_path / "a.ABC", events=[[50, 0, 7]], epoch=(-0.1, 0.1), exclude="b")
    np.testing.assert_array_equal(ds.data[:, :, 0], data[::2, 40:61])
    with pytest.raises(ValueError, match=r"known format: \*\.abc, .*FieldTrip"):
        mn.load((tmp_path / "a.ABC").rename(tmp_path / "a.abd"))
