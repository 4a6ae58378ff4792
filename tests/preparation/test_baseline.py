"""A baseline that is none gives no false source and no worse map in silence."""

import numpy as np
import pytest

import meg_nb as mn
from meg_nb.schema import positions
from meg_nb.support.checks import collecting_warnings
from tests.lifelike import lifelike, misses_mm

ANALYSES = [mn.scan, mn.find_sources, mn.count_sources]


def trials():
    return lifelike(1, spacing=0.02, sources=1, amplitude=60e-9)


def averaged(ds):
    mean = ds.data.mean("trial").values[:, :, None]
    one = ds.isel(trial=[0]).assign(data=(ds.data.dims, mean))
    return one.assign_coords(n_averaged=("trial", [ds.sizes["trial"]]))


def with_noise(ds, matrix):
    ds = ds.assign(noise_cov=(("sensor", "other_sensor"), matrix))
    return ds.assign_coords(other_sensor=ds.sensor.values)


ROOM = np.eye(102) * 22e-15**2


def own_noise():
    before = trials().data.sel(time=slice(None, 0))
    return np.cov((before - before.mean("time")).values.reshape(102, -1))


def said(analysis, ds, **options):
    with collecting_warnings() as heard:
        analysis(ds, **options)
    return " ".join(text for text in heard if "baseline" in text)


@pytest.mark.parametrize("analysis", ANALYSES)
@pytest.mark.parametrize("form", [lambda ds: ds, averaged], ids=["trials", "average"])
def test_a_response_before_time_zero_is_named(analysis, form):
    ds = form(trials())
    assert not said(analysis, ds)
    early = ds.assign_coords(time=ds.time - 0.248)
    assert "baseline holds a response of its own, near -0.1" in said(analysis, early)


def test_the_remedy_for_an_early_response_finds_it():
    early = trials().assign_coords(time=trials().time - 0.248)
    with collecting_warnings() as heard:
        found = mn.find_sources(early, active=(-0.248, 0), baseline=(None, -0.252))
    assert not heard and misses_mm(early, positions(found)).max() < 10


@pytest.mark.parametrize(
    ("samples", "cause"),
    [(0, "With no baseline"), (4, "4 samples are too few"), (12, "only 0.048")],
)
def test_too_little_baseline_is_named_unless_the_trials_show_the_noise(samples, cause):
    ds = trials().isel(time=slice(50 - samples, None))
    for analysis in ANALYSES:
        assert cause in said(analysis, averaged(ds))
    assert not said(mn.scan, ds)


def test_trials_with_neither_a_baseline_nor_a_response_are_doubted():
    ds = lifelike(1, spacing=0.02, sources=1, amplitude=1e-12).sel(time=slice(0, None))
    assert "With no baseline" in said(mn.scan, ds)


def test_an_empty_room_does_not_change_the_map_of_an_average():
    ds = averaged(trials())
    alone, helped = mn.scan(ds), mn.scan(with_noise(ds, ROOM))
    np.testing.assert_allclose(helped.activity, alone.activity, rtol=1e-6)
    assert mn.scan(with_noise(ds, ROOM), noise="full").attrs["noise"] == "full"
    assert mn.scan(with_noise(ds, own_noise())).attrs["noise"] == "full"


def test_an_empty_room_is_no_baseline():
    ds = averaged(trials()).sel(time=slice(0, None))
    assert "empty room" in said(mn.scan, with_noise(ds, ROOM))
    assert not said(mn.scan, with_noise(ds, own_noise()))


def test_a_real_empty_room_is_told_from_the_persons_noise(files, formats):
    folder = formats.parent / "auditory_visual"
    for noise, model in (
        (folder / "test-cov.fif.gz", "full"),
        (formats / "test_move_anon_erm_raw.fif", "learned"),
    ):
        ds = mn.load(folder / "test-ave.fif.gz", noise_cov=noise, spacing=0.02, progress=False)
        with collecting_warnings() as heard:
            assert mn.scan(ds, condition="Left visual").attrs["noise"] == model
        assert not any("baseline" in text for text in heard)
