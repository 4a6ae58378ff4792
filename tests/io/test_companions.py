"""EOG and ECG, and the record between trials, against MNE's own samples."""

import mne
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

import meg_nb as mn
from meg_nb.signal.filtering import filter_array
from tests.mne_cases import neuromag

pytestmark = pytest.mark.filterwarnings("ignore::meg_nb.MegWarning")
OTHERS = {"EOG 061": "eog", "EOG 062": "eog", "EKG": "misc", "EEG 001": "eeg"}
LENGTH = 71


def record(seconds=20, seed=0, lift=0.0):
    rng, info = np.random.default_rng(seed), neuromag("mag", 100.0)
    info["dev_head_t"]["trans"][2, 3] += lift
    raw = mne.io.RawArray(1e-13 * rng.normal(size=(102, 100 * seconds)), info)
    others = mne.create_info(list(OTHERS), 100.0, list(OTHERS.values()))
    volts = mne.io.RawArray(1e-5 * rng.normal(size=(4, raw.n_times)), others)
    raw.add_channels([volts], force_update_info=True).info["bads"] = ["EOG 062"]
    return raw


def events(*onsets):
    return np.array([[onset, 0, 1] for onset in onsets])


def load(source, **options):
    return mn.load(source, **{"spacing": 0.03, "progress": False} | options)


def starts_of(ds, whole):
    """Where each piece lies in the record, which it must equal."""
    pieces = ds.between.values.transpose(2, 0, 1)
    starts = [np.abs(whole - piece[:, :1]).sum(axis=0).argmin() for piece in pieces]
    for start, piece in zip(starts, pieces, strict=True):
        np.testing.assert_allclose(piece, whole[:, start : start + piece.shape[1]], atol=2e-16)
    return np.array(starts)


def test_the_real_raw_file_is_cut_as_mne_cuts_it(files):
    ds = mn.datasets.auditory_visual_raw(spacing=0.03, progress=False)
    raw = mne.io.read_raw_fif(mn.datasets.auditory_visual_raw_file())
    epochs = mne.Epochs(raw, mne.find_events(raw), [1, 2, 3, 4], baseline=None, preload=True)
    np.testing.assert_array_equal(ds.reference.transpose("trial", ...), epochs.get_data("eog"))
    np.testing.assert_allclose(ds.data.transpose("trial", ...), epochs.get_data("meg"), atol=1e-17)
    names = np.array(["", "tone/left", "tone/right", "flash/left", "flash/right"])
    assert list(ds.condition) == list(names[epochs.events[:, 2]])
    assert "MNE-Python" in ds.credit
    starts_of(ds, raw.load_data().apply_proj().get_data("meg"))


def test_references_of_raw_epochs_and_averages():
    raw, kept = record(), ["EOG 061", "EKG"]
    epochs = mne.Epochs(raw, events(100, 900), baseline=None)
    average = epochs.average("all")
    for ds, expected in [
        (load(raw), raw.get_data(kept)[None]),
        (load(raw, events=epochs.events), epochs.get_data(kept)),
        (load(epochs), epochs.get_data(kept)),
        (load(average), average.get_data(kept)[None]),
    ]:
        assert list(ds.reference_channel) == kept
        assert list(ds.reference_type) == ["eog", "ecg"]
        np.testing.assert_array_equal(ds.reference.transpose("trial", ...), expected)
    assert mn.check(ds).found["EOG and ECG"] == "EOG: EOG 061; ECG: EKG"
    assert set(load(epochs.load_data().pick("meg")).data_vars) == {"data", "leadfield"}


def test_both_are_filtered_before_they_are_cut():
    raw, band = record(), (2.0, 20.0)
    ds = load(raw, events=events(900), band=band, exclude=raw.ch_names[:1])
    whole = filter_array(raw.get_data(), 100.0, band)
    np.testing.assert_allclose(ds.reference[0, :, 0], whole[102, 880:951], atol=2e-8)
    starts_of(ds, whole[1:102])


