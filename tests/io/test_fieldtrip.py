"""Recordings written as FieldTrip holds them must give what MNE's own objects give."""

import mne
import numpy as np
import pytest
from scipy.io import savemat

import meg_nb as mn
from tests.mne_cases import bem_forward, cell, left_epochs, neuromag, peak_place

METRES = {"m": 1, "cm": 0.01, "mm": 0.001}


def neuromag_grad(info, length="cm", planar="T/cm", mag="T"):
    """One point for a magnetometer, and two 16.8 mm apart for a gradiometer."""
    points, normals, tra = [], [], np.zeros((306, 510))
    kinds = info.get_channel_types()
    for row, channel, kind in zip(tra, info["chs"], kinds, strict=True):
        place, across, _, normal = channel["loc"].reshape(4, 3)
        unit = mag if kind == "mag" else planar
        weight = 1e15 if unit[0] == "f" else 1
        weight *= METRES[unit.split("/")[1]] / 0.0168 if "/" in unit else 1
        for side in [0] if kind == "mag" else [-1, 1]:
            row[len(points)] = weight * (side or 1)
            points.append(place + 0.0003 * normal + 0.0084 * side * across)
            normals.append(normal)
    return {
        "label": cell(info.ch_names),
        "chantype": cell(["megmag" if kind == "mag" else "megplanar" for kind in kinds]),
        "chanunit": cell([mag if kind == "mag" else planar for kind in kinds]),
        "coilpos": mne.transforms.apply_trans(info["dev_head_t"], points) / METRES[length],
        "coilori": mne.transforms.apply_trans(info["dev_head_t"], normals, move=False),
        "tra": tra,
        "unit": length,
        "coordsys": "neuromag",
        "type": "neuromag306",
    }


def write(folder, grad, data=None, **fields):
    data = (
        np.random.default_rng(0).normal(0, 1e-13, (2, len(grad["label"]), 20))
        if data is None
        else data
    )
    times = cell([np.arange(-50, data.shape[2] - 50) / 250] * len(data))
    structure = {"label": grad["label"], "trial": cell(data), "time": times, "grad": grad}
    savemat(folder / "a.mat", {"data": structure | fields})
    return folder / "a.mat"


def assert_near(ours, theirs, share):
    ours, theirs = (np.reshape(values, (len(values), -1)) for values in (ours, theirs))
    assert (np.linalg.norm(ours - theirs, axis=1) < share * np.linalg.norm(theirs, axis=1)).all()


@pytest.fixture(scope="module")
def from_fif():
    epochs = left_epochs(None, n_trials=3)
    return epochs, mn.load(epochs, spacing=0.028)


@pytest.mark.parametrize(
    ("length", "planar", "mag", "data_planar", "data_mag"),
    [
        ("cm", "T/cm", "T", 1, 1),  # as ft_preprocessing leaves them
        ("mm", "T/mm", "T", 1, 1),
        ("m", "T/m", "T", 1, 1),
        ("cm", "T", "T", 1, 1),  # as before 2016
        ("cm", "T/cm", "T", 0.01, 1),
        ("cm", "fT/cm", "fT", 1e13, 1e15),
        ("cm", "fT/cm", "fT", 1, 1),
        ("cm", "T", "T", 0.0168, 1),
    ],
)
def test_every_unit_gives_the_map_of_the_fif(
    from_fif, tmp_path, length, planar, mag, data_planar, data_mag
):
    epochs, expected = from_fif
    data = (
        epochs.get_data() * np.where(expected.sensor_type == "mag", data_mag, data_planar)[:, None]
    )
    ds = mn.load(
        write(tmp_path, neuromag_grad(epochs.info, length, planar, mag), data), spacing=0.028
    )
    np.testing.assert_allclose(ds.data, expected.data, rtol=1e-3)
    assert_near(ds.leadfield.values, expected.leadfield.values, 0.1)
    np.testing.assert_array_equal(peak_place(mn.scan(ds)), peak_place(mn.scan(expected)))


