"""The Sources tab's workbench, by its own buttons."""

import asyncio

import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.plots.brain.glass import Glass
from meg_nb.schema import positions
from meg_nb.widgets.kit.live_figure import Click
from tests.widgets.test_explorer import control, words


def opened(ds, **settings):
    explorer = mn.explore(ds, **settings)
    explorer.tab = "sources"
    return explorer, explorer._panels["sources"]._bench[0]


def press(explorer, *labels):
    for label in labels:
        assert not control(explorer, label).disabled, label
        control(explorer, label).click()


def assert_the_code_gives_the_sources(explorer, ds):
    scope = {"ds": ds}
    exec(explorer.code, scope)
    xr.testing.assert_allclose(scope["sources"], explorer.sources, rtol=1e-6, atol=0)


@pytest.mark.slow
def test_steps_are_taken_undone_and_written_as_code(small):
    explorer, bench = opened(small, false_alarm=0.01, condition="b")
    press(explorer, "Find sources")
    found = explorer.sources
    xr.testing.assert_allclose(found, mn.find_sources(small, false_alarm=0.01, condition="b"))
    assert control(explorer, "Undo").disabled
    assert len(bench._fit.spec["layout"]["images"]) == 3
    control(explorer, "Source").value = "2"
    assert explorer.time == pytest.approx(found.peak_latency[1])
    press(explorer, "Remove")
    np.testing.assert_array_equal(positions(explorer.sources), positions(found)[:1])
    assert "What is left holds a dipole" in words(bench)
    press(explorer, "Largest residual", "Add at time cursor", "Refit")
    assert np.linalg.norm(positions(explorer.sources) - positions(found), axis=1).max() < 0.002
    explorer.crosshair = (0.0, 0.04, 0.08)
    press(explorer, "Add at crosshair")
    three = explorer.sources
    np.testing.assert_allclose(positions(three)[2], explorer.crosshair, atol=1e-9)
    press(explorer, "Add at crosshair")
    assert "There is a source at (0, 40, 80) mm already" in bench.error.value
    assert explorer.sources is three
    press(explorer, "Undo", "Undo", "Redo", "Redo")
    assert explorer.sources is three
    assert_the_code_gives_the_sources(explorer, small)
    press(explorer, "Remove all")
    assert explorer.sources.sizes["source"] == 0
    press(explorer, "Undo")
    assert explorer.sources is three


@pytest.mark.slow
def test_sources_outlast_a_change_of_settings_and_can_be_carried_over(small):
    explorer, bench = opened(small, active=(0, 0.2), band=(None, 40), time=0.1)
    press(explorer, "Remove all", "Add at time cursor")
    mine = explorer.sources
    explorer.settings = {"active": None, "band": None, "excluded": [small.sensor.values[3]]}
    assert explorer.sources is None
    assert "Carry over" in words(bench)
    press(explorer, "Carry over")
    np.testing.assert_array_equal(positions(explorer.sources), positions(mine))
    assert explorer.sources.attrs["active"][1] > 0.4
    assert_the_code_gives_the_sources(explorer, small)
    explorer.settings = {"active": (0, 0.2), "band": (None, 40), "excluded": []}
    assert explorer.sources is mine


def test_two_views_place_the_crosshair_and_a_source_can_be_picked(small):
    explorer, bench = opened(small)
    press(explorer, "Find sources")
    glass, goal = Glass.of(explorer._analysis.head), np.array([[0.02, 0.04, 0.08]])
    for x, y in glass.place(goal)[0]:
        bench._clicked(Click("x", x, y))
    np.testing.assert_allclose(explorer.crosshair, goal[0], atol=1e-9)
    x, y = glass.place(positions(explorer.sources)[1:])[0][0]
    bench._clicked(Click("x", x, y, trace=7, point=0))
    assert control(explorer, "Source").value == "2"


def test_in_a_notebook_the_tab_finds_by_itself(small):
    async def session():
        explorer, _ = opened(small)
        while explorer.sources is None:
            await asyncio.sleep(0.02)
        return explorer.sources

    assert asyncio.run(asyncio.wait_for(session(), 60)).sizes["source"] == 2


def test_the_figure_shows_the_three_fields_on_one_scale(small):
    sources = mn.fit_sources(small, add_time=0.1)
    figure = mn.plots.source_fit(small, sources, 0.1)
    np.testing.assert_allclose(figure.data[0].y, 100 * sources.fit_over_time)
    tops = [trace.marker.cmax for trace in figure.data if trace.marker.cmax]
    measured = mn.source_fields(small, sources).sel(time=0.1, method="nearest").measured
    assert tops == pytest.approx([1e15 * float(abs(measured).max())] * 3)
    with pytest.raises(ValueError, match="outside the record"):
        mn.plots.source_fit(small, sources, 100)
