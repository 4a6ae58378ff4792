"""Refuse at once what cannot fit."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

LIMITS = {
    "sensors": 5_000,
    "voxels": 20_000_000,
    "trials": 1_000_000,
    "samples": 1_000_000_000,
    "permutations": 1_000_000,
    "frequencies": 10_000,
    "simulated sources": 10_000,
    "repetitions": 1_000_000,
}
CGROUP = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")
# By controller, which version 2 leaves empty: the files of limit and use, and the cache's prefix.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def _cgroups() -> Iterator[tuple[str, Path]]:
    """This process's groups and all above them, since the limit of any one of them binds it."""
    paths = dict.fromkeys(_CGROUP_FILES, "/")
    with suppress(OSError, ValueError):
        for _, controllers, path in (
            line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()
        ):
            paths |= {name: path for name in controllers.split(",") if name in paths}
    for controller, path in paths.items():
        own = Path(path.lstrip("/"))
        yield from ((controller, CGROUP / controller / group) for group in (own, *own.parents))


def available_memory() -> int:
    """Free bytes, within the limits of a container, a SLURM job, a systemd slice or ulimit -v."""
    free = int(psutil.virtual_memory().available)
    process = psutil.Process()
    if hasattr(process, "rlimit") and (most := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        free = min(free, most - process.memory_info().vms)
    for controller, folder in _cgroups():
        limit_file, used_file, prefix = _CGROUP_FILES[controller]
        try:
            limit = int((folder / limit_file).read_text())
            used = int((folder / used_file).read_text())
            stat = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        except (OSError, ValueError):  # no such group here, or its limit is "max"
            continue
        keys = ("inactive_file", "active_file")
        file_cache = sum(int(stat.get(prefix + key, stat.get(key, 0))) for key in keys)
        free = min(free, limit - used + file_cache)
    return max(free, 0)


def check_memory(n_bytes: float, job: str, remedy: str) -> None:
    free = available_memory()
    if n_bytes > free:
        raise MemoryError(
            f"{job} needs about {n_bytes / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is "
            f"available. {remedy}"
        )


def check_limit(what: str, count: float, remedy: str) -> None:
    if count > LIMITS[what]:
        raise ValueError(f"{count:,.0f} {what} exceed the limit of {LIMITS[what]:,}. {remedy}")
