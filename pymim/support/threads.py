"""Keeps BLAS on one thread while pymim computes.

Its matrix products are cache-sized, so threads only add waiting, and one thread makes the order of
every sum, and so every digit, independent of the machine's core count.
"""

import functools
import threading
from collections.abc import Iterator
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
