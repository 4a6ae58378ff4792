"""The start screen, by its own controls."""

import gc
import os
import sys
import weakref
from pathlib import Path

import ipywidgets as w
import mne
import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.settings.work import recent
from meg_nb.widgets.start import screen as start_screen
from meg_nb.widgets.start import upload
from meg_nb.widgets.start.arrivals import Arrivals
from meg_nb.widgets.start.conditions import Conditions
from meg_nb.widgets.start.file_kinds import KINDS, WORK
from tests.widgets.test_explorer import control, descendants, words

NAME = "it's <b> a_raw.fif"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_raw(path):
    """Twelve seconds with events 1 and 2 in turn, and no head position."""
    info = mne.create_info([*"ABCDEFGH", "STI 014"], 200, ["mag"] * 8 + ["stim"])
    data = 1e-13 * np.random.default_rng(0).normal(size=(9, 2400))
    data[8] = 0
    data[8, 200:2200:200] = [1, 2] * 5
    mne.io.RawArray(data, info).save(path)


def entries(screen):
    listed = next(one for one in descendants(screen) if "meg-files" in one._dom_classes)
    return {button.description.split("  (")[0]: button for button in listed.children}


def conditions(screen):
    return next(one for one in descendants(screen) if isinstance(one, Conditions))


def dataset_of_code(screen):
    scope = {"mn": mn}
    exec(screen.explorer._analysis.origin, scope)
    return scope["ds"]


def test_a_continuous_record_is_chosen_cut_and_opened():
    Path("day 1").mkdir()
    write_raw(Path("day 1", NAME))
    Path("day 1", "a-cov.fif").touch()
    screen = mn.explore(index="sam")
    entries(screen)["day 1/"].click()
    assert list(entries(screen)) == [NAME]
    entries(screen)[NAME].click()
    assert "&lt;b&gt; a_raw.fif: 12 s at 200 Hz, on 8 sensors" in words(screen)
    assert control(screen, "Noise covariance").options == ("a-cov.fif",)
    control(screen, "To (ms)").value = -300
    control(screen, "Open").click()
    assert "must end after it starts" in words(screen)
    assert screen.explorer is None
    control(screen, "To (ms)").value = 400
    assert conditions(screen).counts == [["1", 5], ["2", 5]]
    conditions(screen).chosen = ["2"]
    control(screen, "Leave out").value = "B, C"
    control(screen, "Open").click()
    cut = {"events": "trigger", "event_id": [2], "epoch": (-0.2, 0.4), "band": (1, 40)}
    expected = mn.load(Path("day 1", NAME), exclude=["B", "C"], **cut)
    assert (expected.sizes["sensor"], expected.sizes["trial"]) == (6, 5)
    xr.testing.assert_equal(screen.explorer._analysis.ds, expected)
    xr.testing.assert_equal(dataset_of_code(screen), expected)
    assert screen.explorer in screen.children
    assert screen.explorer.index == "sam"


def test_a_complete_file_opens_at_once_and_a_bad_one_loses_nothing(small):
    mn.save(small, "small.nc")
    mn.save(mn.scan(small), "map.nc")
    Path("broken-epo.fif").write_bytes(b"not a recording")
    screen = mn.explore("small.nc")
    first = screen.explorer
    xr.testing.assert_allclose(first.result.activity, mn.scan(small).activity)
    control(screen, "Open another…").click()
    entries(screen)["broken-epo.fif"].click()
    assert "broken-epo.fif" in words(screen)
    control(screen, "Folder or file").value = "missing.fif"
    assert "does not exist" in words(screen)
    control(screen, "Back").click()
    assert screen.children[-1] is screen.explorer is first
    for viewer in (mn.explore("map.nc", view="glass").explorer, mn.explore(mn.load("map.nc"))):
        xr.testing.assert_allclose(viewer.result.activity, first.result.activity)
    with pytest.raises(TypeError, match="Unknown setting"):
        mn.explore(colour="red")


