"""Each stimulus gives one trial, at its time and under its name."""

import mne
import numpy as np
import pytest

import meg_nb as mn
from meg_nb.support.checks import collecting_warnings
from tests.mne_cases import neuromag

ONSETS = 100 + 250 * np.arange(20)


def bare_info():
    return mne.create_info(12, 250.0, "mag")


def noise_raw(samples=5200, info=None, **options):
    info = info or bare_info()
    noise = np.random.default_rng(0).normal(size=(info["nchan"], samples))
    return mne.io.RawArray(1e-13 * noise, info, **options)


def events(onsets, codes=1):
    return np.column_stack([onsets, 0 * onsets, codes + 0 * onsets])


def loaded(source, **options):
    with collecting_warnings() as heard:
        ds = mn.load(source, spacing=0.04, progress=False, **options)
    return ds, " ".join(heard)


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
@pytest.mark.parametrize("kind", ["raw", "epo"])
def test_parts_of_a_split_file_are_read_once(tmp_path, kind, naming):
    whole = noise_raw(8000, neuromag("mag"))
    whole = whole if kind == "raw" else mne.make_fixed_length_epochs(whole, preload=True)
    ending = "meg" if kind == "raw" else kind
    whole.save(tmp_path / f"p-7_{ending}.fif", split_size="2.5MB", split_naming=naming)
    parts = sorted(tmp_path.iterdir(), key=lambda path: (len(path.name), path.name))
    assert len(parts) > 2
    first, said = loaded(parts[0])
    assert first.data.size == whole.get_data().size and not said
    for listed in (parts, parts[::-1], parts[::2], {"task": parts}):
        ds, said = loaded(listed)
        np.testing.assert_array_equal(ds.data, first.data)
        assert not said
    for part in parts[1:3]:
        assert "later part of a split file" in loaded(part)[1]


def test_files_that_are_only_numbered_are_no_parts(tmp_path):
    paths = [tmp_path / name for name in ("run_raw.fif", "run_raw-1.fif")]
    for path, start in zip(paths, (0, 8), strict=True):
        noise_raw().crop(start, start + 4).save(path, verbose="error")
    ds, said = loaded(paths)
    assert ds.sizes["trial"] == 2 and not said


def test_a_stimulus_logged_twice_gives_one_trial():
    twice = events(np.r_[ONSETS, ONSETS + 2], np.repeat([1, 2], 20))
    once, said = loaded(noise_raw(), events=events(ONSETS))
    assert not said
    ds, said = loaded(noise_raw(), events=twice[::-1], event_id={"tone": [1, 2]})
    np.testing.assert_array_equal(ds.data[:, :, ::-1], once.data)
    assert "20 of 40 events" in said and "8 ms" in said
    assert "logged twice" in mn.check(ds).found["Left out"]


def test_a_fast_train_keeps_its_events():
    ds, said = loaded(noise_raw(), events=events(100 + 10 * np.arange(450)))
    assert ds.sizes["trial"] == 450 and "left out" not in said


@pytest.mark.parametrize(
    ("onsets", "cause"),
    [
        (4 * (ONSETS + 400), "beyond the end.*sampling rate"),
        (400 + ONSETS // 4, "lower sampling rate"),
        (ONSETS, "before the start"),
    ],
)
def test_events_on_another_clock_are_named(onsets, cause):
    raw = noise_raw(first_samp=400)
    assert not loaded(raw, events=events(ONSETS + 400))[1]
    with pytest.warns(mn.MegWarning, match=cause):
        ds = mn.load(raw, events=events(onsets), progress=False)
    assert "at its stimulus" in ds.attrs["doubts"]


def annotated(name, length, other_length=0.0):
    notes = mne.Annotations(1.0 + np.arange(10), [other_length, length] * 5, ["good", name] * 5)
    return noise_raw().set_annotations(notes)


@pytest.mark.parametrize("length", [0.0, 0.3])
@pytest.mark.parametrize("name", ["edges", "Edgeless", "badminton", "BADGE"])
def test_a_word_that_begins_like_a_mark_is_a_condition(name, length):
    ds, said = loaded(annotated(name, length, length), events="annotations")
    assert ds.condition.values.tolist() == ["good", name] * 5 and not said


@pytest.mark.parametrize("name", ["bad", "Bad/left", "edge"])
def test_a_condition_named_as_a_mark_is_told_and_can_be_asked_for(name):
    ds, said = loaded(annotated(name, 0.3, 0.3), events="annotations")
    assert ds.sizes["trial"] == 5 and repr(name) in said
    ds, said = loaded(annotated(name, 0.3, 0.3), events="annotations", event_id=["good", name])
    assert ds.sizes["trial"] == 10 and not said


@pytest.mark.parametrize("name", ["BAD_muscle", "bad blink", "badblink", "Bad Interval/"])
def test_bad_spans_stay_bad(name):
    ds, said = loaded(annotated(name, 0.9), events="annotations")
    assert ds.condition.values.tolist() == ["good"] and "4 of 5 trials touch" in said


def test_events_without_a_name_are_told_by_their_value(tmp_path):
    rows = ["n/a\t11", "n/a\t12", "face\t5", "face\t6"]
    lines = [f"{1 + at}\t0\t{row}" for at, row in enumerate(rows)]
    (tmp_path / "e.tsv").write_text("\n".join(["onset\tduration\ttrial_type\tvalue", *lines]))
    ds, _ = loaded(noise_raw(), events=tmp_path / "e.tsv")
    assert ds.condition.values.tolist() == ["11", "12", "face", "face"]


def test_runs_are_held_to_their_own_headers_rank():
    def run(seed, rank):
        mixing = np.random.default_rng(0).normal(size=(24, rank))
        data = mixing @ np.random.default_rng(seed).normal(size=(5, rank, 200))
        epochs = mne.EpochsArray(1e-13 * data, mne.create_info(24, 250.0, "mag"))
        with epochs.info._unlock():
            epochs.info["proc_history"] = [{"max_info": {"sss_info": {"nfree": 16}}}]
        return epochs

    ds, said = loaded([run(1, 16), run(2, 16)])
    assert ds.attrs["rank"] == 16 and not said
    assert "rank 14, where the header implies 16" in loaded([run(1, 14), run(2, 14)])[1]
