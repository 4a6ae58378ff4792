"""What the screen and the report say is what was done."""

import asyncio
import json
import time

import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.settings.windows import dragged_window
from meg_nb.widgets.kit.live_figure import Box
from tests.widgets.test_explorer import control, descendants, words
from tests.widgets.test_workbench import opened, press

TINY = {"array": "radial32", "spacing": 0.03, "rate": 250, "trials": 4, "duration": 0.398}


@pytest.fixture(scope="module")
def tiny():
    return mn.simulate("demo", **TINY)


def test_own_sources_return_with_the_usual_window(tiny):
    explorer, _ = opened(tiny, time=0.1)
    press(explorer, "Remove all", "Add at time cursor")
    mine, slider = explorer.sources, control(explorer, "Active window (ms)")
    usual = slider.value
    slider.value = (1, usual[1])
    assert explorer.sources is None
    slider.value = usual
    assert explorer.sources is mine
    explorer.settings = {"band": (None, 30), "baseline": (-0.1, 0)}
    press(explorer, "Back to them")
    assert explorer.sources is mine

    control(explorer, "What could be detected").value = True
    shown = next(one for one in descendants(explorer) if type(one).__name__ == "Detectable").map
    sizes = 1e-6 * 10 ** (-shown.rows[0].result.activity / 20)
    np.testing.assert_allclose(sizes, np.minimum(mine.detectable, 1e-6))


def test_a_box_is_clipped_mapped_with_its_filter_and_gone_after_off(tiny):
    explorer = mn.explore(tiny, active=(0.05, 0.35))
    brain = explorer._panels["brain"]
    for left in (100, -12.3):
        brain.detail._choose(Box("x", (left, 300), (15, 25)))
    assert (explorer.active, brain.problem) == ((0, 0.3), None)
    voxel = int(mn.peaks(explorer.result).voxel[0])
    expected = mn.time_courses(tiny, mn.power_change(tiny, (15, 25), active=(0, 0.3)), voxel)
    np.testing.assert_allclose(explorer._analysis.courses(voxel).moment, expected.moment)
    assert not np.allclose(explorer._analysis.courses(voxel, True).moment, expected.moment, atol=0)
    control(explorer, "Power change").value = "none"
    assert (explorer.rhythm, explorer.active) == (None, (0.05, 0.35))


def test_no_drag_beside_the_other_window_overlaps_it(tiny):
    state, rng, times = mn.explore(tiny)._copy(), np.random.default_rng(0), tiny.time
    for _ in range(50):
        state.baseline = (None, rng.uniform(-0.05, 0.05)) if rng.random() < 0.7 else None
        active = dragged_window(tiny, state, "active", (rng.uniform(-60, 0), rng.uniform(200, 900)))
        state.active = active
        last = times.sel(time=slice(None, (state.baseline or [0, -1e-9])[1])).max()
        assert (active or [0])[0] > last
        assert dragged_window(tiny, state, "baseline", (-500, 70))[1] < (active or [0])[0] + 0.004


def test_the_rules_count_under_the_noise_model(unequal):
    explorer = mn.explore(unequal, noise="white", count_method="mdl")
    explorer.tab = "sources"
    assert "White noise model" in words(explorer)
    eigenvalues = explorer._analysis.count().eigenvalue
    plain = mn.count_sources(unequal, "mdl", noise="none").eigenvalue
    np.testing.assert_allclose(eigenvalues / eigenvalues[0], plain / plain[0])
    explorer.noise = "full"
    assert "Full noise model" in words(explorer)
    assert (
        explorer._analysis.count().n_sources
        == 1
        < mn.count_sources(unequal, "mdl", noise="none").n_sources
    )


