import os
import shutil
import subprocess
import sys
import time
from functools import partial

import mne
import mne_bids
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from distributed import Client, get_task_stream

import meg_nb as mn
from meg_nb.batch.workers import DIED, outcomes
from meg_nb.cli import main
from meg_nb.settings.state import State
from tests.mne_cases import LEFT, forward_at, neuromag, noise_levels

QUICK = {"spacing": 0.025, "workers": 1, "progress": False}
SETTINGS = {"index": "sam", "condition": "tone", "active": (0.0, 0.6), "excluded": ["MEG 0111"]}
# Its reader never returns for the third person, so the run is certain to be killed halfway.
STALLING = """
import sys, time, mne, meg_nb as mn
from meg_nb.cli import main

def read(path):
    time.sleep(600 * (path.name >= "c"))
    return mne.io.read_raw_fif(path)

mn.register("format", "*_raw.fif", read)
main(sys.argv[1:])
"""


def record(seed):
    info, onsets = neuromag("mag", 100.0), np.arange(1, 13)
    data = np.random.default_rng(seed).normal(size=(102, 1400)) * noise_levels(info)[:, None]
    wave = 5e-8 * np.sin(np.arange(1400) * 0.7) * (np.arange(1400) % 100 < 40)
    data += np.outer(forward_at(info, LEFT)["sol"]["data"][:, 1], wave)
    raw = mne.io.RawArray(data, info)
    raw.info["line_freq"] = 50
    return raw.set_annotations(mne.Annotations(onsets, 0, ["tone", "light"] * 6))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("people")
    for seed, name in enumerate("abc"):
        record(seed).save(folder / f"{name}_raw.fif")
    return folder


@pytest.fixture
def study(originals, tmp_path):
    return sorted(shutil.copytree(originals, tmp_path / "data").iterdir())


def stamps(folder):
    return {file.stem: file.stat().st_mtime_ns for file in folder.glob("people/[!.]*.nc")}


@pytest.mark.slow
def test_the_command_gives_a_bids_tree_the_explorers_maps(study, tmp_path, capsys):
    root, out, paths = tmp_path / "bids", tmp_path / "out", []
    for person, run, file in zip("112", "121", study, strict=True):
        raw = mne.io.read_raw_fif(file)
        raw.info["bads"] = ["MEG 0111"] * (person == "2")
        where = mne_bids.BIDSPath(person, task="tones", run=run, root=root)
        paths.append(mne_bids.write_raw_bids(raw, where, verbose="error").fpath)
    (root / "sub-3/meg").mkdir(parents=True)
    (root / "sub-3/meg/sub-3_task-tones_meg.fif").write_bytes(paths[0].read_bytes()[:5000])
    State(**SETTINGS).save_settings(tmp_path / "mine.json")
    command = f"run {root} --settings {tmp_path}/mine.json --out {out} --spacing 0.025 --workers 1"
    assert main(command.split()) == 1
    assert "2 of 3 maps" in capsys.readouterr().out

    ds = mn.load(paths[:2], events="annotations", epoch=(-0.2, 0.6), spacing=0.025)
    expected = mn.scan(ds.drop_sel(sensor="MEG 0111"), "sam", condition="tone", active=(0, 0.6))
    np.testing.assert_allclose(mn.load(out / "people/sub-1.nc").activity, expected.activity)
    maps, report = mn.load(out / "maps.nc"), pd.read_csv(out / "report.csv", index_col=0)
    np.testing.assert_allclose(maps.activity[0], mn.to_template(expected, 0.025).activity)
    assert list(maps.subject) == ["sub-1", "sub-2"]
    assert "cut short" in maps.attrs["failed"]["sub-3"]
    assert list(report.status) == ["done", "done", "failed"]
    assert report.trials["sub-1"] == "'tone' x 12, 'light' x 12, cut at annotations"

    before = stamps(out)
    with next(root.glob("sub-2/meg/*events.tsv")).open("a") as events:
        events.write("12.5\t0\ttone\t2\t1250\n")
    main(command.split())
    assert [stamps(out)[name] == stamp for name, stamp in sorted(before.items())] == [True, False]


