"""The Brain tab over time and frequency, what it sends to the browser, and its sentence."""

import gzip
import json

import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.beamformers.scanner import Scanner
from meg_nb.plots.brain.overlay import Head
from meg_nb.settings import recipe
from meg_nb.settings.state import FIND, State
from meg_nb.widgets.kit.live_figure import Box
from meg_nb.widgets.viewers import scenes
from tests.widgets.test_explorer import control, words

pytestmark = pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")


def sentence(explorer):
    explorer._answer.set_showing(True)  # as when a browser draws it
    return "".join(part["text"] for part in explorer._answer.text._content["sentence"])


def decoded(sent):
    codes = np.frombuffer(sent["codes"]["bytes"], np.uint16)
    return np.where(
        codes, sent["low"] + (codes - 1.0) / 65534 * (sent["high"] - sent["low"]), np.nan
    )


def test_the_sentence_names_what_find_sources_finds(small):
    explorer, table = mn.explore(small), mn.to_table(mn.find_sources(small))
    text = sentence(explorer)
    assert text.startswith(f"{len(table)} sources: ")
    found = explorer.sources
    for region, time, locked in zip(
        table.region, found.peak_latency, found.phase_locked, strict=True
    ):
        assert f"{region} " + (f"at {1000 * time:.0f} ms" if locked else "(not phase-") in text
    explorer._analysis.steps.keep_found(mn.find_sources(small, 0), explorer._key(FIND), asked=True)
    assert sentence(explorer) == "No source stands out from the noise."
    explorer._analysis.steps.undo()
    explorer.active = (5, 6)
    assert sentence(explorer).startswith("No answer")
    explorer.active = None
    assert sentence(explorer) == text
    explorer.tab, explorer.crosshair = "sources", (0.02, 0.04, 0.08)
    control(explorer, "Add at crosshair").click()
    assert sentence(explorer).startswith("3 sources, fitted by hand: ")
    bare = mn.explore(mn.from_arrays(small.data, small.time))
    assert "component" in sentence(bare)


def test_time_moves_the_map_with_no_new_scan(small, monkeypatch):
    explorer = mn.explore(small, over_time=True, index="sam", time_window=0.06)
    expected = mn.scan_over_time(small, "sam", window=0.06)
    xr.testing.assert_allclose(explorer.result, expected)
    view = explorer._panels["brain"].map
    sent = view.canvas._maps[0]
    np.testing.assert_allclose(
        decoded(sent), expected.activity.values.T.ravel(), atol=(sent["high"] - sent["low"]) / 65534
    )
    monkeypatch.delattr(Scanner, "scan")
    explorer.settings = {"time": 0.2, "threshold": 0.3}
    assert view.canvas._maps[0] is sent
    saved = view.spec()["layout"]["coloraxis"]
    assert (saved["cmin"], saved["cmax"]) == (sent["low"], sent["high"])


@pytest.mark.slow
def test_a_box_is_mapped_and_the_code_gives_it_all(small, tmp_path):
    explorer = mn.explore(small, condition="b")
    control(explorer, "Power change").value = "alpha"
    xr.testing.assert_allclose(explorer.result, mn.power_change(small, "alpha", condition="b"))
    assert "8–13 Hz" in sentence(explorer)
    picture = explorer._panels["brain"].detail.spectrogram
    picture._dragged(Box("x", (100.2, 399.9), (12.1, 27.8)))
    assert (explorer.rhythm, explorer.active) == ((12, 28), (0.1, 0.4))
    assert control(explorer, "Power change").value == "own"
    for settings in ({}, {"crosshair": (0.04, -0.04, 0.06), "power": "induced"}):
        explorer.settings = settings
        scope = {"ds": small}
        exec(explorer.code, scope)
        xr.testing.assert_allclose(explorer.result, scope["result"])
        drawn = picture.spec["data"][0]["z"]
        np.testing.assert_allclose(drawn, scope["power"].power[:, :, 0], atol=1e-3)
    explorer.report(tmp_path / "a.html")
    assert "mn.power_change(ds, band=(12.0, 28.0)" in (tmp_path / "a.html").read_text("utf-8")
    explorer.rhythm = (300, 400)
    assert "meg-stale" in explorer._panels["brain"]._dom_classes


