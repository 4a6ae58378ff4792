"""What one measure of a rhythm checks, the others check."""

from functools import partial

import numpy as np
import pytest

import meg_nb as mn

SIBLINGS = [
    mn.power_change,
    partial(mn.scan_over_time, band="beta"),
    partial(mn.time_frequency, frequencies=[20]),
]


@pytest.fixture(scope="module")
def ds():
    parts = {"array": "neuromag102", "spacing": 0.03, "rate": 125, "baseline": 0.3, "duration": 0.3}
    return mn.simulate(sources=[], trials=40, **parts)


@pytest.mark.parametrize("measure", SIBLINGS)
def test_a_flat_baseline_few_trials_and_averages(ds, measure):
    with pytest.raises(ValueError, match="baseline"):
        measure(ds.assign(data=ds.data.where(ds.time >= 0, 0)), clean=False)
    with pytest.warns(mn.MegWarning) as said:
        measure(ds.isel(trial=[0, 1]).assign_coords(n_averaged=("trial", [9, 9])), clean=False)
    assert any("fewer than 6" in str(one.message) for one in said)
    assert any("An average keeps" in str(one.message) for one in said)


def test_a_band_over_time_is_the_same_however_it_is_stored(ds):
    """Many trials are kept as a root of their products; here few are, and then repeated."""
    few = ds.isel(trial=range(8))
    many = few.isel(trial=list(range(8)) * 10).assign_coords(trial=range(80))
    options = {"band": "beta", "loading": 0.05, "clean": False}
    one, other = (mn.scan_over_time(one, **options).activity for one in (few, many))
    assert np.ptp(one.values) > 3
    np.testing.assert_allclose(one, other, atol=1e-3)