@pytest.mark.slow
def test_a_killed_run_leaves_no_worker_and_is_resumed(study, tmp_path):
    out = tmp_path / "out"
    command = ["run", *map(str, study), "--out", str(out), "--spacing", "0.025", "--workers"]
    with subprocess.Popen([sys.executable, "-c", STALLING, *command, "2"]) as process:
        try:
            deadline = time.time() + 120
            while len(stamps(out)) < 2 and process.poll() is None and time.time() < deadline:
                time.sleep(0.05)
            workers = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
    for _ in range(100):
        if not (left := [one for one in workers if is_alive(one)]):
            break
        time.sleep(0.1)
    for one in left:
        one.kill()
    assert len(workers) >= 2
    assert not left
    before = stamps(out)
    assert sorted(before) == ["a", "b"]
    assert main([*command, "1"]) == 0
    assert before.items() < stamps(out).items()
    whole = mn.run_batch(study, folder=tmp_path / "other", **QUICK)
    xr.testing.assert_allclose(mn.load(out / "maps.nc"), whole)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_own_task():
    tasks = {"a": partial(abs, -1), "b": partial(os._exit, 1), "c": partial(abs, -3)}
    assert dict(outcomes(tasks, 2)) == {"a": 1, "b": DIED, "c": 3}


def test_an_open_client_does_the_work(study, tmp_path):
    people = {"../a": study[0], "=b": study[1:], "lost": tmp_path / "none.fif"}
    settings = {"first": "tone", "second": "light"}
    with (
        Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None),
        get_task_stream() as stream,
        pytest.warns(mn.MegWarning, match="1 of 3 people failed.*does not exist"),
    ):
        maps = mn.run_batch(people, settings, tmp_path / "out", contrast=True, **QUICK)
    assert len(stream.data) == 3
    assert len(stamps(tmp_path / "out")) == 2
    own = mn.contrast(mn.load(study[0], events="annotations", spacing=0.025), "tone", "light")
    np.testing.assert_allclose(maps.activity[0], mn.to_template(own, 0.025).activity, atol=1e-9)


@pytest.mark.slow
def test_no_result_is_overwritten_by_another_analysis(small, tmp_path):
    for name in ("faces", "houses"):
        mn.save(small, tmp_path / f"{name}.nc")
    run = partial(mn.run_batch, folder=tmp_path / "out", **QUICK)
    faces = {"anna": tmp_path / "faces.nc"}
    with pytest.raises(ValueError, match=r"Nobody could be analysed.*anna: .*'c'"):
        run(faces, {"condition": "c"})
    maps, before = run(faces), stamps(tmp_path / "out")
    with pytest.raises(ValueError, match='index was the default and is now "sam"'):
        run(faces, {"index": "sam"})
    with pytest.raises(ValueError, match=r"made from 'faces\.nc'"):
        run({"anna": tmp_path / "houses.nc"})
    assert not run(faces, {"view": "mosaic"}, smooth=0.03).activity.equals(maps.activity)
    assert stamps(tmp_path / "out") == before
    (tmp_path / "out/people/anna.nc").write_bytes(b"damaged")
    assert run(faces).identical(maps)


def test_each_person_has_their_own_files(study, tmp_path):
    for name, count in (("a", 2), ("b", 3)):
        forward = forward_at(neuromag("mag"), LEFT + 0.01 * np.arange(count)[:, None])
        mne.write_forward_solution(tmp_path / f"{name}-fwd.fif", forward)
    mn.run_batch(study[:2], None, tmp_path, forward=tmp_path / "{subject}-fwd.fif", **QUICK)
    assert [mn.load(tmp_path / f"people/{n}.nc").sizes["voxel"] for n in "ab"] == [2, 3]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"index": "sam"}, TypeError, "go in settings"),
        ({"settings": {"indx": "sam"}}, TypeError, "Unknown setting"),
        ({"events": np.zeros((2, 3), int)}, TypeError, "give its file"),
        ({"spacing": 5}, ValueError, "metres"),
    ],
)
def test_what_would_fail_for_everyone_is_refused_at_once(tmp_path, options, error, message):
    with pytest.raises(error, match=message):
        mn.run_batch(["a.fif"], folder=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
