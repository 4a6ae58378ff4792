import numpy as np
import pandas as pd
import pytest

import meg_nb as mn
from meg_nb.cli import main
from meg_nb.contrasts.difference.at_sources import condition_peaks

QUICK = {"spacing": 0.02, "workers": 1, "progress": False}
NAMES = {"subject": str, "condition": str}


def bump(times, rng):
    return np.exp(-(((times - 0.15) / 0.04) ** 2))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One source, which is twice as strong in the rarer condition."""
    folder = tmp_path_factory.mktemp("study")
    source = mn.Source((-0.05, 0.0, 0.06), waveform=bump, amplitude=30e-9, gains={"01": 2})
    parts = {"rate": 200, "baseline": 0.2, "duration": 0.3, "spacing": 0.02, "array": "neuromag102"}
    for seed in (1, 2):
        ds = mn.simulate(sources=[source], trials={"01": 10, 'a, "b"': 20}, seed=seed, **parts)
        mn.save(ds, folder / f"00{seed}.nc")
    return sorted(folder.iterdir())


def assert_twice_as_strong(table):
    amplitudes = table.pivot(index="subject", columns="condition", values="amplitude_nAm")
    assert list(amplitudes.index) == ["001", "002"]
    np.testing.assert_allclose(amplitudes["01"] / amplitudes['a, "b"'], 2, rtol=0.2)
    np.testing.assert_allclose(table.latency_ms, 150, atol=15)
    assert list(table.n_trials) == [10, 20] * 2


def test_the_command_makes_differences_and_their_table(study, tmp_path):
    flags = f"--difference --out {tmp_path} --spacing 0.02 --workers 1 --quiet"
    assert main(["run", *map(str, study), *flags.split()]) == 0
    own = mn.difference(mn.load(study[0]), "01", 'a, "b"', progress=False)
    maps, table = mn.load(tmp_path / "maps.nc"), pd.read_csv(tmp_path / "table.csv", dtype=NAMES)
    np.testing.assert_allclose(maps.activity[0], mn.to_template(own, 0.02).activity)
    np.testing.assert_allclose(table.amplitude_nAm[:2], 1e9 * own.amplitude[:, 0], atol=1e-3)
    assert_twice_as_strong(table)
    assert pd.read_csv(tmp_path / "report.csv").answer[0] == own.attrs["answer"]
    assert mn.group_test(maps).attrs["alternative"] == "greater"
    with pytest.raises(ValueError, match="difference was true"):
        mn.run_batch(study, None, tmp_path, **QUICK)


def test_any_batch_gives_a_table_and_keeps_it_up(study, tmp_path):
    mn.run_batch(study[:1], None, tmp_path, table="sources", **QUICK)
    mn.run_batch(study, None, tmp_path, **QUICK)
    sources = pd.read_csv(tmp_path / "table.csv", dtype=NAMES)
    assert_twice_as_strong(sources)
    mn.run_batch(study, None, tmp_path, table=[sources.region[0], "right precuneus"], **QUICK)
    regions = pd.read_csv(tmp_path / "table.csv", dtype=NAMES)
    assert len(regions) == 8
    assert_twice_as_strong(regions[regions.region == sources.region[0]])


def test_averages_have_a_latency_only_where_they_have_a_peak():
    rng, times = np.random.default_rng(0), np.arange(100) / 200
    course = np.outer(bump(times, rng), [-50, -20, 0]) + rng.normal(0, 0.3, (100, 3))
    sets = list(np.arange(3)[:, None])
    amplitudes, samples, means = condition_peaks(course, sets, rng.normal(0, 0.5, (50, 3)))
    np.testing.assert_allclose(amplitudes, [50, 20, 0], atol=1)
    np.testing.assert_allclose(samples, [30, 30, np.nan], atol=1)
    np.testing.assert_allclose(means, -course.mean(axis=0), atol=1e-3)
