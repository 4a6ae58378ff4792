"""Helpers for the generated pages."""

import os
import pickle
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Result = TypeVar("Result")
DOCS = Path(__file__).parents[1] / "docs"
RESULTS = Path(__file__).parent / ".results"
REUSE = False
NOT_YET = "This has not been measured."


def measurement(measure: Callable[[], Result]) -> Callable[[], Result]:
    """Keep a long measurement, so that --reuse can resume a run or reword its page."""

    @wraps(measure)
    def kept() -> Result:
        path = RESULTS / f"{measure.__name__}.pickle"
        if not (REUSE and path.exists()):
            start = time.perf_counter()
            result = measure()
            RESULTS.mkdir(exist_ok=True)
            path.write_bytes(pickle.dumps(result))
            print(f"{measure.__name__}: {time.perf_counter() - start:.0f} s", flush=True)
        return pickle.loads(path.read_bytes())

    return kept


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def standard_error(values: ArrayLike) -> float:
    return float(np.std(values, ddof=1) / np.sqrt(np.size(values)))


def mean_se(values: ArrayLike, digits: int = 1) -> str:
    values = np.asarray(values, dtype=float)
    return f"{values.mean():.{digits}f} ({standard_error(values):.{digits}f})"


def percent(hits: ArrayLike) -> str:
    return f"{100 * np.mean(hits):.0f}%"


def count_of(hits: ArrayLike) -> str:
    return f"{int(np.sum(hits))} of {np.size(hits)}" if np.size(hits) else "–"


def machine() -> str:
    cpu = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].split(":")[1].strip() if names else cpu
    return (
        f"{os.cpu_count()} cores ({cpu}), Python {platform.python_version()}, "
        f"NumPy {version('numpy')}, MNE-Python {version('mne')}"
    )


def write_page(name: str, command: str, text: str) -> None:
    note = (
        f"<!-- Written by `python -m benchmarks {command}`; edit benchmarks/{command}_page.py. -->"
    )
    (DOCS / name).write_text(f"{note}\n\n{text.strip()}\n", encoding="utf-8")
    print(f"wrote docs/{name}")


def verdict(holds: ArrayLike) -> str:
    """From whether a claim holds in each of its cases."""
    hits, cases = int(np.sum(holds)), np.size(holds)
    word = "Reproduces" if hits == cases else "Partly" if hits else "Does not reproduce"
    return f"**{word}** ({hits} of {cases})"


def is_less(first: ArrayLike, second: ArrayLike) -> bool:
    """Whether paired runs differ by more than two standard errors, the first being less."""
    gains = np.subtract(second, first)
    return bool(gains.mean() > 2 * standard_error(gains))