@pytest.mark.slow
def test_opening_another_frees_the_first(small):
    mn.save(small, "small.nc")
    screen = mn.explore("small.nc")
    screen.explorer.tab = "sources"
    first = weakref.ref(screen.explorer._analysis)
    control(screen, "Open another…").click()
    control(screen, "Open").click()
    gc.collect()
    assert first() is None


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_no_text_can_be_sent():
    Path(os.fsdecode(b"caf\xe9.fif")).write_bytes(b"no")
    screen = mn.explore()
    entries(screen)["caf\ufffd.fif"].click()
    assert "meg-error" in words(screen).split("</style>")[-1]
    words(screen).encode()


@pytest.mark.parametrize("name", start_screen.EXAMPLES)
def test_an_examples_code_is_what_it_runs(name):
    class Recorder:
        datasets = property(lambda self: self)

        def __getattr__(self, function):
            return lambda *arguments, **keywords: (function, arguments, keywords)

    _, code, make = start_screen.EXAMPLES[name]
    keywords = {name: value for name, value in make.keywords.items() if name != "progress"}
    assert eval(code, {"mn": Recorder()}) == (make.func.__name__, make.args, keywords)


def send(screen, files):
    """As the browser does: an offer, and then each piece that is asked for."""
    widget = next(one for one in descendants(screen) if isinstance(one, upload.Upload))
    asked, contents = [], list(files.values())
    widget.send = asked.append
    offer = [{"name": name, "size": len(content)} for name, content in files.items()]
    widget._receive(None, {"offer": offer}, [])
    while ask := asked.pop():
        piece = contents[ask["file"]][ask["start"] : ask["stop"]]
        widget._receive(None, {"piece": ask["ticket"]}, [piece])


def uploaded():
    paths = (path for path in Path().rglob("*") if path.is_file())
    return {path.as_posix(): path.read_bytes() for path in paths}


def test_uploads_arrive_whole_and_replace_nothing(monkeypatch):
    monkeypatch.setattr(upload, "_PIECE", 10_000)
    write_raw("a_raw.fif")
    content = Path("a_raw.fif").read_bytes()
    Path("a_raw.fif").unlink()
    screen = mn.explore()
    send(screen, {"a_raw.fif": content})
    assert "12 s at 200 Hz" in words(screen)
    send(screen, {"a-cov.fif": b""})
    assert control(screen, "Noise covariance").options == ("a-cov.fif",)
    send(screen, {"a_raw.fif": b"other", "../b.ds/c?.txt": b"c"})
    before = uploaded()
    assert before == {
        "uploads/a_raw.fif": content,
        "uploads/a-cov.fif": b"",
        "uploads/2/a_raw.fif": b"other",
        "uploads/2/b.ds/c_.txt": b"c",
    }
    monkeypatch.setattr(upload, "LARGEST", 1000)
    send(screen, {"large.fif": content})
    assert "an upload can hold 1 kB" in words(screen)
    assert uploaded() == before


def uses(screen):
    rows = next(one for one in descendants(screen) if isinstance(one, Arrivals))
    return {path.name: menu for path, menu in rows.menus.items()}


def labels(screen):
    return {name: menu.label for name, menu in uses(screen).items()}


