import numpy as np
import pandas as pd
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.schema import positions
from meg_nb.settings.comparing import Comparisons
from tests.widgets.test_explorer import control

A = "<b>a'"
PARTS = {"array": "neuromag102", "spacing": 0.02, "sources": 1, "rate": 125}


@pytest.fixture(scope="module")
def ds():
    return mn.simulate("lifelike", trials={A: 30, "b": 30, "c": 30}, gains={A: 3}, **PARTS)


@pytest.fixture(scope="module")
def result(ds):
    return mn.difference(ds, A, "b", 39)


def opened(ds, **settings):
    explorer = mn.explore(ds, permutations=39, **settings)
    explorer.tab = "compare"
    return explorer, explorer._panels["compare"]


def said(places):
    return "".join(part["text"] for part in places._content["sentence"]).strip()


def painted(view):
    row = view.rows[0]
    return row.overlay(view._state).shown


def from_code(explorer, ds, name):
    scope = {"ds": ds}
    exec(explorer.code, scope)
    return scope[name]


def test_compare_opens_on_the_difference(ds, result, tmp_path):
    explorer, panel = opened(ds, threshold=0.0)
    assert said(panel.answer) == result.attrs["answer"]
    assert "Two-sided" in panel.answer._content["note"]
    assert (result.p_fwe <= 0.05).any()
    np.testing.assert_array_equal(painted(panel.map), result.p_fwe <= 0.05)
    spec = panel.curves.figure.spec
    np.testing.assert_allclose(spec["data"][1]["y"], 1e9 * result.moment[0, 0])
    times = 1000 * result.time.values
    marked = sum((times > one["x0"]) & (times < one["x1"]) for one in spec["layout"]["shapes"])
    np.testing.assert_array_equal(marked, result.time_p_fwe[0] <= 0.05)
    xr.testing.assert_allclose(from_code(explorer, ds, "difference"), explorer.difference)

    explorer.crosshair = positions(ds)[3]
    spec = panel.curves.figure.spec
    trials = mn.time_courses(ds, result, at=positions(ds)[3], average=False).moment[0]
    mean = 1e9 * trials.isel(trial=trials.condition == "b").mean("trial")
    np.testing.assert_allclose(np.diff(spec["data"][3]["y"]), np.diff(mean), atol=1e-3)
    assert "not tested" in spec["layout"]["annotations"][0]["text"]
    assert not spec["layout"]["shapes"]

    explorer.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("larger for &lt;b&gt;a", "were compared at", "(nAm, 95%)"))
    assert A not in page

    kept = explorer._analysis.tested()
    explorer.first = "c"
    assert said(panel.answer).startswith("No difference")
    assert not painted(panel.map).any()
    explorer.first = "b"
    explorer._revision += 1
    assert "share trials" in said(panel.answer)
    explorer.first = A
    assert explorer._analysis.tested() is kept


def test_a_band_applies(ds):
    explorer, panel = opened(ds, band=(None, 20), active=(0.05, 0.3))
    assert "filtered below 20 Hz" in panel.answer._content["note"]
    xr.testing.assert_allclose(from_code(explorer, ds, "difference"), explorer.difference)
    explorer.settings = {"band": None, "active": None, "rhythm": "beta", "index": "sam"}
    assert "Total power from 15 to 30 Hz" in panel.answer._content["note"]
    expected = mn.contrast(ds, A, "b", 39, 0, band="beta", alternative="two-sided")
    xr.testing.assert_allclose(explorer.contrast, expected)
    xr.testing.assert_allclose(from_code(explorer, ds, "contrast"), expected)


def test_the_contrast_finds_either_sign():
    rhythm = {"response": "rhythm", "change": 0.3, "gains": {"rest": 0}}
    ds = mn.simulate("lifelike", trials={"task": 30, "rest": 30}, **rhythm, **PARTS)
    explorer, panel = opened(ds, compare="conditions", first="task", second="rest", rhythm="beta")
    assert "not tested" in said(panel.answer)
    control(explorer, "Permute").click()
    assert "higher for rest" in said(panel.answer)
    assert painted(panel.map).any()
    assert not (painted(panel.map) & (explorer.contrast.p_fwe.values > 0.05)).any()


def test_permutations_go_on_after_a_stop(ds):
    state, tests, heard = mn.explore(ds, permutations=2000)._copy(), Comparisons(), []
    part = tests.run(ds, state, "difference", lambda _: False)
    done = part.result.attrs["permutations"]
    assert 0 < done < 2000
    xr.testing.assert_allclose(part.result, mn.difference(ds, A, "b", done))
    whole = tests.run(ds, state, "difference", lambda share: not heard.append(share))
    assert whole.is_finished
    assert len(heard) == 2000 - done


def test_a_difference_is_drawn_and_exported(result, tmp_path):
    viewer = mn.explore(result)
    assert said(viewer.content.children[0]) == result.attrs["answer"]
    assert viewer.problem is None
    figure = mn.plots.time_courses(result)
    np.testing.assert_allclose(figure.data[3].y, 1e9 * result.moment[1, 0])
    mn.to_csv(result, tmp_path / "a.csv")
    row = pd.read_csv(tmp_path / "a.csv").iloc[0]
    assert row.p_fwe == result.peak_p_fwe[0]
    interval = result.amplitude_difference_interval[row.source]
    np.testing.assert_allclose(
        [row.amplitude_difference_low, row.amplitude_difference_high], interval
    )
    assert mn.to_nifti(result).get_fdata().max() == pytest.approx(float(result.activity.max()))


def test_without_a_head_model_the_sensors_are_compared(ds, tmp_path):
    explorer, panel = opened(ds.drop_dims("voxel"))
    assert said(panel.answer).startswith("Sensor ")
    result = explorer.difference
    assert mn.to_table(result).sensor[0] == result.peak_sensor[0]
    assert mn.explore(result).problem is None
    with pytest.raises(ValueError, match="butterfly"):
        mn.plots.time_courses(result)
    explorer.report(tmp_path / "a.html")
    assert "at each sensor" in (tmp_path / "a.html").read_text(encoding="utf-8")
