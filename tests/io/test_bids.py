"""Trees that mne-bids wrote, and then were changed as people change them."""

import shutil

import mne
import mne_bids
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.io.bids.names import located
from meg_nb.io.readers.formats import read_recordings
from meg_nb.support.checks import collecting_warnings
from tests.mne_cases import neuromag

NAME = "sub-01_task-x_meg.fif"
CUT = {"events": "annotations", "spacing": 0.04, "progress": False}


def record(seed=0, seconds=14):
    data = np.random.default_rng(seed).normal(size=(102, 100 * seconds)) * 1e-13
    raw = mne.io.RawArray(data, neuromag("mag", 100.0), first_samp=700)
    raw.info["line_freq"] = 50
    return raw.set_annotations(mne.Annotations(np.arange(1, 13), 0, ["tone", "light"] * 6))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = mne_bids.BIDSPath("01", task="x", datatype="meg", root=tmp_path_factory.mktemp("tree"))
    ids = {"tone": 1, "light": 2}
    return mne_bids.write_raw_bids(record(), path, None, ids, allow_preload=True, format="FIF").root


@pytest.fixture
def root(written, tmp_path):
    return shutil.copytree(written, tmp_path / "study [1]")


@pytest.fixture
def file(root):
    return root / "sub-01" / "meg" / NAME


def table(file, *rows, name="sub-01_task-x_events.tsv"):
    file.with_name(name).write_text("\n".join(row.replace(" ", "\t") for row in rows))


def read(path):
    """The recording, its events, and what was said of it."""
    with collecting_warnings() as said:
        (recording,) = read_recordings(path)
    onsets, labels = recording.timeline.annotations
    return recording, list(zip(onsets.tolist(), labels, strict=True)), " ".join(said)


def test_events_and_channels_agree_with_mne_bids(root, file):
    path = mne_bids.BIDSPath("01", task="x", datatype="meg", root=root)
    mne_bids.mark_channels(path, ch_names=["MEG 0121"], status="bad")
    table(file, "onset duration trial_type", "3.126 n/a b", "n/a 0 a", "1.5 0.2 a", "5 0 n/a")
    theirs = mne_bids.read_raw_bids(path)
    onsets = mne.events_from_annotations(theirs)[0][:, 0] - theirs.first_samp
    recording, events, said = read(file)
    assert events == list(zip(onsets, theirs.annotations.description, strict=True))
    assert list(recording.sensors.names) == theirs.pick("meg", exclude="bads").ch_names
    assert "2 rows" in recording.attrs["left_out"]
    assert not said


@pytest.mark.parametrize(
    ("place", "n_events"),
    [
        ("sub-01/meg/sub-01_task-x_clean_meg.fif", 12),
        ("sub-01/meg/sub-01_task-x_proc-sss_meg.fif", 12),
        (f"derivatives/sub-01/{NAME}", 0),
        (f"derivatives/mine/sub-01/meg/{NAME}", 0),
        (f"sourcedata/{NAME}", 0),
    ],
)
def test_the_named_file_is_read(root, place, n_events):
    copy = record(seed=1).set_annotations(None)
    (root / place).parent.mkdir(parents=True, exist_ok=True)
    copy.save(root / place)
    recording, events, _ = read(root / place)
    np.testing.assert_allclose(recording.data[:, 0:1400][..., 0], copy.get_data(), rtol=1e-6)
    assert len(events) == n_events


def test_a_cropped_copy_keeps_its_own_events(file):
    record().crop(2.5).save(copy := file.with_name("sub-01_task-x_proc-crop_meg.fif"))
    _, events, said = read(copy)
    assert events[0] == (50, "tone")
    assert "record of 13.99 s" in said


def test_the_files_bad_marks_add_to_the_tables(file):
    raw = record()
    raw.annotations.append(7 + 2.5, 1, "BAD_muscle")
    raw.info["bads"] = ["MEG 0111"]
    raw.save(file, overwrite=True)
    table(file, "onset duration trial_type", "1 0 a", "3 0 a", "6 1.5 BAD_jump", "7 0 a", "9 0 a")
    table(file, "name status", "MEG0111 good", "MEG0121 bad", name="sub-01_task-x_channels.tsv")
    ds = mn.load(file, **CUT)
    assert (ds.sizes["sensor"], ds.sizes["trial"]) == (100, 2)


