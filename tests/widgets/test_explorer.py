import ipywidgets as w
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from traitlets import TraitError

import meg_nb as mn
from meg_nb.beamformers.indices import Operator
from meg_nb.beamformers.options import NAMES, Options
from meg_nb.widgets.explorer import PANELS

HOSTILE = "<img src=x onerror=alert(1)>'\""


def descendants(widget):
    yield widget
    for child in getattr(widget, "children", ()):
        yield from descendants(child)


def control(widget, label):
    return next(one for one in descendants(widget) if getattr(one, "description", "") == label)


def words(widget):
    return " ".join(one.value for one in descendants(widget) if isinstance(one, w.HTML))


@pytest.fixture(scope="module")
def mixed():
    ds = mn.simulate(trials=3, rate=200, spacing=0.025).isel(sensor=slice(0, None, 4))
    return ds.assign_coords(condition=("trial", [HOSTILE] * 3 + ["other"] * 3))


@pytest.fixture(scope="module")
def shared(mixed):
    return mn.explore(mixed)


def test_traits_are_scans_options(small):
    explorer = mn.explore(small)
    assert all(getattr(explorer, name) == getattr(Options(), name) for name in NAMES)
    xr.testing.assert_identical(explorer.result, mn.scan(small))


@pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
@given(
    st.fixed_dictionaries(
        {},
        optional={
            "index": st.sampled_from(["lcmv", "sam", "tab", "lcmv4", "mne"]),
            "covariance": st.sampled_from(["sample", "hard", "adaptive", "shrinkage"]),
            "c0": st.sampled_from(["max", 0.3]),
            "noise": st.sampled_from(["auto", "white"]),
            "active": st.sampled_from([None, (0.05, 0.3)]),
            "condition": st.sampled_from([None, HOSTILE]),
            "trials": st.sampled_from(["covariance_first", "average_first"]),
            "band": st.sampled_from([None, (2, 40), (None, 30)]),
            "sensor_type": st.sampled_from([None, "grad"]),
            "rhythm": st.sampled_from([None, None, "beta", (8, 20)]),
            "power": st.sampled_from(["total", "induced"]),
            "over_time": st.booleans(),
            "excluded": st.sampled_from([[], [0, 2]]),
        },
    )
)
def test_after_any_history_the_code_gives_the_result(mixed, shared, settings):
    if "excluded" in settings:
        settings["excluded"] = mixed.sensor.values[settings["excluded"]].tolist()
    shared.settings = settings
    scope = {"ds": mixed}
    exec(shared.code, scope)
    xr.testing.assert_allclose(shared.result, scope["result"], rtol=1e-9, atol=0)
    assert 'meg-error"' not in words(shared)


def test_controls_and_traits_follow_each_other(small):
    explorer = mn.explore(small)
    assert control(explorer, "Lags").layout.display == "none"
    control(explorer, "Index").value = "tab"
    assert explorer.index == "tab"
    assert control(explorer, "Lags").layout.display is None
    explorer.active, explorer.loading = (0.1, 0.3), 0.123
    assert control(explorer, "Active window (ms)").value == (100, 300)
    assert control(explorer, "Loading").value == 0.123
    with pytest.raises(TraitError, match="lcmv"):
        explorer.index = "music"


def test_only_what_a_change_needs_is_computed(small, monkeypatch):
    explorer, products, forms = mn.explore(small), [], Operator.forms

    def counted(operator, tile):
        products.extend([tile] * (len(tile.voxels) > 1))
        return forms(operator, tile)

    monkeypatch.setattr(Operator, "forms", counted)
    explorer.settings = {"threshold": "scree", "view": "mosaic", "crosshair": (0.02, 0, 0.06)}
    explorer.index = "sam"
    explorer.tab = "code"
    explorer.covariance = "shrinkage"
    assert not products
    explorer.tab = "brain"
    assert products


def test_an_impossible_setting_keeps_the_last_map_as_stale(small):
    explorer = mn.explore(small)
    panel = explorer._panels["brain"]
    drawn = panel.map.canvas._maps
    explorer.active = (5, 6)
    assert "is empty or too short" in words(explorer)
    assert "meg-stale" in panel._dom_classes
    assert panel.map.canvas._maps is drawn
    with pytest.raises(ValueError, match="empty"):
        _ = explorer.result
    explorer.active = None
    assert "meg-stale" not in panel._dom_classes
    assert "too short" not in words(explorer)


