"""Work on all the cores of this process. The kernels, NumPy and Arrow release Python's lock while they compute."""

from __future__ import annotations

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from functools import cached_property
from itertools import chain, islice
from typing import Any, Protocol, TypeVar

from .interrupts import (
    GRACE_SECONDS,
    POLL_SECONDS,
    as_callers_work,
    cancel_jobs,
    interruptible,
    is_stopping,
    stop_if_interrupted,
)
from .stages import stage

T = TypeVar("T")
U = TypeVar("U")
_MAX_THREADS = 16  # each holds a batch or a partial result


def thread_count() -> int:
    """The number of threads to work on.

    As in scikit-learn, OMP_NUM_THREADS limits it. Spark sets that to the cores of a task.
    """
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if limit.isdecimal() and int(limit) > 0:
        return min(int(limit), _MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_THREADS)


class _OneBlasThread:
    """A context in which NumPy's linear algebra starts no threads of its own, if threadpoolctl is installed.

    Where the cores are busy already, those threads wait for one another in every small product. The limit is the
    whole process's, so the first to enter sets it and the last to leave lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0  # how many have entered and not yet left
        self._limit = ExitStack()

    @cached_property
    def _controller(self) -> Any:
        try:
            from threadpoolctl import ThreadpoolController
        except ImportError:
            return None
        return ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside and self._controller:
                self._limit.enter_context(self._controller.limit(limits=1, user_api="blas"))
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.close()


one_blas_thread = _OneBlasThread()


_is_mapping: ContextVar[bool] = ContextVar("is_mapping", default=False)  # this thread is one of `map_in_order`'s


def _in_pool(function: Callable[[T], U], argument: T) -> U:
    _is_mapping.set(True)
    stop_if_interrupted()
    return function(argument)


def map_in_order(function: Callable[[T], U], inputs: Iterable[T], ahead: int = 0) -> Iterator[U]:
    """Map a function over the inputs on several threads, which stay only a few inputs ahead of the caller.

    Inputs of unequal cost keep the threads busy only if they may go further `ahead`.
    A call from within such a function finds the cores busy already, and starts no threads.
    """
    stop_if_interrupted()
    threads = 1 if _is_mapping.get() else thread_count()
    remaining = iter(inputs)
    first = list(islice(remaining, 2 if threads > 1 else 0))
    if len(first) < 2:  # one thread or one input needs no pool
        yield from map(function, chain(first, remaining))
        return
    with one_blas_thread, ThreadPoolExecutor(threads) as pool:
        started: deque[Future[U]] = deque()
        for each in chain(first, remaining):
            started.append(pool.submit(copy_context().run, _in_pool, function, each))
            if len(started) > threads + ahead:
                yield started.popleft().result()
        while started:
            yield started.popleft().result()


def map_all(function: Callable[[T], U], inputs: Sequence[T]) -> list[U]:
    return list(map_in_order(function, inputs, ahead=len(inputs)))


class Launcher(Protocol):
    def __call__(self, work: Callable[[], T]) -> Callable[[], T]:
        """Start some work, and return the function that waits for its result."""


def _wait_for(running: list[Future[Any]]) -> None:
    """Wait for the work to end, and cancel its Spark jobs if the call is interrupted.

    A job that outlived the fit would fill the cache, or read the scratch files, after their release.
    """
    while not is_stopping():
        if not wait(running, POLL_SECONDS).not_done:
            return
    deadline = time.monotonic() + GRACE_SECONDS  # by then only work in this process is left, which can start no job
    while wait(running, POLL_SECONDS).not_done and time.monotonic() < deadline:
        cancel_jobs()


@contextmanager
def side_work(at_once: bool) -> Iterator[Launcher]:
    """A context that gives a launcher, for work whose result is needed only later.

    With `at_once` the work starts on another thread. Otherwise it is done when its result is asked for.
    """
    pool = ThreadPoolExecutor(3)
    started: list[Future[Any]] = []

    def start(work: Callable[[], T]) -> Callable[[], T]:
        if not at_once:
            return work
        started.append(pool.submit(copy_context().run, as_callers_work(work)))
        return stage(None)(started[-1].result)  # waiting is no stage's work

    try:
        with interruptible():
            yield start
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        _wait_for([each for each in started if not each.cancelled()])
