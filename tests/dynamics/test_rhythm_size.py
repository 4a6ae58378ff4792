import numpy as np
import pytest

import meg_nb as mn
from meg_nb.dynamics.power_change import _unbiased_level
from meg_nb.plots.brain.overlay import Head
from meg_nb.widgets.headline import about_change
from tests.dynamics.test_power_change import FALLS, noise
from tests.lifelike import lifelike


def true_change(moment, after):
    return 10 * np.log10(np.mean(moment[after] ** 2) / np.mean(moment[~after] ** 2))


@pytest.mark.parametrize("change", [0.5, 2.5])
def test_a_lifelike_peak_has_the_size_of_the_moments_change(change):
    ds = lifelike(3, **FALLS | {"change": change})
    result = mn.power_change(ds)
    peak = mn.peaks(result).iloc[0]
    truth = true_change(ds.true_moment.values[0], ds.time.values >= 0)
    assert peak.change_db == pytest.approx(truth, abs=1)
    assert result.change_db.isnull().mean() > 0.3  # where nothing stands out
    parts, note = about_change(result, Head(ds))
    assert f"by {abs(peak.change_db):.1f} dB" in str(parts)
    assert f"map shows {abs(peak.activity):.1f} dB" in note


def test_the_background_is_taken_out_of_a_weak_rhythms_change():
    rng, times = np.random.default_rng(0), np.arange(-100, 100) / 200
    ds = noise(rng, 300, times, n_voxels=60)
    fields = ds.leadfield.values
    moment = 3 * rng.normal(size=(200, 300)) * np.where(times < 0, 1, 0.5)[:, None]
    ongoing = np.tensordot(fields, 0.3 * rng.normal(size=(60, 3, 200, 300)), 2)
    data = ongoing + fields[:, 4, 0, None, None] * moment + rng.normal(size=ongoing.shape)
    result = mn.power_change(ds.assign(data=ds.data.copy(data=data)), clean=False).isel(voxel=4)
    assert result.change_db == pytest.approx(-6.02, abs=0.7)
    assert 10 * np.log10(result.power / result.baseline_power) > -5


def test_a_shorter_baseline_does_not_raise_the_map():
    rng = np.random.default_rng(0)
    after, before = (rng.chisquare(n, (40_000, 10)) / n for n in (16, 4))
    plain = 10 * np.log10(after.mean(axis=1) / before.mean(axis=1))
    assert plain.mean() == pytest.approx(4.34 * (1 / 40 - 1 / 160), abs=0.015)
    assert abs(10 * np.log10(_unbiased_level(after) / _unbiased_level(before)).mean()) < 0.015


@pytest.mark.parametrize("analysis", [mn.power_change, mn.power_spectrum])
@pytest.mark.parametrize(
    ("seconds", "gains", "cause"),
    [
        (30, 1, None),
        (1, 1, "it lasts 1 s"),
        (30, 0.2, "far quieter"),
        (30, np.r_[3, 3, 3, [1] * 13][:, None, None], "louder than the recording on 3 of 16"),
    ],
)
def test_a_room_that_does_not_suit_is_named(analysis, seconds, gains, cause):
    rng = np.random.default_rng(0)
    ds = noise(rng, 1, np.arange(6000) / 200)
    ds = ds.assign(data=ds.data.copy(data=rng.normal(size=ds.data.shape)))
    times = np.arange(200 * seconds) / 200
    room = mn.from_arrays(gains * rng.normal(size=(16, len(times), 1)), times)
    if cause is None:
        assert "note" not in analysis(ds, "beta", baseline=room).attrs
        return
    with pytest.warns(mn.MegWarning, match=cause):
        assert cause in analysis(ds, "beta", baseline=room).attrs["note"]
