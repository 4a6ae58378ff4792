import json

import h5py
import mne
import numpy as np
import pytest
from scipy.io import savemat

import meg_nb as mn
from meg_nb.head.geometry import CTF_TO_HEAD
from tests.mne_cases import LEFT, forward_at, left_epochs, miss_mm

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
        assert "sss" not in name or result.attrs["rank"] == 69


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


def cell(items):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array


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


def test_fil_opm(tmp_path):
    epochs, places, normals = point_sensors()
    data, names = np.hstack(epochs.get_data()), [f"G2-{i}-Z" for i in range(102)]
    (1e15 * data.T).astype(">f4").tofile(tmp_path / "run_meg.bin")
    (tmp_path / "run_meg.json").write_text(
        json.dumps({"SamplingFrequency": 250, "PowerLineFrequency": 50})
    )
    rows = [f"{name}\tMEGMAG\tfT\tgood" for name in names]
    (tmp_path / "run_channels.tsv").write_text("\n".join(["name\ttype\tunits\tstatus", *rows]))
    table = np.column_stack([names, 1000 * places, normals])
    rows = ["name\tPx\tPy\tPz\tOx\tOy\tOz", *map("\t".join, table)]
    (tmp_path / "run_positions.tsv").write_text("\n".join(rows))
    ds = mn.load(tmp_path, spacing=0.014)
    np.testing.assert_allclose(ds.data[:, :, 0], data, rtol=1e-6)
    assert miss_mm(mn.scan(ds)) < 10