def test_the_nearest_table_that_fits_is_inherited(root, file):
    own = file.with_name("sub-01_task-x_events.tsv")
    header = "onset duration trial_type"
    table(root / "x", header, "1 0 study", name="task-x_events.tsv")
    table(root / "sub-01" / "x", header, "2 0 person", name="sub-01_events.tsv")
    table(file, header, "3 0 other", name="sub-01_task-x_run-2_events.tsv")
    own.unlink()
    assert read(file)[1] == [(200, "person")]
    (root / "sub-01" / "sub-01_events.tsv").unlink()
    assert read(file)[1] == [(100, "study")]
    table(root / "x", header, "4 0 rival", name="sub-01_events.tsv")
    assert "Remove one" in read(file)[2]


def test_a_trial_type_with_several_values_is_one_condition(file):
    rows = [f"{n + 1} 0 {('face', 'house')[n % 2]} {n % 4 + 1}" for n in reversed(range(8))]
    table(file, "onset duration trial_type value", *rows)
    assert [label for _, label in read(file)[1]] == ["face", "house"] * 4
    ds = mn.load(file, event_id={"odd": "face/3", "house": "house"}, **CUT)
    assert ds.condition.values.tolist() == ["house", "odd", "house"] * 2
    table(file, "onset duration trial_type value", "1 0 n/a 11", "2 0 n/a 12")
    assert read(file)[1] == [(100, "11"), (200, "12")]


def test_events_beyond_the_record_are_counted(file):
    table(file, "onset duration trial_type", "1 0 a", "2 0 a", "2000 0 a")
    with pytest.warns(mn.MegWarning, match="1 of the 3 events .* beyond"):
        assert mn.load(file, **CUT).sizes["trial"] == 2


@pytest.mark.parametrize("content", [b"", b"\0\1\2", b'"a"\tb\n"1\n', b"onset,name\n1,a\n"])
def test_no_table_stops_a_load(root, file, content):
    for other in (*root.rglob("*.tsv"), *root.rglob("*.json")):
        other.write_bytes(content)
    _, events, said = read(file)
    assert len(events) == 12
    assert "events.tsv are not used" in said
    assert "channels.tsv are not used" in said


def test_each_part_of_a_split_file_has_its_events(root, file):
    file.unlink()
    parts = record(seconds=60).save(file, split_size="2.5MB", split_naming="bids")
    table(file, "onset duration trial_type", "1 0 early", "55 0 late")
    assert located(mne_bids.BIDSPath("01", task="x", root=root)) == parts[0]
    assert read(parts[0])[1] == [(100, "early"), (5500, "late")]
    start = mne.io.read_raw_fif(parts[1]).first_samp - 700
    assert read(parts[1])[1][1] == (5500 - start, "late")


def test_a_bids_path_may_leave_things_unsaid(root, file):
    file.with_name(f"{NAME}.lock").touch()
    assert mn.load(mne_bids.BIDSPath("01", task="x", root=root), **CUT).sizes["trial"] == 12
    with pytest.raises(FileNotFoundError, match="task-y"):
        mn.load(mne_bids.BIDSPath("01", task="y", root=root))
    file.with_name("sub-01_task-y_meg.fif").touch()
    with pytest.raises(ValueError, match="Say which"):
        mn.load(mne_bids.BIDSPath("01", root=root))


def test_4d_and_ctf_folders_are_read_as_outside_a_tree(formats, tmp_path):
    (folder := tmp_path / "sub-01" / "meg").mkdir(parents=True)
    for source, name, bad, own in [
        ("4Dsim", "sub-01_task-a_meg", "A2", "MEG 002"),
        ("4Dsim", "sub-01_task-b_meg.pdf", "MEG002", "MEG 002"),
        ("testdata_ctf_short_discontinuous.ds", "sub-01_task-c_meg.ds", "MLC12", "MLC12"),
    ]:
        shutil.copytree(formats / source, folder / name, copy_function=shutil.copyfile)
        table(folder / name, "name status", f"{bad} bad", name=f"{name[:13]}_channels.tsv")
        inside, outside = read(folder / name)[0].sensors, read(formats / source)[0].sensors
        kept = ~np.strings.startswith(outside.names, own)
        assert (~kept).sum() == 1
        np.testing.assert_array_equal(inside.positions, outside.positions[kept])
