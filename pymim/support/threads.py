"""Threads: pymim's own, and BLAS's, which is kept to one while pymim computes.

Its matrix products are cache-sized, so threads only add waiting, and one thread makes the order of
every sum, and so every digit, independent of the machine's core count.
"""

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@functools.cache
def _controller() -> ThreadpoolController:
    # Once glibc has freed a block this large, it reuses tile-sized ones and does not hand each back
    # to the system, which would cost a fifth of the running time in page faults.
    np.empty(2**21)
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    # The setting is process-wide, so the first caller sets it and the last restores it.
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def usable_cores() -> int:
    """Those that this process may run on, or OMP_NUM_THREADS if that is fewer."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(asked))) if asked.isdecimal() else cores


def run_side_by_side(
    jobs: Sequence[Iterator[int]], advance: Callable[[int], None], threads: int
) -> None:
    """Each job yields how much it has just done. Ctrl-C stops them all at their next step, and the
    error raised is that of the first job in order to have one."""
    stopped = threading.Event()

    def finish(job: Iterator[int]) -> None:
        for amount in job:
            if stopped.is_set():
                return
            advance(amount)

    if threads == 1:
        for job in jobs:
            finish(job)
        return
    with ThreadPoolExecutor(threads) as pool:
        try:
            # The context carries NumPy's error settings.
            for future in [
                pool.submit(contextvars.copy_context().run, finish, job) for job in jobs
            ]:
                future.result()
        finally:
            stopped.set()