def test_a_long_record_gets_few_enough_frames(small):
    ds = small.isel(trial=[0]).drop_dims("time")
    ds = ds.assign_coords(time=np.arange(120_000) / 200)
    for state in (State(over_time=True), State(over_time=True, rhythm="beta")):
        keywords = recipe.map_call(ds, state)[1]
        assert 600 / keywords["step"] <= 600
        assert keywords["window"] >= keywords["step"]


def test_regions_and_tables_follow_the_map(small):
    explorer = mn.explore(small, detail="region", crosshair=(-0.04, 0.02, 0.06))
    result, panel = explorer.result, explorer._panels["brain"]
    name = mn.to_table(result).set_index(["x_mm", "y_mm", "z_mm"]).region[-40, 20, 60]
    expected = mn.plots.time_courses(mn.time_courses(small, result, at=name)).data[0].y
    np.testing.assert_allclose(panel.detail.course.spec["data"][0]["y"], expected, atol=1e-9)
    for title in ("Peaks and regions", "Diagnostics"):
        control(explorer, title).value = True
    tables = panel._parts[-2]
    explorer.over_time = True
    first = tables.regions._content["rows"][0][0]
    row = mn.regions(explorer.result).iloc[0]
    assert (first["text"], first["time"]) == (row.region, row.time)
    assert 'meg-error"' not in words(explorer)


def test_the_browser_gets_the_anatomy_and_voxels_of_the_figures(small):
    head = Head(mn.scan(small))
    content = scenes.scene(head, "slices").content
    data = gzip.decompress(content["gzip"])
    arrays = {
        name: np.frombuffer(data, kind, size, start)
        for name, (kind, start, size) in content["arrays"].items()
    }
    cells = arrays["cells"].reshape(content["shape"])
    indices = np.round((1000 * head.points - content["origin"]) / content["step"]).astype(int)
    np.testing.assert_array_equal(cells[tuple(indices.T)], np.arange(len(head.points)))
    shape = np.array(content["anatomyShape"])
    boxes = np.random.default_rng(0).integers(0, shape, (500, 3))
    places = head.limits[:, 0] + (boxes + 0.5) * np.ptp(head.limits, axis=1) / shape
    grey = arrays["anatomy"].reshape(shape)[tuple(boxes.T)]
    assert grey.any()
    np.testing.assert_allclose(grey, 0.8 * head.volume.sample(places), atol=2)


def test_an_atlas_of_ones_own_and_old_settings(small, tmp_path):
    import nibabel

    affine = np.diag([100.0, 300, 300, 1])
    affine[0, 3] = -50
    nibabel.save(nibabel.Nifti1Image(np.uint8([[[1]], [[2]]]), affine), tmp_path / "halves.nii")
    (tmp_path / "names.csv").write_text("1,port\n2,starboard")
    explorer = mn.explore(small, atlas=(tmp_path / "halves.nii", tmp_path / "names.csv"))
    assert " port at" in sentence(explorer)
    explorer.rhythm = "beta"
    explorer.save_settings(tmp_path / "new.json")
    settings = explorer.settings
    (tmp_path / "old.json").write_text(json.dumps({"meg_nb_settings": 1, "settings": {"lags": 3}}))
    explorer.load_settings(tmp_path / "old.json")
    assert (explorer.result.attrs["kind"], explorer.atlas) == ("scan", None)
    explorer.load_settings(tmp_path / "new.json")
    assert explorer.settings == settings


def test_an_untested_change_is_not_announced_as_a_finding(small):
    assert "not tested" in sentence(mn.explore(small.isel(trial=[0]), rhythm="beta"))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_crosshairs_current_has_the_sign_of_time_courses(small, sign):
    ds = small.assign(data=sign * small["data"])
    explorer = mn.explore(ds)
    (trace,) = explorer._panels["brain"].detail._chart(explorer._panels["brain"].analysis).traces
    course = mn.time_courses(ds, mn.scan(ds)).moment[0]
    assert np.corrcoef(trace["y"], course)[0, 1] > 0.999


def test_a_named_band_points_to_rhythm():
    with pytest.raises(Exception, match="set 'rhythm' to 'beta'"):
        State().settings = {"band": "beta"}
