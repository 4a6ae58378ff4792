"""Work comes back from its file, or the file is refused."""

import asyncio
import json
import random
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.schema import positions
from meg_nb.settings.state import State
from meg_nb.settings.work import recent
from meg_nb.settings.work.saving import SavedWork, Work, Writer
from meg_nb.support.file_errors import FileError
from meg_nb.support.origin import origin_of
from meg_nb.widgets.reopening import Reopening
from tests.widgets.test_explorer import control, words
from tests.widgets.test_workbench import assert_the_code_gives_the_sources, press

FORMAT_1 = Path(__file__).with_name("format_1.megwork")
TINY = {"array": "radial32", "spacing": 0.03, "rate": 100, "trials": 4, "duration": 0.3}


def worked_on(ds):
    explorer = mn.explore(ds, index="sam", active=(0.02, None), permutations=20, time=0.1)
    explorer.tab = "sources"
    press(explorer, "Remove all", "Add at time cursor", "Refit", "Undo")
    assert explorer.difference.attrs["permutations"]
    explorer.settings = {"view": "glass", "crosshair": (0.0, 0.03, 0.06), "threshold": 0.3}
    return explorer


def written(writer, folder):
    writer.write(folder / "a.megwork", Work(State().settings, "brain", (), [], {}))
    return SavedWork(folder / "a.megwork")


@pytest.fixture(scope="module")
def tiny():
    return mn.simulate("demo", **TINY)


@pytest.fixture(scope="module")
def study(tiny, tmp_path_factory):
    """A folder with a recording in data/, and work on it in work/; and that work's explorer."""
    folder = tmp_path_factory.mktemp("study")
    for name in ("data", "work"):
        (folder / name).mkdir()
    mn.save(tiny, folder / "data" / "one.nc")
    explorer = worked_on(mn.load(folder / "data" / "one.nc"))
    assert explorer.save_work(folder / "work" / "v1.2") == folder / "work" / "v1.2.megwork"
    return folder, explorer


@pytest.fixture
def work(study, tmp_path):
    """A colleague's copy."""
    return shutil.copytree(study[0], tmp_path / "theirs") / "work" / "v1.2.megwork"


def test_all_comes_back_in_another_folder(study, work, tiny, monkeypatch):
    first = study[1]
    monkeypatch.setattr("meg_nb.settings.recipe.difference_test", None)  # it is not made again
    second = mn.explore(work)
    assert (second.settings, second.tab) == (first.settings, "sources")
    for name in ("result", "sources", "difference"):
        xr.testing.assert_identical(getattr(second, name), getattr(first, name))
    press(second, "Redo")
    assert "refit=True" in second.code
    assert f"ds = mn.load({str(work.parents[1] / 'data' / 'one.nc')!r})" in second.code
    assert_the_code_gives_the_sources(second, None)
    press(second, "Undo", "Undo")
    assert second.sources.sizes["source"] == 0
    assert list(work.parent.iterdir()) == [work]
    assert str(study[0]) not in zipfile.ZipFile(work).read("work.json").decode()
    assert mn.explore(work.with_suffix(""), index="tab").index == "tab"


def test_the_first_format_opens():
    """It is `worked_on` the recording that the first release saved."""
    explorer = mn.explore(FORMAT_1)
    assert (explorer.index, explorer.active, explorer.view) == ("sam", (0.02, None), "glass")
    assert explorer.sources.origin.values.tolist() == ["time"]
    assert "difference = mn.difference(" in explorer.code
    press(explorer, "Redo")
    assert "refit=True" in explorer.code


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds.isel(trial=slice(1, None)),
        lambda ds: ds.assign_attrs(rank=20),
        lambda ds: ds.assign_coords(condition=ds.condition[::-1].variable),
        lambda ds: np.put(ds.data.values, 5, 0) or ds,
    ],
)
def test_a_changed_dataset_is_saved_beside_the_work(tiny, tmp_path, change):
    assert origin_of(tiny.copy(deep=True)).arguments == {"scenario": "demo", **TINY}
    ds = change(tiny.copy(deep=True))
    xr.testing.assert_identical(written(Writer(ds), tmp_path).open()[0], ds)
    assert (tmp_path / "a.recording.nc").exists()


