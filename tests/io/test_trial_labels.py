import numpy as np
import pandas as pd
import pytest
import xarray as xr

import meg_nb as mn
from meg_nb.schema import trial_indices
from tests.mne_cases import left_epochs


@pytest.fixture(scope="module")
def epochs():
    epochs = left_epochs(n_trials=6)
    epochs.events[:, 2] = [1, 2, 3, 1, 2, 3]
    epochs.event_id = {"tone/left": 1, "tone/right": 2, "flash/left": 3}
    epochs.metadata = pd.DataFrame(
        {
            "reaction time": np.linspace(0.3, 0.8, 6),
            "correct": [True, False] * 3,
            "word": pd.Categorical(["früh", None, "=1"] * 2),
            "rating": pd.array([1, None, 3] * 2, dtype="Int64"),
            "time": pd.to_timedelta(np.arange(6), "s"),
            "tone/left": np.arange(6),
        }
    )
    return epochs.drop([4])


@pytest.fixture(scope="module")
def ds(epochs):
    return mn.load(epochs, spacing=0.04)


@pytest.mark.parametrize("tag", ["tone", "left", "left/tone", "flash/left"])
def test_tags_select_what_they_select_in_mne(epochs, ds, tag):
    chosen = ds.data.values[:, :, trial_indices(ds, tag)]
    np.testing.assert_array_equal(chosen.transpose(2, 0, 1), epochs[tag].get_data())


def test_tags_in_analyses(ds):
    xr.testing.assert_equal(mn.scan(ds, condition="left"), mn.scan(ds.isel(trial=[0, 2, 3, 4])))
    with pytest.raises(ValueError, match="share trials"):
        mn.contrast(ds, "tone", "left")
    with pytest.raises(ValueError, match=r"'ton'.*'tone', 'left'"):
        mn.scan(ds, condition="ton")


def test_metadata_become_coordinates_that_can_be_saved(ds, tmp_path):
    np.testing.assert_allclose(ds.reaction_time, [0.3, 0.4, 0.5, 0.6, 0.8])
    np.testing.assert_array_equal(ds.rating, [1, np.nan, 3, 1, 3])
    assert ds.word.values.tolist() == ["früh", "", "=1", "früh", "=1"]
    assert ds.metadata_time.values.tolist() == ds.tone_left.values.tolist() == [0, 1, 2, 3, 5]
    assert ds.sel(trial=ds.correct).sizes["trial"] == 2
    mn.save(ds, tmp_path / "a.nc")
    xr.testing.assert_identical(mn.load(tmp_path / "a.nc"), ds)


def test_metadata_of_several_recordings(epochs):
    ds = mn.load([epochs, left_epochs(n_trials=2)], spacing=0.04)
    np.testing.assert_array_equal(ds.tone_left, [0, 1, 2, 3, 5, np.nan, np.nan])
    assert ds.word.values.tolist()[-3:] == ["=1", "", ""]
