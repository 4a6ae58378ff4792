import shutil

import mne
import numpy as np
import pytest

import meg_nb as mn
from tests.mne_cases import LEFT, coarse_grid, forward_at, left_epochs, left_raw, miss_mm, neuromag

COARSE = {"spacing": 0.014}


@pytest.fixture(scope="module")
def forward():
    return forward_at(neuromag("mag"), coarse_grid())


@pytest.fixture
def epochs():
    return left_epochs()


@pytest.mark.parametrize("name", ["a-epo.fif", "a-epo.fif.gz"])
def test_files_are_known_by_their_content(epochs, tmp_path, name):
    epochs.save(tmp_path / name, fmt="double")
    renamed = (tmp_path / name).rename(tmp_path / "Größe 1.dat")
    ds = mn.load(renamed, **COARSE)
    np.testing.assert_array_equal(ds.data.values.transpose(2, 0, 1), epochs.get_data())
    assert ds.condition.values.tolist() == ["odd", "even"] * 4
    assert miss_mm(mn.scan(ds)) < 10


def test_split_files_are_read_whole(tmp_path):
    raw = mne.concatenate_raws([left_raw() for _ in range(4)])
    raw.set_annotations(None).save(tmp_path / "long_raw.fif", split_size="2MB")
    assert len(list(tmp_path.iterdir())) > 1
    ds = mn.load(tmp_path / "long_raw.fif", **COARSE)
    np.testing.assert_allclose(ds.data.values[:, :, 0], raw.get_data("meg"), rtol=1e-6)


def test_several_files_become_sessions_or_conditions(epochs, tmp_path):
    other = left_epochs(seed=1).reorder_channels(epochs.ch_names[::-1])
    other.save(tmp_path / "b-epo.fif", fmt="double")
    ds = mn.load([epochs, tmp_path / "b-epo.fif"], **COARSE)
    assert ds.session.values.tolist() == [1] * 8 + [2] * 8
    np.testing.assert_array_equal(ds.data[:, :, 8], other.get_data()[0, ::-1])
    named = mn.load({"rest": epochs.average(), "task": other.average()}, **COARSE)
    assert named.condition.values.tolist() == ["rest", "task"]
    assert named.n_averaged.values.tolist() == [8, 8]
    with pytest.raises(ValueError, match="equal trials"):
        mn.load([epochs, other.crop(0)], **COARSE)


def test_bad_channels_orders_and_spellings_are_aligned(epochs, forward):
    names, noise = epochs.ch_names, mne.compute_covariance(epochs, tmax=0)
    expected = mn.load(epochs, forward=forward, noise_cov=noise, exclude=names[:3])
    noise = mne.pick_channels_cov(noise, names[::-1], ordered=True)
    noise["bads"], noise["names"] = [names[1]], [name + "-2908" for name in noise["names"]]
    fewer = mne.pick_channels_forward(forward, exclude=[names[2]], ordered=False)
    epochs.info["bads"] = [names[0]]
    epochs.rename_channels(lambda name: name.replace(" ", "") if " " in name else f"MEG {name[3:]}")
    with pytest.warns(mn.MegWarning, match="lacks or marks as bad"):
        ds = mn.load(epochs, forward=fewer, noise_cov=noise)
    for name in ("data", "leadfield", "noise_cov"):
        np.testing.assert_array_equal(ds[name], expected[name])


def test_projectors_reach_data_lead_field_and_covariance(epochs, forward):
    noise = mne.compute_covariance(epochs, tmax=0)
    epochs.add_proj(mne.compute_proj_epochs(epochs.copy().crop(None, 0), n_mag=2))
    before = epochs.get_data().copy()
    ds = mn.load(epochs, forward=forward, noise_cov=noise)
    np.testing.assert_array_equal(epochs.get_data(), before)
    np.testing.assert_allclose(ds.data[:, :, 0], epochs.apply_proj().get_data()[0], atol=1e-19)
    removed = epochs.info["projs"][0]["data"]["data"][0]
    for name in ("leadfield", "noise_cov"):
        values = ds[name].values
        assert np.abs(np.tensordot(removed, values, 1)).max() < 1e-6 * np.abs(values).max()
    assert mn.scan(ds).attrs["rank"] == 100


