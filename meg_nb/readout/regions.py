"""A map summed up by region."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.readout.peaks import (
    is_signed,
    map_values,
    peak_columns,
    peaks,
    significant_first,
    strengths,
)
from meg_nb.support.docstrings import documented


@documented(like=peaks)
def regions(result: xr.Dataset, *, variable: str = "activity", atlas: Any = None) -> pd.DataFrame:
    """A map as a table with a row for each region, the strongest first.

    For a region's time course, give its name to `time_courses`.

    Returns
    -------
    pandas.DataFrame
        `region`; its strongest `voxel`, with the columns of `peaks`; and the `mean` over its
        `n_voxels`, which for a scan over time is at the `time` of that peak. A region beside a
        strong source ranks high without having a source of its own. Voxels 3 mm or more outside
        every region, as in white matter, are left out.

    Examples
    --------
    >>> import meg_nb as mn
    >>> result = mn.scan(mn.simulate(array="neuromag102", spacing=0.02))
    >>> mn.regions(result).region[0] == mn.peaks(result).region[0]
    True
    """
    values = map_values(result, variable, over_time=True)
    named = name_places(result, atlas=atlas)
    if not any(named.names):
        raise ValueError(f"{named.note} Load a recording that has a head position.")
    rows = values.reshape(len(values), -1)
    sizes = strengths(
        significant_first(result, variable, rows), variable, is_signed(result, variable)
    )
    tops = sizes.max(axis=1)
    order = np.argsort(-tops, kind="stable")
    order = order[(np.isfinite(tops) & named.within)[order]]
    groups, names = pd.factorize(named.names[order])
    voxels = order[np.unique(groups, return_index=True)[1]]
    samples = sizes[voxels].argmax(axis=1)
    members = pd.Series(rows[order, samples[groups]]).groupby(groups)
    places, heights = schema.positions(result)[voxels], rows[voxels, samples]
    columns = peak_columns(result, variable, voxels, samples, heights, places)
    summary = {"mean": members.mean().to_numpy(), "n_voxels": members.count().to_numpy()}
    table = pd.DataFrame({"region": names} | columns | summary)
    table.attrs["regions"] = named.note
    return table