def test_uploads_are_proposed_as_what_they_are_and_displace_nothing(files, formats):
    write_raw("a_raw.fif")
    screen = mn.explore()
    send(screen, {"head.mgz": Path(files["mri"]).read_bytes()})
    send(screen, {"a_raw.fif": Path("a_raw.fif").read_bytes()})
    control(screen, "To (ms)").value = 300
    room = (formats / "test_move_anon_erm_raw.fif").read_bytes()
    # Names that tell nothing.
    fifs = {f"{n}.fif": Path(files[kind]).read_bytes() for n, kind in enumerate(["trans", "bem"])}
    send(screen, {"b.fif": room, **fifs, "c_raw.fif": Path("a_raw.fif").read_bytes(), "d.txt": b""})
    assert labels(screen) == {
        "head.mgz": "MRI",
        "a_raw.fif": "Recording",
        "b.fif": "Noise covariance",
        "0.fif": "Head to MRI",
        "1.fif": "BEM",
        "c_raw.fif": "Not used",
        "d.txt": "Not used",
    }
    assert "an empty room" in words(screen)
    assert "meg-error" not in words(screen).split("</style>")[-1]
    assert (control(screen, "To (ms)").value, control(screen, "MRI").value) == (300, "head.mgz")
    control(screen, "BEM").value = ""
    uses(screen)["c_raw.fif"].label = "Noise covariance"
    assert control(screen, "Noise covariance").value == "c_raw.fif"
    assert labels(screen)["1.fif"] == labels(screen)["b.fif"] == "Not used"


def test_uploaded_events_are_used_and_conditions_are_named_and_merged():
    write_raw("a_raw.fif")
    screen = mn.explore("a_raw.fif")
    rows = [f"{onset}\t0\t{name}" for onset, name in enumerate(["x", "y", "z", "x", "w"], 1)]
    send(screen, {"events.tsv": "\n".join(["onset\tduration\ttrial_type", *rows]).encode()})
    assert control(screen, "Events").value == "trigger"
    uses(screen)["events.tsv"].label = "Events"
    assert conditions(screen).counts == [["w", 1], ["x", 2], ["y", 1], ["z", 1]]
    conditions(screen).chosen, conditions(screen).names = ["x", "y", "z"], {"x": " it's ", "z": "y"}
    control(screen, "Open").click()
    for ds in (screen.explorer._analysis.ds, dataset_of_code(screen)):
        assert ds.condition.values.tolist() == ["it's", "y", "y", "it's"]


def test_every_kind_of_upload_has_its_entry_in_the_menu():
    screen = mn.explore()
    send(screen, {"cap.locs": b""})
    assert labels(screen) == {"cap.locs": "Montage"}
    offered = {use for _, use in uses(screen)["cap.locs"].options}
    assert offered == {kind.use for kind in KINDS.values()} - {WORK}


def test_another_recording_does_not_inherit_the_companions_of_one_that_was_opened():
    write_raw("a_raw.fif")
    content, screen = Path("a_raw.fif").read_bytes(), mn.explore()
    send(screen, {"a_raw.fif": content, "empty_room.fif": content})
    control(screen, "Open").click()
    assert "noise_cov" in screen.explorer._analysis.ds
    control(screen, "Open another…").click()
    send(screen, {"b_raw.fif": content})
    assert list(labels(screen).values()) == ["Not used", "Not used", "Recording"]


def test_saved_work_opens_from_the_recent_list_the_chooser_and_an_upload(small, monkeypatch):
    monkeypatch.setenv("MEG_NB_CACHE", str(Path("cache").absolute()))
    mn.save(small, "small.nc")
    screen = mn.explore("small.nc")
    screen.explorer.index = "sam"
    work = Path(screen.explorer.save_work("mine"))
    recent.remember(work)

    def uploaded_alone():
        send(screen, {work.name: work.read_bytes()})
        Path("moved").mkdir()
        Path("small.nc").rename("moved/small.nc")
        control(screen, "Open work").click()
        control(screen, "Where is small.nc?").value = "moved"
        return control(screen, "Look there")

    for button in (
        lambda: control(screen, "small.nc"),
        lambda: entries(screen)[work.name],
        uploaded_alone,
    ):
        screen.explorer.index = "tab"
        control(screen, "Open another…").click()
        button().click()
        assert screen.children[-1].index == "sam"


def test_every_control_says_what_it_does():
    write_raw("a_raw.fif")
    screen = mn.explore("a_raw.fif")
    assert screen.explorer is None
    for one in descendants(screen):
        if getattr(one, "description", "") and not isinstance(one, w.HTML):
            assert one.tooltip.endswith("."), one.description
