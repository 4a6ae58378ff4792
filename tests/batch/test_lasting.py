"""What a batch redoes, and what it refuses to overwrite."""

import shutil

import pytest

import meg_nb as mn
from meg_nb.batch.folder import fingerprint
from meg_nb.batch.people import find_people
from tests.batch.test_running import QUICK, record


def test_a_damaged_result_is_made_again_under_any_name(small, tmp_path):
    mn.save(small, tmp_path / "a.nc")
    labels = ["Преображенская " * 4 + end for end in "12"] + ["../.\0\udcff"]
    people, out = dict.fromkeys(labels, tmp_path / "a.nc"), tmp_path / "out [1]"
    maps = mn.run_batch(people, None, out, **QUICK)
    assert maps.subject.values.tolist() == [*labels[:2], r"../.\x00\udcff"]
    damaged, *sound = sorted(out.glob("people/*.nc"))
    content, times = damaged.read_bytes(), [file.stat().st_mtime_ns for file in sound]
    damaged.write_bytes(content[:-2048] + bytes(512) + content[-1536:])
    assert damaged.read_bytes() != content
    assert mn.run_batch(people, None, out, **QUICK).equals(maps)
    assert [file.stat().st_mtime_ns for file in sound] == times


def test_no_other_selection_overwrites_a_result(tmp_path):
    (folder := tmp_path / "study" / "sub-01" / "meg").mkdir(parents=True)
    runs = [folder / f"sub-01_task-x_run-{run}_meg.fif" for run in (1, 2, 3)]
    for seed, run in enumerate(runs):
        record(seed).save(run)

    def trials(people, **select):
        mn.run_batch(people, None, tmp_path / "out", select=select, **QUICK)
        return mn.load(tmp_path / "out" / "people" / "sub-01.nc").attrs["batch_trials"]

    assert "x 12" in trials(tmp_path / "study", run=[1, 2])
    namesakes = shutil.copytree(tmp_path / "study", tmp_path / "other", copy_function=shutil.copy)
    for people, select in [
        (tmp_path / "study", {"run": 1}),
        (tmp_path / "study", {}),
        (runs[:1], {}),
        (namesakes, {"run": [1, 2]}),
    ]:
        with pytest.raises(ValueError, match="was made from"):
            trials(people, **select)
    assert "x 12" in trials(runs[:2])


@pytest.mark.parametrize(
    ("recording", "other"),
    [
        ("sub-01/meg/sub-01_task-x_meg.fif", "task-x_events.tsv"),
        ("sub-01/meg/sub-01_task-x_meg.fif", "sub-01/sub-01_channels.tsv"),
        ("sub-01_raw.fif", "sub-01_raw-1.fif"),
        ("run_meg.bin", "run_channels.tsv"),
        ("run/c,rfDC", "run/hs_file"),
        ("run.ds/run.meg4", "run.ds/bad.segments"),
    ],
)
def test_every_file_that_is_read_counts_as_a_change(tmp_path, recording, other):
    (tmp_path / recording).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / recording).touch()
    before = fingerprint([tmp_path / recording], None)
    (tmp_path / "task-y_events.tsv").touch()
    assert fingerprint([tmp_path / recording], None) == before
    (tmp_path / other).touch()
    assert fingerprint([tmp_path / recording], None) != before


def test_later_parts_of_a_file_are_nobody(tmp_path):
    raw = record(0)
    raw.append([record(1), record(2), record(3)])
    assert len(raw.save(tmp_path / "p.fif", split_size="2.2MB")) > 1
    record(1).save(tmp_path / "p-9.fif")
    assert sorted(find_people(tmp_path / "*.fif")) == ["p", "p-9"]
