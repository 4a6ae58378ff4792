import numpy as np
import pytest

import meg_nb as mn

PARTS = {"array": "neuromag102", "spacing": 0.02, "trials": {"a": 3, "b": 3}, "band": (None, 40)}


def test_one_source_of_one_condition_is_scaled_and_delayed():
    plain = mn.simulate("lifelike", **PARTS).true_moment.values
    changed = mn.simulate("lifelike", gains={"a": [-2, 1]}, delays={"a": [0.02, 0]}, **PARTS)
    expected = plain.copy()
    expected[0, 5:, :3] = -2 * plain[0, :-5, :3]  # 20 ms are five samples
    errors = (changed.true_moment.values - expected)[:, :-10]  # the filter rings at a trial's end
    assert np.abs(errors).max() < 0.01 * np.abs(plain).max()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"gains": {"a": [1, 2, 3]}}, "each of the 2 sources"),
        ({"gains": {"a": np.inf}}, "gains"),
        ({"delays": {"a": 20}}, "delays"),
        ({"delays": {"c": 0.02}}, "condition in delays"),
    ],
)
def test_impossible_changes_are_refused(parts, message):
    with pytest.raises(ValueError, match=message):
        mn.simulate("lifelike", **PARTS | parts)
