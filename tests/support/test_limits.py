import numpy as np
import pytest

import meg_nb as mn
from meg_nb.support import memory
from meg_nb.support.memo import Memo
from tests.mne_cases import left_raw


@pytest.mark.parametrize(
    "names",
    [
        ("memory.max", "memory.current", "memory.stat"),
        ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
    ],
)
def test_a_containers_limit_is_respected(tmp_path, monkeypatch, names):
    (tmp_path / "memory").mkdir()
    for name, content in zip(
        names, ["300000000", "250000000", "inactive_file 50000000"], strict=True
    ):
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.available_memory() == 100_000_000
    with pytest.raises(MemoryError, match=r"needs about 0\.\d+ GB.*0\.1 GB is available.*fewer"):
        mn.simulate("faces", sessions=6)


@pytest.mark.parametrize(
    ("line", "root", "limit", "use", "unlimited", "cache"),
    [
        ("0:", "", "memory.max", "memory.current", "max", "inactive_file"),
        (
            "7:cpu,memory",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            2**63 - 4096,
            "total_inactive_file",
        ),
    ],
)
def test_a_limit_on_a_parent_group(tmp_path, monkeypatch, line, root, limit, use, unlimited, cache):
    job = tmp_path / root / "slurm" / "job_7"
    for folder, size in (
        (job, 300_000_000),
        (job / "step_0", unlimited),
        (job.parent / "job_8", 1),
    ):
        folder.mkdir(parents=True)
        (folder / limit).write_text(f"{size}\n")
        (folder / use).write_text("250000000\n")
        (folder / "memory.stat").write_text(f"{cache} 50000000\n")
    (tmp_path / "own").write_text(f"3:pids:/slurm/job_8\n{line}:/slurm/job_7/step_0\n")
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "own")
    assert memory.available_memory() == 100_000_000


def test_requests_beyond_the_limits_are_refused(small):
    with pytest.raises(ValueError, match=r"6,000 sensors.*transpose"):
        mn.from_arrays(np.zeros((6000, 3)), np.arange(3) / 1000)
    with pytest.raises(ValueError, match="spacing"):
        mn.regrid(small, 0.0001)
    with pytest.raises(ValueError, match="permutations exceed the limit"):
        mn.contrast(small, "a", "b", 10**12)


def test_a_memo_keeps_what_was_used_last():
    memo, computed = Memo(2), []
    for key in "abacab":
        memo.get(key, lambda key=key: computed.append(key))
    assert computed == list("abcb")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: mn.time_frequency(ds, frequencies=[0.01]), "wavelet at 0.01 Hz"),
        (lambda ds: mn.time_frequency(ds, cycles=1e9), "10 times the trial"),
        (lambda ds: mn.time_frequency(ds, frequencies=[20] * 20_000), "20,000 frequencies"),
        (lambda ds: mn.scan_over_time(ds, band="beta", step=20), "step, in seconds"),
        (lambda ds: mn.count_over_time(ds, 0.1, 20), "step, in seconds"),
        (lambda ds: mn.power_spectrum(ds, resolution=1e9), "resolution, in Hz"),
        (lambda ds: mn.band_filter(ds, 1e-9, None), "No filter has an edge"),
        (lambda ds: mn.power_change(ds, permutations=10**9), "limit of 1,000,000"),
        (lambda _: mn.study("demo", {"a": {}}, 10**9), "repetitions exceed"),
        (lambda _: mn.simulate("lifelike", sources=10**9), "0 to 10,000"),
    ],
)
def test_absurd_sizes_are_refused(small, call, message):
    with pytest.raises(ValueError, match=message):
        call(small)


def test_a_grid_is_not_made_if_its_lead_field_would_not_fit(small, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2e9)
    with pytest.raises(MemoryError, match=r"A grid of 1 mm needs"):
        mn.regrid(small, 0.001)


@pytest.mark.parametrize("epoch", [(0, 1e300), (-1e300, 0)])
def test_an_endless_epoch_is_refused(epoch):
    with pytest.raises(ValueError, match="longer than any record"):
        mn.load(left_raw(), events="trigger", epoch=epoch)
