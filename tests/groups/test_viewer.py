import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.plots.diagnostics.people import outliers
from meg_nb.plots.style import RED
from meg_nb.schema import positions
from meg_nb.widgets.kit.live_figure import Click, LiveFigure
from meg_nb.widgets.viewers.result_viewer import ResultViewer

NAMES = [*"abcdefgh", "<b>i"]


def points(viewer):
    return viewer._each.figure.spec["data"][0]


def said(viewer):
    return "".join(part["text"] for part in viewer._verdict._content["sentence"])


def drawn(viewer):
    row = viewer._map.rows[0]
    return row.result[row.variable].values


def test_an_outlier_shows_and_a_click_gives_their_map(people):
    maps = people(9, 9).assign_coords(subject=NAMES)
    peak = int(maps.activity.mean("subject").argmax("voxel"))
    maps.activity[8, peak] = 25
    viewer = ResultViewer(maps)
    np.testing.assert_allclose(drawn(viewer), maps.activity.mean("subject"))
    np.testing.assert_allclose(points(viewer)["y"], maps.activity[:, peak])
    assert [colour == RED for colour in points(viewer)["marker"]["color"]] == [False] * 8 + [True]
    assert "Far from the others: &#x27;&lt;b&gt;i" in viewer._each.summary.value
    viewer._each._clicked(Click("x", 8.1, 0))
    assert viewer.subject == "<b>i"
    np.testing.assert_allclose(drawn(viewer), maps.activity[8])
    viewer.crosshair = positions(maps)[3]
    np.testing.assert_allclose(points(viewer)["y"], maps.activity[:, 3])
    viewer.subject = "nobody"
    assert "Unknown subject" in viewer.problem


@pytest.mark.parametrize("count", [5, 7, 20])
def test_people_who_are_alike_are_seldom_outliers_and_two_do_not_hide_each_other(count):
    values, everyone = np.random.default_rng(0).normal(size=(1500, count)), [np.arange(count)]
    assert np.mean([outliers(row, everyone).any() for row in values]) < 0.02
    odd = count // 5
    values[0, :odd] = 100
    assert np.flatnonzero(outliers(values[0], everyone)).tolist() == list(range(odd))


def test_the_button_tests_the_group(people):
    maps = people(8, 9)
    viewer, group = ResultViewer(maps, variable="t"), mn.group_test(maps, seed=0)
    assert "not yet tested" in said(viewer)
    assert "p_fwe" not in viewer.result
    viewer._menus.children[-1].click()
    assert viewer.result.identical(group)
    assert f"8 people: {group.peak_region.values[0]} (t = +20.0, p = 0.0078)" in said(viewer)
    viewer.significant = True
    passes = (group.p_fwe <= 0.05) | (group.p_cluster <= 0.05)
    np.testing.assert_allclose(drawn(viewer), group.t.where(passes))


def test_two_groups_over_time(people):
    def moving(effects):
        series = xr.concat([people(5, e, i + e).activity for i, e in enumerate(effects)], "time")
        return people(5).assign(activity=series).assign_coords(time=[0.0, 0.1])

    group = mn.group_test(moving((7, 20)), versus=moving((0, 0)))
    viewer = ResultViewer(group)
    assert said(viewer).startswith("5 against 5 people")
    here = group.subject_activity.isel(voxel=int(group.peak_voxel[0]))
    np.testing.assert_allclose(points(viewer)["y"], here.sel(time=0.1))
    viewer.time = 0.0
    np.testing.assert_allclose(points(viewer)["y"], here.sel(time=0.0))


RESULTS = {
    "scan": mn.scan,
    "contrast": lambda ds: mn.contrast(ds, "b", "a", 3),
    "power change": mn.power_change,
    "over time": mn.scan_over_time,
    "screen": lambda ds: mn.screen(mn.scan(ds)),
    "coherence": lambda ds: mn.field_likeness_map(ds, (-0.04, 0, 0.06)),
    "sources": lambda ds: mn.find_sources(ds, 2),
    "count": lambda ds: mn.count_sources(ds, "mdl"),
    "covariance": mn.estimate_covariance,
    "courses": lambda ds: mn.time_courses(ds, mn.scan(ds)),
    "filters": lambda ds: mn.filters(ds, mn.scan(ds)),
    "time-frequency": lambda ds: mn.time_frequency(ds, at=(-0.04, 0, 0.06)),
    "spectrum": mn.power_spectrum,
}


@pytest.mark.parametrize("kind", RESULTS)
def test_any_saved_result_opens(small, kind, tmp_path):
    mn.save(RESULTS[kind](small), tmp_path / "result.nc")
    result = mn.load(tmp_path / "result.nc")
    viewer = ResultViewer(result)
    assert viewer.problem is None
    for name in viewer._maps:
        viewer.variable = name
        assert viewer.problem is None
        np.testing.assert_array_equal(drawn(viewer), result[name])
    if not viewer._maps:
        shown = viewer.content.children[-2]
        assert shown.spec["data"] if isinstance(shown, LiveFigure) else "<td>" in shown.value
    assert viewer._repr_mimebundle_()["text/plain"].startswith("meg_nb explorer of a result")
