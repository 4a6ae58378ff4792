"""How time and memory grow with the job."""

import multiprocessing
import resource
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import meg_nb as mn
from benchmarks.pages import measurement
from benchmarks.speed import medians
from meg_nb.schema import positions

SOURCE = mn.Source((0.0423, -0.0117, 0.0681))
USUAL = {"array": "neuromag102", "spacing": 0.007, "trials": 20, "baseline": 0.2, "duration": 1.0}
GROWN = {
    "usual": {},
    "voxels": {"spacing": 0.007 / 10 ** (1 / 3)},
    "trials": {"trials": 200},
    "samples": {"baseline": 2.0, "duration": 10.0},
}


def _extra_bytes(job: Callable[[], Any]) -> int:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@measurement
def growth() -> dict[str, dict[str, Any]]:
    found = {}
    for name, change in GROWN.items():
        ds = mn.simulate(sources=[SOURCE], **USUAL | change)
        jobs = {
            index: partial(mn.scan, ds, index, trials="covariance_first")
            for index in ("lcmv", "tab")
        }
        found[name] = {
            "sizes": [ds.sizes[dim] for dim in ("voxel", "trial", "time")],
            "input": ds["data"].nbytes + ds["leadfield"].nbytes,
            "seconds": medians(jobs, 3),
            "extra": max(map(_extra_bytes, jobs.values())),
        }
    return found


def _one_millimetre() -> dict[str, float]:
    ds = mn.simulate(sources=[SOURCE], array="neuromag102")
    start = time.perf_counter()
    fine = mn.regrid(ds, 0.001, lazy=True)
    result = mn.scan(fine, "sam")
    peak = positions(result)[np.nanargmax(result["activity"].values)]
    return {
        "seconds": time.perf_counter() - start,
        "voxels": fine.sizes["voxel"],
        "leadfield": fine["leadfield"].nbytes,
        "resident": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        "error": 1000 * np.linalg.norm(peak - SOURCE.position),
    }


@measurement
def one_millimetre() -> dict[str, float]:
    """In a process of its own, so that the peak memory is this job's alone."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(_one_millimetre)
