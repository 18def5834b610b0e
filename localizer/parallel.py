"""Spreads work over the cores. Threads are enough, because the kernels release the GIL."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Observations per task. It is fixed, so that a fix never depends on the number of threads.
CHUNK = 64


def default_threads() -> int:
    """Return `OMP_NUM_THREADS` if it is set, or else the number of cores this process may use."""
    if (asked := os.environ.get("OMP_NUM_THREADS", "")).isdigit():
        return max(1, int(asked))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], threads: int | None = None
) -> Iterator[Result]:
    """Apply `work` to the items in a pool of threads, and yield the results in the items' order."""
    threads = min(threads or default_threads(), len(items))
    if threads <= 1:
        yield from map(work, items)
        return
    # BLAS threads on top of these would only fight over the same cores.
    with one_blas_thread():
        pool = ThreadPoolExecutor(threads)
        try:
            yield from pool.map(work, items)
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS rounds differently with each number of threads, and a fit can magnify that."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
