"""How time and memory grow with the job."""

import json
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import meg_nb as mn
from benchmarks.pages import measurement
from meg_nb.preparation.cleaning import clean
from meg_nb.preparation.remembered import forget

ROOT = Path(__file__).parents[1]
USUAL = {
    "array": "neuromag102",
    "spacing": 0.008,
    "trials": {"a": 15, "b": 15},
    "baseline": 0.2,
    "duration": 0.4,
}
GROWN = {
    "usual": {},
    "voxels": {"spacing": 0.008 / 10 ** (1 / 3)},
    "trials": {"trials": {"a": 150, "b": 150}},
    "samples": {"baseline": 2.0, "duration": 4.0},
}


def _cleaning(ds: Any) -> Any:
    clean._found.clear()
    return mn.clean(ds, progress=False)


JOBS: dict[str, Callable[..., Any]] = {
    "`clean`": _cleaning,
    "`scan`": mn.scan,
    "`scan` of single trials, TAB": partial(mn.scan, index="tab", trials="covariance_first"),
    "`count_sources`": mn.count_sources,
    "`find_sources`": mn.find_sources,
    "`power_change`": mn.power_change,
    "`scan_over_time`": mn.scan_over_time,
    "`scan_over_time` of a band": partial(mn.scan_over_time, band="beta"),
    "`time_frequency` at a voxel": partial(mn.time_frequency, at=1000),
    "`time_courses` at a voxel": partial(mn.time_courses, at=1000),
    "`difference`": partial(mn.difference, first="a", second="b", progress=False),
}
ONE_MILLIMETRE = """
import json, re, time, numpy as np, meg_nb as mn
source = mn.Source((0.0423, -0.0117, 0.0681))
ds = mn.simulate(sources=[source], array="neuromag102")
start = time.perf_counter()
fine = mn.regrid(ds, 0.001, lazy=True)
result = mn.scan(fine, "sam", trials="covariance_first")
seconds, peak = time.perf_counter() - start, result.isel(voxel=result.activity.argmax("voxel"))
print(json.dumps({
    "seconds": seconds,
    "voxels": fine.sizes["voxel"],
    "leadfield": fine["leadfield"].nbytes,
    # getrusage would give the parent's peak, if that were higher.
    "resident": 1024 * int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1]),
    "error": 1000 * np.linalg.norm(np.subtract([peak.x, peak.y, peak.z], source.position)),
}))
"""


def _extra_bytes(job: Callable[[], Any]) -> int:
    forget()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _least_seconds(job: Callable[[], Any]) -> float:
    times = []
    for _ in range(2):
        forget()
        start = time.process_time()
        job()
        times.append(time.process_time() - start)
    return min(times)


@measurement
def growth() -> dict[str, dict[str, Any]]:
    found = {}
    for name, change in GROWN.items():
        ds = mn.simulate(sources=[mn.Source((0.0423, -0.0117, 0.0681))], rate=250, **USUAL | change)
        jobs = {label: partial(job, ds) for label, job in JOBS.items()}
        with threadpool_limits(1):
            found[name] = {
                "sizes": [ds.sizes[dim] for dim in ("voxel", "trial", "time")],
                "seconds": {label: _least_seconds(job) for label, job in jobs.items()},
                "extra": {label: _extra_bytes(job) for label, job in jobs.items()},
            }
    return found


@measurement
def one_millimetre() -> dict[str, float]:
    """In a new process, so that the peak memory is this job's alone."""
    return json.loads(subprocess.check_output([sys.executable, "-c", ONE_MILLIMETRE], cwd=ROOT))
