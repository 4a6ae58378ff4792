"""A page that is measured in parts. Each case of each run is kept in a file of its own."""

import argparse
import multiprocessing
import pickle
import resource
import shutil
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import pages
from meg_nb.support.tasks import one_blas_thread

Row = dict[str, Any]
# A run's cases, each with the way to measure it; what they share is made only if one is needed.
Cases = Iterator[tuple[str, Callable[[], Row]]]
WORKERS = 2


def with_sections(intro: str, sections: Mapping[str, Callable[[int], str]], seed: int) -> str:
    return "\n\n".join([intro, *(f"## {title}\n\n{one(seed)}" for title, one in sections.items())])


def peak_memory() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_own_process(function: Callable[..., pages.Result], *arguments: Any) -> pages.Result:
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(function, arguments)


@dataclass(frozen=True)
class Part:
    cases: Callable[[int, int], Cases]  # of the first seed and the run's number
    runs: int
    fixed: bool = False  # whether that number is all that there is


@dataclass(frozen=True)
class Suite:
    """The parts of docs/validation_<name>.md."""

    name: str
    parts: Mapping[str, Part]
    first_seed: int

    def _folder(self, part: str, seed: int) -> Path:
        return pages.RESULTS / self.name / (part if self.parts[part].fixed else f"{part}-{seed}")

    def _measure_run(self, part: str, seed: int, only: Sequence[str], run: int) -> None:
        warnings.simplefilter("ignore")
        start, cpu = time.perf_counter(), time.process_time()
        for case, measure in self.parts[part].cases(seed, run):
            path = self._folder(part, seed) / f"{run:04d} {case.replace('/', ' ')}.pickle"
            if not path.exists() and (not only or case in only):
                with one_blas_thread():
                    row = {"run": run, "case": case} | measure()
                path.with_suffix(".part").write_bytes(pickle.dumps(row))
                path.with_suffix(".part").replace(path)
        wall, cpu = time.perf_counter() - start, time.process_time() - cpu
        print(f"{part} {run}: {wall:.0f} s, {cpu:.1f} s of CPU", flush=True)

    def measure(
        self,
        part: str,
        seed: int,
        runs: int | None = None,
        only: Sequence[str] = (),
        workers: int = WORKERS,
    ) -> None:
        """Forgets the part's earlier results, unless they are to be reused."""
        if not pages.REUSE:
            shutil.rmtree(self._folder(part, seed), ignore_errors=True)
        self._folder(part, seed).mkdir(parents=True, exist_ok=True)
        count = self.parts[part].runs if runs is None or self.parts[part].fixed else runs
        job = partial(self._measure_run, part, seed, only)
        if min(workers, count) == 1:
            for run in range(count):
                job(run)
            return
        with multiprocessing.get_context("forkserver").Pool(workers) as pool:
            pool.map(job, range(count), chunksize=1)

    def results(self, part: str, seed: int) -> pd.DataFrame:
        paths = sorted(self._folder(part, seed).glob("*.pickle"))
        return pd.DataFrame([pickle.loads(path.read_bytes()) for path in paths])

    def _write_page(self, text: Callable[[int], str]) -> None:
        pages.write_page(f"validation_{self.name}.md", self.name, text(self.first_seed))

    def write(self, text: Callable[[int], str]) -> None:
        """Measure everything. `text` makes the page from the results of a first seed."""
        for part in self.parts:
            self.measure(part, self.first_seed)
        self._write_page(text)

    def main(self, text: Callable[[int], str], description: str | None) -> None:
        parser = argparse.ArgumentParser(description=description)
        usual = ", ".join(f"{name} ({part.runs})" for name, part in self.parts.items())
        add = parser.add_argument
        add("parts", nargs="*", help=f"any of these, with their usual runs: {usual}")
        add("--runs", type=int, help="of each simulated part that is named")
        add("--only", nargs="+", default=[], metavar="CASE", help="these cases of each run")
        add("--seed", type=int, default=self.first_seed, help="others print the page")
        add("--workers", type=int, default=WORKERS)
        add("--reuse", action="store_true", help="keep finished runs, and add the rest")
        asked = parser.parse_args()
        if unknown := set(asked.parts) - set(self.parts):
            parser.error(f"unknown part {', '.join(unknown)}; choose from {', '.join(self.parts)}")
        pages.REUSE = asked.reuse
        for part in asked.parts:
            self.measure(part, asked.seed, asked.runs, asked.only, asked.workers)
        if asked.seed == self.first_seed:
            self._write_page(text)
        else:
            print(text(asked.seed))