def test_a_reloaded_page_is_sent_the_current_map(small):
    explorer = mn.explore(small)
    figure = explorer._panels["brain"].map.canvas
    explorer.index = "tab"
    assert "TAB index" in str(figure.get_state())


def test_every_tab_draws_has_tips_and_keeps_names_as_text(mixed):
    explorer = mn.explore(mixed, condition=HOSTILE, compare="conditions", count_window=0.25)
    for name in PANELS:
        explorer.tab = name
        assert explorer._panels[name].problem is None
    assert "<img" not in words(explorer)
    for one in descendants(explorer):
        if isinstance(one, w.ValueWidget | w.Button) and not isinstance(
            one, w.HTML | w.IntProgress
        ):
            assert one.description
            assert all(tip.endswith(".") for tip in getattr(one, "tooltips", [one.tooltip]))


def test_without_a_head_model(small):
    explorer = mn.explore(mn.from_arrays(small.data, small.time))
    assert explorer.tab == "data"
    for name in PANELS:
        explorer.tab = name
    refused = {name for name, panel in explorer._panels.items() if panel.problem}
    assert refused == {"brain", "compare"}
    assert "no head model" in words(explorer)


def test_warnings_show_in_the_widget(small):
    ds = small.copy(deep=True)
    ds.data[3] = 0
    assert "Flat sensors are left out" in words(mn.explore(ds, clean=False))


def test_buttons_find_sources_and_permute(small):
    explorer = mn.explore(small, compare="conditions", permutations=9, false_alarm=0.01)
    explorer.tab = "sources"
    control(explorer, "Find sources").click()
    xr.testing.assert_allclose(explorer.sources.x, mn.find_sources(small, false_alarm=0.01).x)
    explorer.tab = "compare"
    control(explorer, "Permute").click()
    expected = mn.contrast(small, "a", "b", 9, 0, alternative="two-sided")
    xr.testing.assert_allclose(explorer.contrast, expected)
    explorer.active = (0.1, 0.4)
    assert explorer.sources is None
    assert "p" not in explorer.contrast


def test_a_panel_alone_stays_linked(small):
    explorer = mn.explore(small)
    code, controls = explorer.panel("code"), explorer.panel("controls")
    control(controls, "Index").value = "sam"
    assert "index=&#x27;sam&#x27;" in words(code)


def test_settings_are_saved_and_restored(small, tmp_path):
    first = mn.explore(small, index="tab", band=(None, 40), crosshair=(0, 0.02, 0.06), c0=1)
    first.save_settings(tmp_path / "a.json")
    second = mn.explore(small)
    second.load_settings(tmp_path / "a.json")
    assert second.settings == first.settings
    (tmp_path / "a.json").write_text('{"meg_nb_settings": 1, "settings": {"lags": 3, "index": 1}}')
    with pytest.raises(ValueError, match=r"a\.json"):
        second.load_settings(tmp_path / "a.json")
    assert second.settings == first.settings


def test_a_reader_without_a_kernel_gets_a_picture(small):
    for widget in (mn.explore(small), mn.playground(array="radial32")):
        bundle = widget._repr_mimebundle_()
        assert 'src="data:image/png' in bundle["text/html"]
        assert " mm" in bundle["text/plain"]


def test_the_playground_responds():
    playground = mn.playground(array="radial91", snr=1)
    for correlation in (0, 1):
        control(playground, "Correlation").value = correlation
        moments = playground.dataset.true_moment.sel(time=slice(0, None))[:, :, 0]
        assert np.corrcoef(moments)[0, 1] == pytest.approx(correlation)
        count = mn.count_sources(playground.dataset, calibration="noise_cov").n_sources.item()
        assert f"<b>{count}</b> of 2" in words(playground)
    control(playground, "Add").click()
    np.testing.assert_allclose(playground.dataset.true_y, [0.01, -0.04, 0.03])
    playground.dipoles = [(0.3, 0, 0)]
    assert "outside the head" in words(playground)
