"""The time courses that spatial filters give."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from meg_nb import schema
from meg_nb.beamformers.options import Options
from meg_nb.covariance.selection import check_finite, whole_segment
from meg_nb.preparation.cleaning.clean import find_artefacts
from meg_nb.preparation.remembered import checked_once
from meg_nb.readout.filters import filters
from meg_nb.readout.map_filters import sensors_in_recording
from meg_nb.support.checks import warn
from meg_nb.support.docstrings import documented
from meg_nb.support.memory import check_memory


@documented(like=filters, see=("find_sources", "peaks", "to_epochs", "time_frequency"))
def time_courses(
    ds: xr.Dataset,
    result: Any = None,
    voxels: int | Sequence[int] | ArrayLike | None = None,
    *,
    at: Any = None,
    vector: bool = False,
    average: bool = True,
    atlas: Any = None,
    summary: str = "component",
) -> xr.Dataset:
    """The dipole moments of sources, places or regions, over the whole length of the trials.

    They are the data through the weights that `filters` gives, and explains.

    Parameters
    ----------
    average
        Average over the trials of the result's condition, or keep each. Trials that cleaning
        leaves out are left out here too.

    Returns
    -------
    xarray.Dataset
        `moment(voxel[, orientation], time[, trial])` in A m; `direction`; and, unless
        `vector`, `autocorrelation(voxel, lag)` in the active window. Fitted sources lie along
        `source` instead. Offsets in the data stay in the moments.

    Examples
    --------
    >>> import meg_nb as mn
    >>> ds = mn.simulate("auditory", array="neuromag102", spacing=0.02, trials=20, average=False)
    >>> mn.time_courses(ds, mn.find_sources(ds), average=False).moment.dims
    ('source', 'time', 'trial')
    """
    ds = schema.validate(ds)
    with checked_once():
        found = filters(ds, result, voxels, at=at, vector=vector, atlas=atlas, summary=summary)
        courses, attrs = applied(found, ds, average), found.attrs
    several = "condition" in courses.coords and len(np.unique(courses["condition"])) > 1
    of_average = attrs["filters"] == "map" and attrs.get("trials") == "average_first"
    if several and of_average and "filter_gain" not in result:
        warn(
            "These filters cancel the noise of all conditions' average, which exaggerates any "
            "difference between the conditions. To compare them, give the places without the "
            "map: mn.time_courses(ds, mn.peaks(result), average=False)."
        )
    return courses


def applied(found: xr.Dataset, ds: xr.Dataset, average: bool) -> xr.Dataset:
    weights, attrs = found["weights"], found.attrs
    trials = schema.trial_indices(ds, attrs.get("condition"))
    if attrs.get("clean") and "cleaning" not in ds.attrs:
        trials = np.setdiff1d(trials, list(find_artefacts(ds).trials))
    size = weights.size / weights.sizes["sensor"] * ds.sizes["time"]
    check_memory(
        16 * size * (1 if average else len(trials)), "Time courses", "Ask for fewer voxels."
    )
    sensors = sensors_in_recording(ds, found["sensor"].values)
    segment = replace(whole_segment(ds, trials), sensors=sensors)
    rows = weights.values.reshape(-1, len(sensors))
    samples = segment.filtered(rows, average)
    if not np.isfinite(samples[np.isfinite(rows).all(axis=1)]).all():
        check_finite(np.diag(segment.covariance), found["sensor"].values)
    moments = samples.reshape(*weights.shape[:-1], ds.sizes["time"], -1)
    dims = (*weights.dims[:-1], "time", "trial")
    courses = found.drop_dims("sensor").assign(moment=(dims, moments, {"units": "A m"}))
    courses = courses.assign_coords(time=ds.variables["time"]).assign_attrs(kind="time_courses")
    if average:
        courses = courses.squeeze("trial")
    else:
        labels = [name for name in ds.coords if ds.variables[name].dims == ("trial",)]
        courses = courses.assign_coords({name: ds.variables[name][trials] for name in labels})
    if "orientation" in weights.dims:
        return courses
    window = schema.active_slice(segment.times, attrs.get("active"))
    lags = min(attrs.get("lags", Options.lags), window.stop - window.start - 1)
    segment = segment.averaged() if attrs.get("trials") == "average_first" else segment
    covariances = segment.within(window).autocovariances(rows, lags)
    correlations = ((weights.dims[0], "lag"), covariances / covariances[:, :1])
    return courses.assign(autocorrelation=correlations).assign_coords(lag=np.arange(lags + 1))
