import os
import tracemalloc

import dask
import numpy as np
import psutil
import pytest
import threadpoolctl
import xarray as xr
from distributed import Client, LocalCluster

import meg_nb as mn
from meg_nb.beamformers.options import Options
from meg_nb.contrasts.contrast import ContrastTest
from meg_nb.support.tasks import run_tasks

STUDY = ({"a": {"scenario": "zhang_liu_1", "spacing": 0.03}}, {"sam": {"index": "sam"}}, 4)


@pytest.mark.parametrize(
    "job",
    [
        lambda ds: mn.scan(ds, "tab", "hard"),
        lambda ds: mn.scan(ds, "mne", trials="average_first").activity,
        lambda ds: mn.contrast(ds, "b", "a", 3, 0),
        lambda ds: mn.time_courses(ds, mn.scan(ds)),
        lambda ds: mn.count_sources(ds, "mdl", band=(2, 40)),
        lambda ds: mn.find_sources(ds, 2)[["x", "explained"]],
    ],
)
def test_lazy_datasets_go_through_the_same_functions(small, tmp_path, job):
    mn.save(small, tmp_path / "a.nc")
    opened, expected = mn.load(tmp_path / "a.nc", lazy=True), job(small)
    assert opened.data.chunks
    assert opened.leadfield.chunks
    for lazy in (opened, small.chunk(voxel=100, trial=5)):
        xr.testing.assert_allclose(job(lazy), expected, rtol=1e-6, atol=0)


def test_a_lazy_grid_is_never_held_whole(small):
    np.testing.assert_allclose(
        mn.scan(mn.regrid(small, 0.02, lazy=True)).activity, mn.scan(small).activity
    )
    fine = mn.regrid(small, 0.0025, lazy=True)
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        mn.scan(fine)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < fine.leadfield.nbytes / 3


def test_a_cluster_gives_the_serial_results_and_survives_a_lost_worker(small, tmp_path):
    faces = mn.simulate("faces", trials=4, sessions=2, rate=200, spacing=0.03)

    def jobs():
        return [
            mn.scan(small.chunk(voxel=100), "tab", "hard"),
            mn.contrast(faces, "face", "scrambled", 5, 0, by_session=True),
            mn.study(*STUDY),
        ]

    serial, tested = jobs(), mn.contrast(small, "b", "a", 300, 1)
    threads = {"OMP_NUM_THREADS": 2, "OPENBLAS_NUM_THREADS": 2}
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, env=threads, **options) as cluster, Client(cluster) as client:
        for ours, theirs in zip(jobs(), serial, strict=True):
            xr.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=0)
        mn.save(small, tmp_path / "session.nc")
        (remote,) = client.gather(
            client.map(lambda p: mn.scan(mn.load(p)), [tmp_path / "session.nc"])
        )
        xr.testing.assert_allclose(remote, mn.scan(small))
        workers = list(client.run(os.getpid).values())
        for pid, pools in run_tasks(
            lambda _: (os.getpid(), threadpoolctl.threadpool_info()), [1, 2]
        ):
            assert pid in workers
            assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {1}

        test = ContrastTest(small, ("b", "a"), Options(), 300, 1)
        steps = test.permutations.steps()
        next(steps)
        psutil.Process(workers[0]).kill()
        assert len(list(steps)) == 299
        xr.testing.assert_allclose(test.result(), tested, rtol=1e-10, atol=0)
