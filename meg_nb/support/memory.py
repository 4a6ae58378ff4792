"""Refuse at once what cannot fit."""

from pathlib import Path

import psutil

LIMITS = {"sensors": 5_000, "voxels": 20_000_000, "trials": 1_000_000, "samples": 1_000_000_000}
CGROUP = Path("/sys/fs/cgroup")
_CGROUP_FILES = (
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
)


def available_memory() -> int:
    """Free bytes, within the container's limit if there is one."""
    free = int(psutil.virtual_memory().available)
    for limit_file, used_file, stat_file in _CGROUP_FILES:
        try:
            limit = int((CGROUP / limit_file).read_text())
            used = int((CGROUP / used_file).read_text())
            stat = dict(line.split() for line in (CGROUP / stat_file).read_text().splitlines())
        except (OSError, ValueError):  # not this kind of container, or the limit is "max"
            continue
        file_cache = sum(int(stat.get(key, 0)) for key in ("inactive_file", "active_file"))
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