def test_a_stopped_sentence_can_be_started_again(tiny, monkeypatch):
    def slow(*_):
        while True:
            time.sleep(0.01)

    async def until(is_so):
        while not is_so():
            await asyncio.sleep(0.01)

    async def session():
        answer = mn.explore(tiny)._answer
        with monkeypatch.context() as patch:
            patch.setattr("meg_nb.widgets.analysis.locate", slow)
            answer.set_showing(True)
            await until(lambda: answer._jobs and answer._jobs[False].seconds)
            press(answer, "Stop")
            await until(lambda: control(answer, "Run again").layout.display is None)
        press(answer, "Run again")
        await until(lambda: answer.analysis.sources is not None)
        assert control(answer, "Run again").layout.display == "none"

    asyncio.run(asyncio.wait_for(session(), 60))


def test_settings_apply_as_far_as_they_fit(tiny, tmp_path):
    names, path = tiny.sensor.values.tolist(), tmp_path / "a.json"
    wanted = {"index": "tab", "condition": str(tiny.condition[0].item()), "active": (0.3, 0.39)}
    wanted |= {"excluded": names[:2], "drop_trials": [1], "band": (None, 100), "time": 0.35}
    mn.explore(tiny, **wanted).save_settings(path)
    other = tiny.isel(sensor=slice(1, None)).sel(time=slice(None, 0.25, 2))
    explorer = mn.explore(other.assign_coords(condition=("trial", list("xxxxyyyy"))))
    with pytest.warns(mn.MegWarning) as heard:
        explorer.load_settings(path)
    for part in ("300 ms to 390 ms", names[0], "trials to leave out", "0–100 Hz", "condition"):
        assert part in str(heard[0].message)
    assert (explorer.index, explorer.excluded, explorer.drop_trials) == ("tab", names[1:2], [])
    assert (explorer.first, explorer._panels["brain"].problem) == ("x", None)
    same = mn.explore(tiny)
    same.load_settings(path)
    assert same.settings.items() >= wanted.items()
    path.write_text(json.dumps({"meg_nb_settings": 1, "settings": {"noise": "learned"}}))
    bare = mn.explore(tiny.isel(trial=[0]).sel(time=slice(0, None)))
    with pytest.warns(mn.MegWarning, match="noise model"):
        bare.load_settings(path)


@pytest.fixture
def sections(monkeypatch):
    """Reports without their figures, and the results that those would have been of."""
    drawn = []
    monkeypatch.setattr("meg_nb.plots.report.document._figures", lambda _: "")
    monkeypatch.setattr("meg_nb.plots.report.document.get_plotlyjs", str)
    monkeypatch.setattr("meg_nb.plots.report.document._brains", lambda *a: drawn.append(a) or "")
    return drawn


def test_the_report_finds_sources_and_says_what_was_left_out(tiny, tmp_path, sections):
    ds = tiny.assign_attrs(file_format="FIF")
    explorer = mn.explore(ds, excluded=[name := str(ds.sensor[3].item())])
    explorer.report(tmp_path / "a.html")
    text = (tmp_path / "a.html").read_text("utf-8")
    assert f"The analyst left out 1 sensor: {name}." in text.partition("<h2>Data")[0]
    assert "<h2>Sources</h2>" in text
    assert "sources = mn.find_sources(part)" in text
    xr.testing.assert_allclose(sections[0][1], mn.find_sources(ds.drop_sel(sensor=name)))


def test_the_report_maps_the_data_of_its_sources(tiny, tmp_path, sections):
    first, second = dict.fromkeys(tiny.condition.values.tolist())
    sources = mn.fit_sources(tiny, add_time=0.1, condition=second, active=(0.05, 0.3))
    mn.report(tiny, tmp_path / "a.html", sources=sources)
    xr.testing.assert_allclose(sections[0][0], mn.scan(tiny, condition=second, active=(0.05, 0.3)))
    assert sections[0][1] is sources
    mn.report(tiny, tmp_path / "a.html", sources=sources, condition=first)
    assert sections[1][1] is None
    assert "The sources are of other data" in (tmp_path / "a.html").read_text("utf-8")