def test_data_that_no_call_makes_again_have_no_origin():
    assert origin_of(mn.simulate("demo", seed=None, **TINY)) is None


def test_a_file_that_changed_after_loading_is_not_named(tiny, tmp_path):
    mn.save(tiny, tmp_path / "one.nc")
    writer = Writer(mn.load(tmp_path / "one.nc"))
    mn.save(tiny.isel(trial=[0, 1]), tmp_path / "one.nc")
    xr.testing.assert_identical(written(writer, tmp_path).open()[0], tiny)


def test_a_raw_file_is_cut_again_with_its_companions(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("trigger").mkdir()
    shutil.copy(files["trans"], "trans.fif")
    options = {"events": "trigger", "event_id": {"tone": [1, 2]}, "epoch": (-0.1, 0.2)}
    raw = mn.datasets.auditory_visual_raw_file()
    ds = mn.load(raw, trans="trans.fif", spacing=0.03, progress=False, **options)
    saved = written(Writer(ds), tmp_path)
    assert [one.name for one in saved.files] == ["test_raw.fif", "trans.fif"]
    xr.testing.assert_identical(saved.open()[0], ds)
    assert saved.path.stat().st_size < 5000


def reopening(work):
    opened = []
    box = Reopening(work, lambda *all_three: opened.extend(all_three))
    box.start()
    return box, opened


def test_a_file_that_has_moved_is_asked_for(work):
    elsewhere = (work.parents[1] / "data").rename(work.parents[1] / "elsewhere")
    with pytest.raises(FileError, match=r"one\.nc is no longer at \.\./data/one\.nc"):
        mn.explore(work)
    box, opened = reopening(work)
    for typed, said in (("", "nothing at"), (work.parent, "no one.nc in"), (elsewhere, "")):
        assert not opened
        control(box, "Where is one.nc?").value = str(typed)
        press(box, "Look there")
        assert said in box.error.value
    assert opened[0].sources.sizes["source"] == 1
    (elsewhere / "one.nc").rename(work.with_name("one.nc"))
    assert mn.explore(work).sources.sizes["source"] == 1


def test_results_of_a_changed_file_are_not_shown_as_its_own(study, work, tiny):
    mn.save(tiny.assign(data=-tiny.data), work.parents[1] / "data" / "one.nc")
    with pytest.raises(FileError, match=r"one\.nc has changed"):
        mn.explore(work)
    box, opened = reopening(work)
    press(box, "Use it as it is")
    explorer, _, notes = opened
    assert "Carry over" in notes[0]
    assert explorer.sources is None
    assert "mn.difference" not in explorer.code
    explorer = mn.explore(explorer.save_work(work))
    press(explorer, "Carry over")
    np.testing.assert_array_equal(positions(explorer.sources), positions(study[1].sources))
    assert explorer.sources.moment.shape == study[1].sources.moment.shape


@pytest.mark.parametrize("name", ["", " ", ".", ".megwork", "folder/"])
def test_work_needs_a_name(study, name):
    with pytest.raises(ValueError, match="Give the work a name"):
        study[1].save_work(name)


def test_a_failed_save_leaves_the_earlier_file(study, work, monkeypatch):
    def fail(*_):
        raise OSError("The disk is full.")

    before = work.read_bytes()
    monkeypatch.setattr(zipfile.ZipFile, "writestr", fail)
    with pytest.raises(OSError, match="full"):
        study[1].save_work(work)
    assert (work.read_bytes(), list(work.parent.iterdir())) == (before, [work])


def rewritten(work, change):
    with zipfile.ZipFile(work) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(content := json.loads(members["work.json"]))
    with zipfile.ZipFile(other := work.with_name("other.megwork"), "w") as archive:
        for name, member in (members | {"work.json": json.dumps(content)}).items():
            archive.writestr(name, member)
    return other


def places_in(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places_in(value[key])


def test_damaged_bytes_are_refused_or_harmless(work):
    rng, whole, right = random.Random(0), work.read_bytes(), repr(SavedWork(work)._content)
    for number in range(100):
        damaged = bytearray(whole[: rng.randrange(len(whole))] if number % 4 == 0 else whole)
        damaged[rng.randrange(len(damaged))] ^= 1 << rng.randrange(8)
        work.write_bytes(damaged)
        try:
            assert repr(SavedWork(work)._content) == right
        except FileError as error:
            assert work.name in str(error)


@pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
def test_wrong_content_is_refused_or_harmless(work, tiny, monkeypatch):
    monkeypatch.setattr("meg_nb.io.loading.open_saved", lambda *_: tiny)
    rng, refused = random.Random(0), 0
    wrong = [None, -1, 1e300, "x", "<b>", [], {}, [[1]], True, {"$array": ["a", "|O", [1]]}]

    def damage(content):
        holder, key = rng.choice(list(places_in(content)))
        holder[key] = rng.choice(wrong)
        if rng.random() < 0.3:
            del holder[key]

    for _ in range(30):
        try:
            SavedWork(rewritten(work, damage)).open()
        except FileError:
            refused += 1
    assert refused > 5


@pytest.mark.parametrize(
    "change",
    [
        lambda all_: all_["recording"].update(function="save"),
        lambda all_: all_["recording"]["arguments"].update({"x=print(1), y": 1}),
        lambda all_: all_["sources"][0]["done"][1]["calls"][1]["step"].update(refit="print(1)"),
        lambda all_: all_["tests"][0]["result"]["attrs"].update(kind="print(1); x"),
        lambda all_: all_["tests"][0]["result"]["data"].pop("peak_x"),
        lambda all_: all_["sources"][0]["done"][1]["sources"]["data"].pop("moment"),
        lambda all_: all_.update(meg_nb_work=2),
    ],
)
def test_a_file_cannot_choose_what_runs(work, change):
    with pytest.raises(FileError, match=r"other\.megwork is (damaged|from a newer)"):
        mn.explore(rewritten(work, change))


def test_settings_that_are_unknown_here_are_named(work):
    other = rewritten(work, lambda content: content["settings"].update(index="mine"))
    with pytest.warns(mn.MegWarning, match="index = 'mine'"):
        assert mn.explore(other).view == "glass"


def test_the_buttons_replace_only_their_own_files(tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    explorer = mn.explore(tiny)
    press(explorer, "Save…", "Save work", "Save settings")
    explorer.index = "tab"
    press(explorer, "Save work", "Save settings")
    assert mn.explore("analysis").index == "tab"
    assert recent.recent_work()[0].path == tmp_path / "analysis.megwork"
    control(explorer, "File name").value = " "
    press(explorer, "Save settings")
    assert "Type a name" in words(explorer)
    assert "Wrote" not in words(explorer)
    other = mn.explore(tiny)
    press(other, "Save…", "Save work")
    assert mn.explore("analysis").index == "tab"
    press(other, "Replace it")
    assert mn.explore("analysis").index == "lcmv"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["analysis.json", "analysis.megwork"]


def test_a_session_saves_by_itself_and_two_pages_keep_their_own_work(study, tmp_path, monkeypatch):
    monkeypatch.setenv("MEG_NB_CACHE", str(tmp_path))
    monkeypatch.setattr("meg_nb.widgets.autosave._PAUSE", 0)
    recording = study[0] / "data" / "one.nc"

    async def saved(index):
        while not (shown := recent.resumed(None)) or SavedWork(shown)._settings["index"] != index:
            await asyncio.sleep(0.01)
        return shown

    async def page(path):
        opened = reopening(path)[1]
        while not opened:
            await asyncio.sleep(0.01)
        return opened[0]

    async def pages():
        first = mn.explore(mn.load(recording), index="sam")
        path = await saved("sam")
        second = await page(path)
        second.index = "tab"
        assert await saved("tab") == path
        first.index = "mne"
        assert await saved("mne") != path
        assert SavedWork(path)._settings["index"] == "tab"

    with pytest.raises(OSError, match="crash"), recent.session(None) as variables:
        for pair in variables.items():
            monkeypatch.setenv(*pair)
        asyncio.run(asyncio.wait_for(pages(), 30))
        raise OSError("crash")
    with recent.session(None) as again:
        assert again == variables
        assert recent.resumed(None) == recent.recent_work()[0].path
    assert recent.resumed(None) is None
    assert recent.resumed(recording) == recent.recent_work()[0].path
    assert [one.title for one in recent.recent_work()] == ["one.nc"] * 2
