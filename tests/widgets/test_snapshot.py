import xarray as xr

import meg_nb as mn


def test_changes_in_place_do_not_reach_an_open_explorer(small):
    ds = small.copy(deep=True)
    explorer = mn.explore(ds)
    ds.data.values[:] = ds.data.values[::-1].copy()
    ds["leadfield"] *= 2
    ds.condition.values[:] = "b"
    explorer.settings = {"index": "sam", "condition": "a"}
    xr.testing.assert_identical(explorer.result, mn.scan(small, "sam", condition="a"))
    xr.testing.assert_identical(mn.explore(ds).result, mn.scan(ds))
