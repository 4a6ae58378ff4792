"""What the user sees of cleaning: the explorer, check, the report and batches."""

import json

import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb import schema
from meg_nb.plots.brain.overlay import Head, Overlay
from meg_nb.settings import recipe
from meg_nb.settings.state import OVERRULED, State
from meg_nb.widgets.headline import about_sources
from meg_nb.widgets.kit.live_figure import Click
from meg_nb.widgets.tabs.agreement import differences
from tests.widgets.test_explorer import control, words

pytestmark = pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
NOISY, JUMP = 7, 5


@pytest.fixture(scope="module")
def spoilt():
    design = {"array": "neuromag102", "spacing": 0.02, "trials": 30, "sources": 1}
    ds = mn.simulate("lifelike", artefacts="blinks", references=True, **design)
    ds.data[NOISY] += (
        30 * float(ds.data.std()) * np.random.default_rng(0).normal(size=ds.data[0].shape)
    )
    ds.data[20, 100:, JUMP] += 1e-10
    return ds


@pytest.fixture(scope="module")
def found(spoilt):
    return mn.find_sources(spoilt)


def test_clicks_overrule_cleaning_and_the_code_repeats_them(spoilt, tmp_path):
    explorer, name = mn.explore(spoilt, band=(None, 30)), spoilt.sensor.values[NOISY]
    explorer.tab = "data"
    assert words(explorer).count("times as noisy") == 1
    assert "clean=False" not in words(explorer)
    section = explorer._panels["data"].cleaning
    crosses = np.equal(section.scores.spec["data"][2]["marker"]["symbol"], "x")
    assert np.flatnonzero(crosses).tolist() == [JUMP]
    clicks = [Click("x", JUMP + 0.3, 9), Click("x", 1.8, 50), Click("x2", 1, NOISY, point=NOISY)]
    section._pattern_clicked(Click("x2", 0, 0))
    assert "left_out_trials" in explorer.result.attrs
    (pattern,) = explorer.keep_patterns
    assert pattern not in explorer._analysis.selected.get("artefact_name", [])
    section._pattern_clicked(Click("x", 0, 0))
    for click in clicks:
        section._score_clicked(click)
    choices = {"keep_sensors": [name], "drop_trials": [2], "keep_trials": [JUMP]}
    assert {one: getattr(explorer, one) for one in OVERRULED} == choices | {"keep_patterns": []}
    by_hand = mn.scan(mn.band_filter(mn.clean(spoilt, **choices), None, 30))
    exec(explorer.code, scope := {"ds": spoilt})
    state = State()
    state.settings = recipe.starting_settings(spoilt, explorer.settings)
    headless = recipe.result_of(recipe.selected(spoilt, state), state)
    for result in (explorer.result, scope["result"], headless):
        xr.testing.assert_identical(result, by_hand)

    explorer.save_settings(path := tmp_path / "settings.json")
    control(explorer, "Undo my choices").click()
    assert explorer.keep_trials == explorer.keep_sensors == []
    explorer.load_settings(path)
    assert explorer.keep_trials == [JUMP]
    control(explorer, "Clean").value = False
    assert "mn.clean" not in explorer.code
    assert "left_out_trials" not in explorer.result.attrs
    stored = json.loads(path.read_text())
    stored["settings"] = {k: v for k, v in stored["settings"].items() if k not in OVERRULED}
    path.write_text(json.dumps(stored))
    explorer.load_settings(path)
    assert (explorer.clean, explorer.keep_trials) == (True, [])


def test_check_and_the_report_say_what_was_left_out(spoilt, found, tmp_path):
    noisy, own = spoilt.sensor.values[[NOISY, 50]]
    assert all(part in mn.check(spoilt).found["Cleaning"] for part in (noisy, "trial 5", "blinks"))
    mn.explore(spoilt, excluded=[own], drop_trials=[1]).report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    methods = page.partition("<h2>Methods")[2].partition("</p>")[0]
    assert all(part in methods for part in (noisy, own, "trial 1 (the analyst", "blinks"))
    assert found.attrs["note"].startswith("1 source; also blinks")
    parts, note = about_sources(found, Head(spoilt))
    assert parts[-1]["text"].startswith("; also blinks")
    assert "left out 1 sensor and 1 trial" in note


def test_maps_that_were_cleaned_differently_make_a_group(spoilt):
    maps = [mn.scan(mn.clean(spoilt, drop_trials=[n], patterns=n > 0)) for n in range(2)]
    moved = [mn.to_template(one, spacing=0.02) for one in (*maps, mn.scan(spoilt, clean=False))]
    assert not {*schema.CLEANING_ATTRS} & {*moved[0].attrs}
    assert mn.group_test(xr.concat(moved, "subject"), seed=0).sizes["subject"] == 3


def test_the_screen_says_where_map_and_sentence_differ(spoilt, found):
    result, head = mn.scan(spoilt), Head(spoilt)
    assert differences(Overlay(result), found, head) == []
    far = np.linalg.norm(head.points - schema.positions(found), axis=1).argmax()
    result["activity"][far] = 9 * result.activity.max()
    parts = differences(Overlay(result), found, head)
    places = [part["place"] for part in parts if "place" in part]
    np.testing.assert_allclose(places, [schema.positions(found)[0], head.points[far]], atol=1e-6)


def test_the_threshold_of_an_average_counts_from_its_floor(spoilt):
    result = mn.scan(spoilt, trials="average_first")
    assert Overlay(result, threshold=1e-9).shown.mean() == pytest.approx(0.5, abs=0.01)
    assert Overlay(result, threshold=0).shown.all()
