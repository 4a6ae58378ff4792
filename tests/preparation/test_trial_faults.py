"""Trials that are not what the tests assume give the right result, or a message with the cause."""

import mne
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.readout.time_courses import applied
from meg_nb.signal.filtering import filter_array
from meg_nb.support.checks import collecting_warnings
from tests.lifelike import lifelike
from tests.mne_cases import left_epochs

TIMES = np.arange(-50, 100) / 250
ONSETS = 200 * np.arange(30)


def cut(onsets, seed=0):
    """From one record of smooth noise, each trial with an offset of its own."""
    rng = np.random.default_rng(seed)
    record = filter_array(rng.normal(size=(20, 6400)), 250, (1, 40))
    trials = np.stack([record[:, at : at + len(TIMES)] for at in onsets], axis=2)
    return trials + rng.normal(size=(20, 1, len(onsets)))


def said_of(data, **options):
    with collecting_warnings() as heard:
        mn.from_arrays(data, TIMES, **options)
    return " ".join(heard)


@pytest.mark.parametrize("seed", range(5))
def test_independent_trials_pass_even_if_they_overlap(seed):
    assert not said_of(cut(ONSETS, seed))
    assert not said_of(cut(50 * np.arange(100), seed))
    assert not said_of(cut(np.r_[ONSETS, 2], seed))  # one chance coincidence
    pulse = 1e4 * (TIMES == 0)[:, None] * np.random.default_rng(seed).normal(size=(20, 1, 1))
    assert not said_of(cut(ONSETS, seed) + pulse)


def test_copies_are_named_in_any_order_and_after_a_filter():
    order = np.random.default_rng(0).permutation(40)
    data = filter_array(cut(np.r_[ONSETS, ONSETS[:10]])[:, :, order], 250, (None, 30))
    assert "10 of 40 trials repeat another's samples, as when a file is read twice" in said_of(data)


def test_one_stimulus_under_two_codes_is_named_where_both_are_used():
    names = np.repeat(["trigger", "diode"], 30)
    data = cut(np.r_[ONSETS, ONSETS + 2])
    said = said_of(data, conditions=names)
    assert "8 ms later" in said and "'diode' repeats 'trigger'" in said
    ds = mn.from_arrays(data, TIMES, conditions=names)
    for condition, is_told in ((None, True), ("diode", False)):
        with collecting_warnings() as heard:
            mn.count_sources(ds, condition=condition, clean=False)
        assert any("logged twice" in text for text in heard) == is_told


@pytest.mark.parametrize("filling", ["zeros", "last sample", "filtered zeros"])
def test_padding_is_named(filling):
    data = cut(ONSETS)
    data -= data.mean(axis=1, keepdims=True)
    data[:, 101:, ::2] = data[:, 100:101, ::2] if filling == "last sample" else 0
    if filling == "filtered zeros":
        assert "15 of 30 trials are constant" in said_of(filter_array(data, 250, (None, 40)))
    else:
        assert "15 of 30 trials are constant for some or all of 0.2" in said_of(data)
        with collecting_warnings() as heard:
            mn.count_sources(mn.from_arrays(data[:, :100], TIMES[:100]))
        assert not heard


def test_a_blanked_pulse_is_no_padding():
    data = cut(ONSETS)
    data[:, 49:54] = 0
    assert not said_of(data)


def test_trials_without_their_average_show_their_power():
    ds = lifelike(spacing=0.02, sources=1, response="rhythm", change=3.0)
    induced = ds.assign(data=(ds.data - ds.data.mean("trial")).transpose(*ds.data.dims))
    with pytest.warns(mn.MegWarning, match="average has been subtracted"):
        result = mn.scan(induced)
    assert result.activity.argmax("voxel") == mn.scan(ds).activity.argmax("voxel")
    with pytest.raises(ValueError, match="subtracted"):
        mn.scan(induced, trials="average_first")
    with collecting_warnings() as heard:
        mn.power_change(induced, (15, 25))
    assert not any("subtracted" in text for text in heard)


def test_averages_weigh_as_in_mne():
    epochs = left_epochs(n_trials=30)
    parts = [epochs[:29].average(), epochs[29:].average()]
    for part in parts:
        part.comment = "tone"
    whole, apart = (
        mn.load(source, spacing=0.025, progress=False)
        for source in (mne.combine_evoked(parts, "nave"), parts)
    )
    one, two = mn.scan(whole), mn.scan(apart)
    np.testing.assert_allclose(two.activity, one.activity, rtol=0.02)
    filters = mn.filters(whole, one)
    courses = [applied(filters, ds, average=True).moment for ds in (whole, apart)]
    np.testing.assert_allclose(*courses, atol=1e-15)
    places = [mn.schema.positions(mn.find_sources(ds)) for ds in (whole, apart)]
    np.testing.assert_allclose(*places, atol=0.001)
