"""Run independent tasks here, or on the user's Dask cluster."""

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8  # more would wait for each other, and for memory
# The limit, and the threads before it. It is the whole process's: the last to leave lifts it.
_limits: list[tuple[Any, int]] = []
_limited: set[object] = set()
_limiting = threading.Lock()
_is_task = ContextVar("is_task", default=False)  # then others have the other cores


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found too)

    return ThreadpoolController().select(user_api="blas")


def _blas_threads() -> int:
    return int(min((pool.num_threads for pool in _blas().lib_controllers), default=1))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context in which BLAS uses one thread: best for small matrices, and beside our threads."""
    blas, entry = _blas(), object()
    try:
        with _limiting:
            _limited.add(entry)
            if not _limits:
                before = _blas_threads()
                _limits.append((blas.limit(limits=1), before))
        yield
    finally:
        with _limiting:
            _limited.discard(entry)
            if _limits and not _limited:
                _limits.pop()[0].restore_original_limits()


def thread_count() -> int:
    """As many as BLAS is allowed by the user, and one within a task."""
    if _is_task.get():
        return 1
    with _limiting:
        return min(_limits[0][1] if _limits else _blas_threads(), _MOST_THREADS)


@contextmanager
def one_core() -> Iterator[None]:
    """A context for a task that runs beside others: neither BLAS nor we start threads."""
    before = _is_task.set(True)
    try:
        with one_blas_thread():
            yield
    finally:
        _is_task.reset(before)


def run_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield work(item) in order, from `thread_count` threads.

    BLAS alone would spread only the products over the cores, and none of the work between them.
    """
    count = min(thread_count(), len(items))
    if count < 2:
        yield from map(work, items)
        return
    with one_blas_thread(), ThreadPoolExecutor(count) as threads:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(threads.submit(copy_context().run, run_task, work, item))
            if len(waiting) > 2 * count:  # so that results do not pile up
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """A context beside which a spare thread, if there is one, gets ahead with work."""
    if thread_count() < 2:
        yield
        return
    with one_blas_thread(), ThreadPoolExecutor(1) as thread:
        done = thread.submit(copy_context().run, run_task, lambda _: work(), None)
        yield
        done.result()


def progress_bar(items: Iterable[Item], total: int, label: str, show: bool) -> Iterable[Item]:
    """A bar that appears only once the work has taken a second."""
    if not show:
        return items
    from tqdm.auto import tqdm

    bar: Iterable[Item] = tqdm(
        items, total=total, desc=label, delay=1.0, mininterval=0.5, leave=False
    )
    return bar


def active_client() -> Any:
    """The user's dask.distributed client; None without one, and inside its own tasks."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:
        try:
            return distributed.default_client()
        except ValueError:
            return None
    return None


def run_task(work: Callable[[Item], Result], item: Item) -> Result:
    with one_core():
        return work(item)


def run_tasks(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield work(item) in order. Results do not depend on where the tasks run."""
    client = active_client()
    if client is None:
        for item in items:
            yield run_task(work, item)
        return
    import dask

    # Part of the graph rather than scattered, so that it survives the loss of a worker.
    shared = dask.delayed(_Opaque(work), traverse=False)
    task = dask.delayed(run_task)
    futures = client.compute([task(shared, dask.delayed(item, traverse=False)) for item in items])
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel(futures)


class _Opaque:
    """Keeps Dask from looking inside a callable for collections to compute."""

    def __init__(self, work: Callable[[Any], Any]) -> None:
        self.work = work

    def __call__(self, item: Any) -> Any:
        return self.work(item)