def test_a_grad_that_names_neither_types_nor_units(from_fif, tmp_path):
    epochs, expected = from_fif
    grad = neuromag_grad(epochs.info, planar="T")
    grad |= {"pnt": grad.pop("coilpos"), "ori": grad.pop("coilori")}
    bare = {key: grad[key] for key in ("label", "pnt", "ori", "tra", "coordsys")}
    ds = mn.load(write(tmp_path, bare, epochs.get_data()), spacing=0.028)
    np.testing.assert_array_equal(ds.data, expected.data)
    assert_near(ds.leadfield.values, expected.leadfield.values, 0.1)


@pytest.mark.parametrize(("unit", "scale"), [("T", 1), ("fT", 1e15), ("T/cm", 1 / 5)])
def test_axial_gradiometers_in_every_unit(tmp_path, unit, scale):
    info = mne.channels.read_meg_canonical_info("ctf151")
    info["dev_head_t"] = mne.Transform("meg", "head", mne.transforms.translation(0, 0.016, 0.06))
    data = np.random.default_rng(0).normal(0, 2e-13, (1, 151, 60))
    expected = mn.load(mne.EpochsArray(data, info), spacing=0.04)
    frames = np.array([channel["loc"] for channel in info["chs"]])
    lower, normals = frames[:, :3] + [0, 0.016, 0.06], frames[:, 9:]
    grad = {
        "label": cell(info.ch_names),
        "chantype": cell(["meggrad"] * 151),
        "chanunit": cell([unit] * 151),
        "coilpos": 100 * np.vstack([lower, lower + 0.05 * normals]),
        "coilori": np.vstack([normals, -normals]),
        "tra": scale * np.tile(np.eye(151), 2),
        "coordsys": "neuromag",
    }
    ds = mn.load(write(tmp_path, grad, scale * data), spacing=0.04)
    np.testing.assert_allclose(ds.data, expected.data)
    assert_near(ds.leadfield.values, expected.leadfield.values, 0.1)  # points for discs


def test_a_real_neuromag_file_against_the_same_persons_fif(formats, files):
    ds = mn.load(
        formats / "neuromag_epoched_v7.mat", bem=files["bem"], trans=files["trans"], spacing=0.04
    )
    info = mne.read_evokeds(files["source"], 0).pick(ds.sensor.values.tolist()).info
    bem = mne.make_bem_solution(mne.read_bem_surfaces(files["bem"]))
    assert_near(ds.leadfield.values, bem_forward(info, ds, bem, files["trans"])["sol"]["data"], 0.1)
    noise = mne.read_cov(files["noise_cov"]).pick_channels(info.ch_names, ordered=True)
    ratios = ds.data.std("time").mean("trial") / np.sqrt(np.diag(noise.data))
    assert all(0.3 < ratios[ds.sensor_type == kind].median() < 3 for kind in ("mag", "grad"))


@pytest.fixture(scope="module")
def ctf(formats):
    """A real helmet in CTF's head frame, by MNE's transform to it; and as MNE places it."""
    raw = mne.io.read_raw_ctf(formats / "testdata_ctf_short_discontinuous.ds")
    info = mne.pick_info(raw.info, mne.pick_types(raw.info, meg=True, ref_meg=False))
    to_ctf, frames = (
        np.linalg.inv(info["ctf_head_t"]["trans"]),
        np.array([c["loc"] for c in info["chs"]]),
    )
    places = mne.transforms.apply_trans(info["dev_head_t"], frames[:, :3])
    grad = {
        "label": cell(info.ch_names),
        "coilpos": 100 * mne.transforms.apply_trans(to_ctf, places),
        "coilori": frames[:, 9:] @ (to_ctf @ info["dev_head_t"]["trans"])[:3, :3].T,
        "coordsys": "ctf",
    }
    marks = {point["ident"]: point["r"] for point in info["dig"] if point["kind"] == 1}
    return (
        grad,
        100 * mne.transforms.apply_trans(to_ctf, [marks[2], marks[1], marks[3]]),
        places,
        to_ctf,
    )


@pytest.mark.parametrize("where", ["hdr", "fid"])
def test_the_ctf_frame_is_converted_by_its_landmarks(ctf, tmp_path, where):
    grad, marks, places, _ = ctf
    if where == "hdr":
        path = write(tmp_path, grad, hdr={"orig": {"hc": {"head": marks.T}}})
    else:
        path = write(tmp_path, grad | {"fid": {"pos": marks, "label": cell(["nas", "lpa", "rpa"])}})
    np.testing.assert_allclose(mn.load(path, spacing=0.05).sensor_position, places, atol=1e-6)


