import tracemalloc

import numpy as np
import xarray as xr

from meg_nb.support.origin import origin_of, traced


def test_data_with_a_sensor_cut_off_are_not_copied_and_their_change_is_noticed():
    trials = np.ones((100, 51, 400))

    @traced
    def make():
        return xr.Dataset({"data": (("trial", "sensor", "time"), trials[:, :50])})

    make()  # the first call imports what it needs
    tracemalloc.start()
    try:
        ds = make()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < trials.nbytes / 4
    assert origin_of(ds) is not None
    trials[70, 49, 399] = 2
    assert origin_of(ds) is None
