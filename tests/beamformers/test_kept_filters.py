import numpy as np
import pytest

import meg_nb as mn
from meg_nb.beamformers.indices import INDICES


@pytest.mark.parametrize("method", [*INDICES, "power_change"])
def test_a_maps_filters_apply_to_other_trials(small, method, tmp_path):
    is_scan = method != "power_change"
    result = mn.scan(small, method, noise="diagonal") if is_scan else mn.power_change(small)
    mn.save(result, tmp_path / "map.nc")
    other = small.isel(trial=[7], sensor=slice(None, None, -1))
    courses = mn.time_courses(other, mn.load(tmp_path / "map.nc").isel(voxel=slice(9, 99)), 50)
    expected = mn.filters(small, result, 50).weights.values @ small.data.values[:, :, 7]
    np.testing.assert_allclose(courses.moment, expected, atol=1e-9 * np.abs(expected).max())


def test_the_filter_of_a_power_change_has_unit_gain(small):
    found = mn.filters(small, mn.power_change(small), 50)
    field = small.leadfield.sel(voxel=50).values @ found.direction.values[0]
    assert found.weights.values[0] @ field == pytest.approx(1)


def test_missing_sensors_and_filters_are_named(small):
    result = mn.scan(small, "sam")
    with pytest.raises(ValueError, match="which ds lacks"):
        mn.time_courses(small.isel(sensor=slice(1, None)), result)
    with pytest.warns(mn.MegWarning, match="other data"):
        mn.time_courses(small.isel(trial=[0]), result.drop_dims(["filter_sensor", "filter_axis"]))
