"""What one call has made of a recording serves the next, and changes no result."""

import gc
import weakref

import numpy as np
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.covariance import noise
from meg_nb.detection import choice
from meg_nb.preparation import remembered
from meg_nb.preparation.cleaning import clean
from meg_nb.support.memo import checksum

pytestmark = pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")


@pytest.fixture(scope="module")
def original():
    parts = {"rate": 200, "baseline": 0.2, "duration": 0.3, "spacing": 0.025}
    source = mn.Source((-0.04, 0.0, 0.06), amplitude=40e-9)
    return mn.simulate(sources=[source], array="neuromag102", trials={"a": 9, "b": 9}, **parts)


@pytest.fixture
def ds(original):
    return original.copy(deep=True)


def counted(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(1) or real(*a, **k))
    return calls


def test_conditions_and_methods_share_the_noise_and_the_null(ds, monkeypatch):
    learned = counted(monkeypatch, noise, "TrialNoise")
    nulls = counted(monkeypatch, choice, "TrialNull")
    for condition in "ab":
        for method in (mn.scan, mn.count_sources, mn.find_sources):
            method(ds, condition=condition)
    # Once for both conditions, and once for all trials as one.
    assert (len(learned), len(nulls)) == (2, 3)


def test_results_do_not_depend_on_earlier_calls_or_on_what_became_of_their_results(ds):
    jobs = [
        lambda: mn.scan(ds, condition="a"),
        lambda: mn.count_sources(ds, condition="b"),
        lambda: mn.find_sources(ds, condition="b"),
        lambda: mn.estimate_covariance(ds, trials="covariance_first"),
        lambda: mn.time_courses(ds, at=[(-0.04, 0.0, 0.06)]),
    ]
    alone = []
    for job in jobs:
        remembered.forget()
        alone.append(job().copy(deep=True))
    for number in [4, 3, 2, 1, 0, 1, 2, 3, 4, 0]:
        result = jobs[number]()
        xr.testing.assert_identical(result, alone[number])
        for variable in result.data_vars.values():
            if variable.dtype.kind == "f" and variable.values.flags.writeable:
                variable.values[...] = 7.0


def in_place(name, at, change):
    def apply(ds):
        ds[name].values[at] = change(ds[name].values[at])

    return apply


@pytest.mark.parametrize(
    "change",
    [
        in_place("data", (3, 50, 2), lambda value: value + 1e-13),
        in_place("data", (..., 0), np.negative),
        in_place("leadfield", (5, 7), lambda values: 2 * values),
        in_place("condition", 0, lambda label: "b" if label == "a" else "a"),
        lambda ds: ds.attrs.update(rank=60),
    ],
)
def test_a_change_in_place_is_noticed(ds, change):
    before = mn.scan(ds, condition="a")
    change(ds)
    after = mn.scan(ds, condition="a")
    assert not after["activity"].equals(before["activity"])
    xr.testing.assert_identical(after, mn.scan(ds.copy(deep=True), condition="a"))


def test_equal_arrays_do_not_stand_in_for_ones_that_change_later(ds):
    expected = mn.scan(ds.copy(deep=True), condition="b", trials="covariance_first")
    mn.scan(ds, condition="a", trials="covariance_first")
    old = ds["data"].values
    ds["data"] = ds["data"].copy(deep=True)
    old *= 2
    xr.testing.assert_identical(mn.scan(ds, condition="b", trials="covariance_first"), expected)


def test_nothing_outlives_its_dataset(original):
    ds = original.copy(deep=True)
    mn.find_sources(ds, condition="a")
    data = weakref.ref(ds["data"].values)
    del ds
    gc.collect()
    assert data() is None


def test_time_courses_read_a_large_recording_for_changes_once(ds, monkeypatch):
    result = mn.scan(ds)
    monkeypatch.setattr(remembered, "_MOST_IN_A_TRIAL", 0)
    reads = counted(monkeypatch, clean, "_fingerprint")
    mn.time_courses(ds, result)
    assert len(reads) == 1


def test_nothing_is_kept_where_memory_is_short(ds, monkeypatch):
    monkeypatch.setattr(remembered, "available_memory", lambda: 5e8)
    nulls = counted(monkeypatch, choice, "TrialNull")
    mn.count_sources(ds), mn.count_sources(ds)
    assert len(nulls) == 2


def test_a_checksum_sees_every_value_of_any_layout():
    values = np.random.default_rng(0).normal(size=(7, 120_000, 3))
    for view in (values, values.T, values[1:, ::2], values[::-1, :, 1:]):
        before = checksum(view)
        assert checksum(view) == before
        values[6, 8998, 2] += 1e-12
        assert checksum(view) != before


def test_a_reversed_view_of_the_trials_is_cleaned_anew():
    parts = {"array": "neuromag102", "spacing": 0.025, "trials": 20, "sources": 0}
    ds = mn.simulate("lifelike", **parts).drop_vars(["between", "reference"], errors="ignore")
    data = np.ascontiguousarray(ds.data.values)  # the trials lie next to each other in memory
    data[7, 80:, 2] += 200 * data.std()
    ds = ds.assign(data=ds.data.copy(data=data))
    kept = mn.clean(ds).trial.values
    assert len(kept) == 19
    backwards = mn.clean(ds.isel(trial=slice(None, None, -1)))
    np.testing.assert_array_equal(backwards.trial.values, kept[::-1])