def test_pieces_are_spread_and_avoid_trials_bad_spans_holes_and_each_other():
    raw, onsets = record(100), [10, 300, 330, 2000, 5000]
    raw.annotations.append(19.9, 5, "bad")
    ds = load(raw, events=events(*onsets))
    starts = starts_of(ds, raw.get_data("meg"))
    assert list(ds.gap) == list(range(60 - 3))
    assert np.diff(starts).min() >= LENGTH and starts[0] < 300 and starts[-1] > 9700
    assert np.abs(starts[:, None] - (np.array(onsets) - 20)).min() >= LENGTH
    assert not ((starts > 1990 - LENGTH) & (starts < 2490)).any()
    raw[5, starts[-1]] = raw[102, 300] = np.nan
    holed = load(raw, events=events(*onsets))
    xr.testing.assert_equal(holed.between, ds.between[:, :, :-1])
    assert list(holed.reference_channel) == ["EKG"] and "EOG 061" in holed.left_out
    assert "gap" not in load(record(100), events=events(*range(100, 6100, 100))).dims


def test_runs_share_channels_the_allowance_and_one_head_position():
    runs = [record(40), record(40, 1, lift=0.008).drop_channels("EKG")]
    for start in range(151, 3900, LENGTH):  # every piece of the moved run repeats its trial
        runs[1][:, start : start + LENGTH] = runs[1][:, 80:151][0]
    ds = load(runs, events=events(100))
    assert list(ds.reference_channel) == ["EOG 061"] and "EKG" in ds.left_out
    np.testing.assert_array_equal(ds.reference[0, :, 1], runs[1].get_data("EOG 061")[0, 80:151])
    assert ds.sizes["gap"] == 58
    assert not np.allclose(ds.data[:, :, 1], runs[1].get_data("meg")[:, 80:151], atol=1e-15)
    np.testing.assert_allclose(ds.between[:, :, 45], ds.data[:, :, 1], atol=1e-20)


def test_both_follow_the_data(tmp_path):
    ds = load(record(), events=events(*range(100, 1000, 100)))
    one = mn.validate(ds.isel(trial=3, gap=1, reference_channel=0).transpose("time", ...))
    xr.testing.assert_equal(one.reference, ds.reference[[0], :, [3]])
    xr.testing.assert_equal(one.between, ds.between[:, :, [1]])
    with pytest.raises(ValueError, match="'between' must have the dimensions"):
        mn.validate(ds.assign(between=ds.between[0].drop_vars("sensor")))
    mn.save(ds, tmp_path / "ds.nc")
    xr.testing.assert_identical(mn.load(tmp_path / "ds.nc"), ds)
    for source in (ds, mn.load(tmp_path / "ds.nc", lazy=True), mn.regrid(ds, 0.04)):
        filtered = mn.band_filter(source, 5, 20)
        for name in ("reference", "between"):
            np.testing.assert_allclose(filtered[name], filter_array(ds[name].values, 100, (5, 20)))
    for result in (mn.scan(ds), mn.count_sources(ds), mn.find_sources(ds, n_sources=1)):
        assert not {"reference", "between", "gap", "reference_channel"} & set(result.variables)


def test_trial_labels_keep_their_names_unless_a_channel_needs_them():
    import pandas as pd

    labels = pd.DataFrame({"gap": [1, 2], "between": [3, 4], "reference": [5, 6]})
    epochs = mne.Epochs(record(), events(100, 900), metadata=labels, preload=True)
    ds = mn.band_filter(load(epochs), 5, 20)
    assert [list(ds[name]) for name in ("gap", "between", "metadata_reference")] == [
        [1, 2], [3, 4], [5, 6]
    ]  # fmt: skip
    assert list(load(epochs.pick("meg")).reference) == [5, 6]


def test_fieldtrip_channels_are_known_by_name(tmp_path):
    from tests.mne_cases import cell

    rng, names = np.random.default_rng(0), ["M1", "M2", "M3"]
    places = np.array([[0, 0, 0.15], [0.05, 0, 0.14], [0, 0.05, 0.14]])
    grad = {"label": cell(names), "coilpos": places, "coilori": np.eye(3)[[2] * 3], "unit": "m"}
    labels = cell([*names, "HEOG", "Cz"])
    trial = rng.normal(size=(5, 50)) * np.c_[[1e-13, 1e-13, 1e-13, 30, 30]]
    header = {"label": labels, "chanunit": cell(["T"] * 3 + ["uV"] * 2)}
    data = {"label": labels, "time": np.arange(50) / 100, "avg": trial, "hdr": header}
    savemat(tmp_path / "ft.mat", {"data": data | {"grad": grad | {"tra": np.eye(3)}}})
    ds = load(tmp_path / "ft.mat")
    assert list(ds.reference_channel) == ["HEOG"]
    np.testing.assert_allclose(ds.reference[0, :, 0], 1e-6 * trial[3])
