import html
import json
import re
from xml.etree import ElementTree

import numpy as np
import plotly.graph_objects as go
import pytest

import meg_nb as mn
from meg_nb.plots.sensors.traces import thinned
from meg_nb.plots.tables import peak_table, source_table
from tests.mne_cases import peak_place

HOSTILE = "<img src=x onerror=alert(1)>$x$%{y}"


@pytest.fixture(scope="module")
def figures(small):
    ds = small.assign_coords(condition=("trial", ["a"] * 6 + [HOSTILE] * 6))
    result = mn.scan(ds, covariance="hard", condition=HOSTILE)
    courses, count = mn.time_courses(ds, result), mn.count_sources(ds, "spe")
    places = np.transpose([ds.true_x, ds.true_y, ds.true_z])
    found = mn.find_sources(ds, 2)
    case = {HOSTILE: {"scenario": "zhang_liu_1", "spacing": 0.03}}
    arguments = {
        "autocorrelation": courses,
        "brain_3d": found,
        "alignment": ds,
        "butterfly": ds,
        "c0_curve": result,
        "cortex": result,
        "count_over_time": mn.count_over_time(ds, 0.25, method="mdl"),
        "count_spectrum": count,
        "covariance": mn.estimate_covariance(ds, "adaptive"),
        "criterion": count,
        "field_map": ds,
        "glass_brain": mn.contrast(ds, HOSTILE, "a"),
        "sources": found,
        "mosaic": mn.contrast(ds, HOSTILE, "a"),
        "partial_field_likeness": mn.partial_field_likeness(ds, places),
        "power_spectrum": mn.power_spectrum(ds),
        "time_frequency": mn.time_frequency(ds, found),
        "scree": result,
        "slices": {HOSTILE: result, "screened": mn.screen(result)},
        "spectrum": result,
        "study": mn.study(case, {HOSTILE: {}}, 2),
        "time_courses": courses,
    }
    drawn = {name: getattr(mn.plots, name)(argument) for name, argument in arguments.items()}
    return drawn | {"source_fit": mn.plots.source_fit(ds, found)}


@pytest.mark.parametrize("name", mn.plots.__all__)
def test_every_figure_draws_and_keeps_names_as_text(figures, name):
    assert isinstance(figures[name], go.Figure)
    assert figures[name].data
    text = json.dumps(json.loads(figures[name].to_json()))
    assert not any(markup in text for markup in ("<img", "$x$", "%{y}"))


@pytest.mark.slow
@pytest.mark.parametrize("name", mn.plots.__all__)
def test_every_figure_is_saved_with_its_titles(figures, name, tmp_path):
    mn.save_figure(figures[name], tmp_path / "figure.svg", dpi=40)
    root = ElementTree.parse(tmp_path / "figure.svg").getroot()
    assert not any(node.tag.endswith("img") for node in root.iter())
    saved = " ".join("".join(root.itertext()).split())
    titles = re.findall(r"<b>(.+?)</b>", " ".join(a.text for a in figures[name].layout.annotations))
    titles += [a.colorbar.title.text for a in figures[name].select_coloraxes() if a.showscale]
    titles += [axis.title.text or "" for axis in figures[name].select_xaxes()]
    assert any(titles) or name == "brain_3d"
    assert all(html.unescape(title) in saved for title in titles)


def test_slices_draw_the_peak_where_it_is(small):
    result = mn.scan(small)
    transverse = mn.plots.slices(result).data[8]
    up, across = np.unravel_index(np.argmax(transverse.z), np.shape(transverse.z))
    drawn = transverse.x0 + across * transverse.dx, transverse.y0 + up * transverse.dy
    np.testing.assert_allclose(drawn, 1000 * peak_place(result)[:2])


def test_thinning_hides_no_spike():
    values = np.zeros((1, 10_000))
    values[0, [1234, 7777]] = 5, -3
    assert set(thinned(np.arange(10_000), values, 100)[1].ravel()) == {0, 5, -3}


def test_nans_are_named(small):
    with pytest.raises(ValueError, match="NaN or infinite values on 'MEG"):
        mn.plots.field_map(small.assign(data=small.data.where(small.time < 0.4)))


def test_the_wrong_kind_of_result_is_named(small):
    with pytest.raises(ValueError, match=r"mn\.count_sources, not 'scan'"):
        mn.plots.count_spectrum(mn.scan(small))
    with pytest.raises(ValueError, match="no map"):
        mn.plots.slices(small)


def test_tables_have_units_and_the_numbers_of_the_arrows(small):
    sources = mn.fit_sources(small, add_place=[(-0.04, 0, 0.06), (0.04, 0, 0.06)])
    names = [trace.name for trace in mn.plots.sources(sources).data if trace.showlegend]
    numbers = [name.split()[0] for name in names]
    assert numbers == ["1", "2"] == source_table(sources)["Source"].tolist()
    assert mn.to_table(sources)["number"].tolist() == [1, 2]
    result = mn.scan(small)
    result.activity.attrs["units"] = "dB"
    assert "Value (dB)" in peak_table(mn.peaks(result), result)