def test_a_forward_model_in_mri_coordinates(epochs, tmp_path):
    to_mri = mne.transforms.rotation(0.3, 0.2, 1.0) @ mne.transforms.translation(0, 0.02, -0.04)
    forward = forward_at(epochs.info, coarse_grid(), head_to_mri=to_mri)
    expected, turned = mn.load(epochs, forward=forward), forward.copy()
    turned["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_MRI
    turned["source_rr"] = mne.transforms.apply_trans(to_mri, forward["source_rr"])
    gains = forward["sol"]["data"].reshape(102, -1, 3) @ to_mri[:3, :3].T
    turned["sol"]["data"] = turned["_orig_sol"] = gains.reshape(102, -1)
    ds = mn.load(epochs, forward=turned)
    np.testing.assert_allclose(ds.leadfield, expected.leadfield, atol=1e-10)
    assert miss_mm(mn.scan(ds)) < 0.1


@pytest.mark.parametrize("change", [{"surf_ori": True}, {"force_fixed": True}])
def test_surface_oriented_and_fixed_forward_models(epochs, forward, change):
    ds = mn.load(epochs, forward=mne.convert_forward_solution(forward, **change))
    result = mn.scan(ds, "sam")
    assert miss_mm(result) < 0.1
    direction = result.direction[int(result.activity.argmax("voxel"))]
    np.testing.assert_allclose(direction, [1] if "force_fixed" in change else [0, 1, 0], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [False, True])
def test_a_cortical_source_space(epochs, tmp_path, fixed):
    from nilearn.datasets import load_fsaverage

    surfaces = tmp_path / "fsaverage" / "surf"
    surfaces.mkdir(parents=True)
    for name, kind in (("white", "white_matter"), ("sphere", "sphere")):
        for side, mesh in load_fsaverage()[kind].parts.items():
            mne.write_surface(surfaces / f"{side[0]}h.{name}", mesh.coordinates, mesh.faces)
    space = mne.setup_source_space("fsaverage", "oct4", subjects_dir=tmp_path, add_dist=False)
    sphere = mne.make_sphere_model((0, 0, 0.04), head_radius=None)
    forward = mne.make_forward_solution(epochs.info, "fsaverage", space, sphere, eeg=False)
    ds = mn.load(epochs, forward=mne.convert_forward_solution(forward, force_fixed=fixed))
    result = mn.scan(ds)
    assert miss_mm(result) < 20
    estimate = mn.to_source_estimate(result)
    assert estimate.lh_data.max() == result.activity.max()
    vertex = 1000 * space[0]["rr"][estimate.get_peak()[0]]
    np.testing.assert_allclose(mn.peaks(result).iloc[0, 5:8].astype(float), vertex, atol=3)
    for view in ("slices", "mosaic", "3d"):
        assert mn.explore(ds, view=view)._panels["brain"].problem is None


def test_several_axes_at_one_place(epochs):
    axes = []
    for turn in range(3):
        info = neuromag("mag")
        for channel in info["chs"]:
            channel["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
            channel["loc"][3:] = np.roll(channel["loc"][3:].reshape(3, 3), turn, axis=0).ravel()
        mne.rename_channels(info, lambda name, turn=turn: f"{name}-{'XYZ'[turn]}")
        field = forward_at(info, LEFT)["sol"]["data"][:, 1]
        wave = 3e-8 * np.outer(field, np.sin(75 * epochs.times) * (epochs.times >= 0))
        noise = 3e-14 * np.random.default_rng(turn).normal(size=wave.shape)
        axes.append(mne.EvokedArray(wave + noise, info, epochs.times[0]))
    ds = mn.load(axes[0].add_channels(axes[1:]), **COARSE)
    assert ds.sizes["sensor"] == 306
    assert miss_mm(mn.scan(ds)) < 10
    assert "Size of the field" in mn.plots.field_map(ds).to_json()


def test_flat_channels_are_named(epochs):
    epochs.apply_function(lambda values: 0 * values, picks=[5])
    with pytest.warns(mn.MegWarning, match=f"Flat.*{epochs.ch_names[5]}"):
        assert mn.load(epochs, **COARSE).sizes["sensor"] == 101


@pytest.mark.parametrize("kind", ["trigger", "annotations", "array", "eve", "tsv"])
def test_every_source_of_events_cuts_the_same_trials(epochs, tmp_path, kind):
    raw = left_raw()
    events, codes = mne.find_events(raw), {"odd": 1, "even": 2}
    onsets = (events[:, 0] - raw.first_samp) / 250
    raw.set_annotations(mne.Annotations(onsets, 0, events[:, 2].astype(str)))
    mne.write_events(tmp_path / "a-eve.fif", events)
    rows = [f"{onset}\t0\t{code}" for onset, code in zip(onsets, events[:, 2], strict=True)]
    (tmp_path / "a.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
    given = {"array": events, "eve": tmp_path / "a-eve.fif", "tsv": tmp_path / "a.tsv"}
    ds = mn.load(raw, events=given.get(kind, kind), event_id=codes, epoch=(-0.2, 0.396), **COARSE)
    np.testing.assert_array_equal(ds.data.values.transpose(2, 0, 1), epochs.get_data())
    assert ds.condition.values.tolist() == ["odd", "even"] * 4


def test_spans_marked_bad_stay_out():
    raw = left_raw()
    raw[:102, 320:340] = 1.0
    raw.set_annotations(mne.Annotations([1.28], [0.08], ["BAD_jump"]))
    with pytest.warns(mn.MegWarning, match="1 of 8 trials"):
        trials = mn.load(raw, events="trigger", epoch=(-0.2, 0.39), band=(1, 40), **COARSE)
    whole = mn.load(raw, band=(1, 40), **COARSE)
    assert whole.sizes["time"] == raw.n_times - 20
    assert max(abs(trials.data).max(), abs(whole.data).max()) < 1e-10


def test_trials_are_filtered_as_the_whole_record_is():
    raw, band = left_raw(), (8, 30)
    trials = mn.load(raw, events="trigger", epoch=(-0.2, 0.396), band=band, **COARSE)
    whole = mn.band_filter(mn.load(raw, **COARSE), *band)
    np.testing.assert_allclose(trials.data[:, :, 4], whole.data[:, 600:750, 0], atol=1e-15)


def test_epoching_reads_only_what_it_needs(tmp_path, monkeypatch):
    left_raw().save(tmp_path / "a_raw.fif")
    sizes, read = [], mne.io.BaseRaw.get_data
    monkeypatch.setattr(
        mne.io.BaseRaw, "get_data", lambda *a, **k: sizes.append((d := read(*a, **k)).size) or d
    )
    mn.load(tmp_path / "a_raw.fif", events="trigger", epoch=(-0.1, 0.1), **COARSE)
    assert max(sizes) == 102 * 51


def test_an_empty_room_record_as_noise_cov(epochs):
    values = 1e-13 * np.random.default_rng(0).normal(size=(102, 4000))
    ds = mn.load(epochs, noise_cov=mne.io.RawArray(values, epochs.info), **COARSE)
    np.testing.assert_allclose(ds.noise_cov, np.cov(values, bias=True), atol=1e-35)


def test_bids(tmp_path):
    import mne_bids

    left_raw().set_meas_date(1e9).save(tmp_path / "a_raw.fif")
    raw = mne.io.read_raw_fif(tmp_path / "a_raw.fif")
    raw.info["line_freq"] = 50
    path = mne_bids.BIDSPath("01", task="tones", root=tmp_path / "bids", datatype="meg")
    path = mne_bids.write_raw_bids(raw, path, mne.find_events(raw), {"low": 1, "high": 2})
    mne_bids.mark_channels(path, ch_names=raw.ch_names[:1], status="bad")
    for source in (path, path.fpath):
        ds = mn.load(source, events="annotations", epoch=(-0.2, 0.39), **COARSE)
        assert ds.sizes["sensor"] == 101
        assert ds.condition.values.tolist() == ["low", "high"] * 4


def test_what_a_recording_lacks_is_said_when_needed(epochs):
    epochs.info["dev_head_t"] = None
    ds = mn.load(epochs)
    assert mn.count_sources(ds, false_alarm=0.01).n_sources == 1
    with pytest.raises(ValueError, match="no head position"):
        mn.scan(ds)
    with pytest.raises(ValueError, match="no trigger channel"):
        mn.load(left_raw().pick("meg"), events="trigger")


def test_inputs_that_do_not_fit(epochs, forward):
    other = forward_at(neuromag("grad"), LEFT)
    for options, message in [
        ({"forward": other}, "for other sensors"),
        ({"spacing": 7}, "metres"),
        ({"exclude": ["MEG 9999"]}, "MEG 9999"),
        ({"events": "trigger"}, "cut into trials already"),
    ]:
        with pytest.raises(ValueError, match=message):
            mn.load(epochs, **options)
    with pytest.raises(ValueError, match="in seconds"):
        mn.load(left_raw(), events="trigger", epoch=(-200, 500))


def test_damaged_files_are_named(epochs, forward, tmp_path):
    epochs.save(tmp_path / "whole-epo.fif")
    epochs.save(tmp_path / "whole-epo.fif.gz")
    mne.write_forward_solution(tmp_path / "a-fwd.fif", forward)
    mn.save(mn.load(epochs, forward=forward), tmp_path / "whole.nc")
    for name in ("whole-epo.fif", "whole-epo.fif.gz", "whole.nc"):
        content = (tmp_path / name).read_bytes()
        (tmp_path / name).write_bytes(content[: len(content) // 2])
    (tmp_path / "empty.fif").touch()
    (tmp_path / "letter.fif").write_text("Dear colleague")
    shutil.copy(tmp_path / "letter.fif", tmp_path / "letter.con")
    shutil.copy(tmp_path / "letter.fif", tmp_path / "letter.pdf")
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=path.name):
            mn.load(path)
    with pytest.raises(FileNotFoundError, match="absent"):
        mn.load(tmp_path / "absent.fif")
