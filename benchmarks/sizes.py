"""How large the time courses of lifelike sources come out, with the true skull as head model."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

import meg_nb as mn
from benchmarks.lifelike import NEAR, ordinary
from benchmarks.pages import measurement, percent, table
from meg_nb.head.anatomy.atlas import name_places
from meg_nb.head.fields.off_grid import OffGridFields
from meg_nb.head.sensors.coils import Coils
from meg_nb.schema import positions
from meg_nb.simulation.cortex import coarse_skull, skull_fields
from meg_nb.support.tasks import one_blas_thread

RUNS, WITHIN = 30, 0.15


@cache
def _lead_field() -> xr.Variable:
    ds = ordinary(0, sources=0, trials=1)
    fields, points = skull_fields(coarse_skull(), Coils.of_dataset(ds)), positions(ds)
    along = [fields(points, np.broadcast_to(axis, points.shape)) for axis in np.eye(3)]
    return xr.Variable(("sensor", "voxel", "orientation"), np.transpose(along, (2, 1, 0)))


def in_true_skull(ds: xr.Dataset) -> xr.Dataset:
    ds = ds.assign(leadfield=_lead_field()).assign_attrs(head_model="bem")
    del ds.attrs["sphere_origin"]
    return ds


def size_ratio(course: np.ndarray, truth: np.ndarray) -> float:
    """The least-squares factor from the true course to the estimate, whatever its sign."""
    truth = truth - truth.mean()
    return float(abs(course @ truth) / (truth @ truth))


def audible_shares(ds: xr.Dataset) -> np.ndarray:
    """Of each true moment, the part in the plane that the gradiometers see best."""
    fields = OffGridFields(ds).fields(positions(ds, "true_"))[:, :, ds["sensor_type"] == "grad"]
    planes = np.linalg.svd(fields, full_matrices=False)[0][:, :, :2]
    return np.linalg.norm(np.einsum("so,sok->sk", ds["true_direction"].values, planes), axis=1)


def sizes(ds: xr.Dataset) -> list[dict[str, object]]:
    """A row for each way of naming a source's place, and each source that it comes near."""
    true, truth = positions(ds, "true_"), ds["true_moment"].mean("trial").values
    result, sources = mn.scan(ds), mn.find_sources(ds)
    named, peaks = name_places(ds, true), mn.peaks(result, n=len(true))
    of_average = mn.scan(ds, trials="average_first")
    ways = {
        "Found sources": mn.time_courses(ds, sources) if sources.sizes["source"] else None,
        "The true places": mn.time_courses(ds, true),
        "The map's peaks": mn.time_courses(ds, result, peaks["voxel"]),
        "The same, by the filters of an average": mn.time_courses(ds, of_average, peaks["voxel"]),
    }
    rows, shares = [], audible_shares(ds)
    for way, courses in ways.items():
        distances = cdist(true, positions(courses)) if courses else np.full((len(true), 1), np.inf)
        for number in np.flatnonzero(distances.min(axis=1) <= NEAR):
            course = courses["moment"].values[distances[number].argmin()]
            rows.append(
                {"way": way, "ratio": size_ratio(course, truth[number]), "audible": shares[number]}
            )
    alone = [n for n in np.flatnonzero(named.within) if (named.names == named.names[n]).sum() == 1]
    if alone:
        courses = mn.time_courses(ds, list(named.names[alone]))["moment"].values
        ratios = map(size_ratio, courses, truth[alone])
        rows += [
            {"way": "The true regions", "ratio": ratio, "audible": share}
            for ratio, share in zip(ratios, shares[alone], strict=True)
        ]
    return rows


@measurement
def lifelike_sizes() -> pd.DataFrame:
    with one_blas_thread():
        runs = (ordinary(9000 + run, sources=1 + run % 3) for run in range(RUNS))
        return pd.DataFrame([row for ds in runs for row in sizes(in_true_skull(ds))])


def section(runs: pd.DataFrame) -> str:
    runs = runs.assign(right=(runs["ratio"] - 1).abs() <= WITHIN)
    rows = [
        [
            way,
            len(part),
            "{:.2f} ({:.2f} to {:.2f})".format(*part["ratio"].quantile([0.5, 0.1, 0.9])),
            percent(part["right"]),
            percent((part["ratio"] / part["audible"] - 1).abs() <= WITHIN),
        ]
        for way, part in runs.groupby("way", sort=False)
    ]
    header = ["Time courses of", "Sources", "Size", "Within 15%", "Within 15% of what MEG sees"]
    return f"""## The size of a time course

These {RUNS} recordings have one to three sources that overlap in time, and are analysed with
the BEM that made them, on a 7 mm grid.
The size is the least-squares factor from a source's true average to that of
`mn.time_courses`: its median, and its 10th to 90th percentile.
A dipole or a peak counts if it lies within 15 mm of a source, and a region if it holds just one.
The radial part of a current gives about a twentieth of the field even in a BEM, and a time course
leaves it out. The last column compares with the rest of the true moment.

{table(header, rows)}"""