def test_without_landmarks_trans_must_be_from_the_ctf_frame(ctf, files, tmp_path):
    grad, _, places, to_ctf = ctf
    path, trans = write(tmp_path, grad), mne.read_trans(files["trans"])
    with pytest.warns(mn.MegWarning, match="5 to 10 mm.*ctf_head"):
        mn.load(path, trans=trans, spacing=0.05)
    direct = mne.Transform("ctf_head", "mri", trans["trans"] @ np.linalg.inv(to_ctf))
    ds = mn.load(path, trans=direct, spacing=0.05)
    in_mri = mne.transforms.apply_trans(
        ds.attrs["head_to_mri"].reshape(4, 4), ds.sensor_position.values
    )
    np.testing.assert_allclose(in_mri, mne.transforms.apply_trans(trans, places), atol=1e-6)


def test_a_missing_coordsys_is_never_taken_in_silence(tmp_path):
    info = neuromag()
    for placed in (True, False):
        grad = neuromag_grad(info)
        del grad["coordsys"]
        if placed:
            with pytest.warns(mn.MegWarning, match="no coordsys"):
                assert "leadfield" in mn.load(write(tmp_path, grad), spacing=0.05)
        else:
            with pytest.raises(ValueError, match="coordsys is 'missing'"):
                mn.scan(mn.load(write(tmp_path, grad)))
        info["dev_head_t"] = mne.Transform("meg", "head")


@pytest.mark.parametrize(
    ("balance", "grade"),
    [
        ({"current": "G3BR"}, 3),
        ({"current": cell(["G3BR", "invcomp"])}, 3),
        ({"current": "invcomp", "previous": cell(["comp", "G2BR", "none"])}, 2),
        ({"current": "none"}, 0),
    ],
)
def test_the_grade_is_found_among_the_montages(ctf, tmp_path, balance, grade):
    path = write(tmp_path, ctf[0] | {"balance": balance, "type": "ctf275"})
    assert mn.load(path, spacing=0.05).attrs["compensation"] == grade


def test_large_codes_stay_apart_and_other_columns_are_kept(ctf, tmp_path):
    path = write(tmp_path, ctf[0], trialinfo=np.array([[16777217.0, 0.4], [16777218, 0.5]]))
    ds = mn.load(path, spacing=0.05)
    assert ds.condition.values.tolist() == ["16777217", "16777218"]
    assert ds.trialinfo_2.values.tolist() == [0.4, 0.5]


def test_parts_that_do_not_fit_together_are_not_read_in_silence(tmp_path):
    grad = neuromag_grad(neuromag(None))
    shortened = grad | {name: grad[name][1:] for name in ("label", "chantype", "chanunit")}
    with pytest.raises(ValueError, match=r"grad\.tra has the size \(306, 510\)"):
        mn.load(write(tmp_path, shortened))
    with pytest.raises(ValueError, match="no coil any weight"):
        mn.load(write(tmp_path, grad | {"tra": 0 * grad["tra"]}))
    with pytest.raises(ValueError, match="complex"):
        mn.load(write(tmp_path, grad, np.ones((2, 306, 20)) * 1e-13j))
    with pytest.warns(mn.MegWarning, match="trialinfo has 4 rows for 2 trials"):
        mn.load(write(tmp_path, grad, trialinfo=np.c_[[1.0, 2, 3, 4]]), spacing=0.04)


@pytest.mark.parametrize("kind", [0, 14, 200])
def test_a_wrong_type_of_element_does_not_crash_python(tmp_path, kind):
    savemat(tmp_path / "a.mat", {"data": {"trial": np.full((2, 2), 7.0)}})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    content[content.index(np.float64(7).tobytes()) - 8] = kind
    (tmp_path / "a.mat").write_bytes(content)
    with pytest.raises(ValueError, match=r"a\.mat is damaged"):
        mn.load(tmp_path / "a.mat")
