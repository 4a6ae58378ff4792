"""Time courses as MNE's epochs."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meg_nb import schema
from meg_nb.support.checks import listing


def to_epochs(courses: xr.Dataset) -> Any:
    """Single trials of sources, places or regions, for MNE's statistics and decoding.

    Parameters
    ----------
    courses
        From `time_courses` with `average=False`.

    Returns
    -------
    mne.EpochsArray
        A channel for each source, in their order and in A m, of MNE's type "dipole". The
        conditions are its `event_id`, and all the trials' labels its `metadata`. MNE picks only
        sensors by default, so give its methods `picks="all"`.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("auditory", array="neuromag102", spacing=0.02, trials=20, average=False)
    >>> mn.to_epochs(mn.time_courses(ds, mn.find_sources(ds, 2), average=False)).ch_names
    ['source 1', 'source 2']
    """
    import mne

    is_courses = isinstance(courses, xr.Dataset) and courses.attrs.get("kind") == "time_courses"
    if not is_courses or not {"trial", "time"} <= set(courses["moment"].dims):
        raise ValueError("This needs single trials, from mn.time_courses(..., average=False).")
    dim = "source" if "source" in courses.coords else "voxel"
    moment = courses["moment"]
    moment = moment if dim in moment.dims else moment.expand_dims(dim)
    times, names = schema.values(courses, "time"), _channel_names(moment, dim)
    rate = schema.sampling_rate(times)
    if not np.allclose(np.diff(times) * rate, 1, atol=1e-2):
        raise ValueError(
            "These times are not evenly spaced, which MNE needs. Export each unbroken part: "
            "courses.sel(time=slice(start, stop))."
        )
    data = moment.transpose("trial", dim, ..., "time").values.reshape(-1, len(names), len(times))
    if (silent := np.isnan(data).any(axis=(0, 2))).any():
        raise ValueError(f"{listing(np.array(names)[silent])} has no field. Leave it out.")
    labels = {name: one.values for name, one in moment.coords.items() if one.dims == ("trial",)}
    conditions = np.asarray(labels.get("condition", ["trial"] * len(data))).astype(str)
    codes, kinds = pd.factorize(conditions, sort=True)
    return mne.EpochsArray(
        data.copy(),
        mne.create_info(names, rate, "dipole"),
        np.column_stack([np.arange(len(data)) * len(times), 0 * codes, codes + 1]),
        tmin=times[0],
        event_id={str(name): code + 1 for code, name in enumerate(kinds)},
        metadata=pd.DataFrame(labels) if labels else None,
        verbose="error",
    )


def _channel_names(moment: xr.DataArray, dim: str) -> list[str]:
    """Sources count from 1, as in the figures. A name that repeats is numbered."""
    names = [f"{dim} {label + 1 if dim == 'source' else label}" for label in moment[dim].values]
    if "region" in moment.coords:
        names = [str(name) for name in np.atleast_1d(moment["region"].values)]
    repeats = pd.Series(names).groupby(names).cumcount()
    names = [f"{name} ({n + 1})" if n else name for name, n in zip(names, repeats, strict=True)]
    if "orientation" in moment.dims:
        return [f"{name} {axis}" for name in names for axis in moment["orientation"].values]
    return names
