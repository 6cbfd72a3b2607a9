"""Runs tasks in this process, in local processes, or on a Dask cluster."""

import itertools
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import contextmanager
from typing import TypeVar

from pymim.errors import MissingComponentError, PymimError

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
_CONNECT_SECONDS = 10


def _follow_parent(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends when the parent does, even if that is
    killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _local(jobs: int) -> Iterator[tuple[Executor, int]]:
    import loky  # unlike multiprocessing, it does not run the user's script again in each worker

    executor = loky.ProcessPoolExecutor(jobs, initializer=_follow_parent, initargs=(os.getpid(),))
    try:
        yield executor, jobs
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    executor.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[tuple[Executor, int]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise MissingComponentError(
            "--scheduler needs Dask. Run: pip install distributed"
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MissingComponentError(
            f"No Dask scheduler answers at {address!r}. Start one with `dask scheduler`, and give "
            f"its address as tcp://HOST:PORT."
        ) from error
    with client:
        try:
            yield client.get_executor(pure=False), max(sum(client.nthreads().values()), 4)
        except KilledWorker as error:
            raise BrokenExecutor from error


def run_tasks(
    function: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Outcome]:
    """Outcomes as they come, in any order. By default there is a process for each core."""
    from loky import cpu_count

    jobs, waiting = jobs or cpu_count(), iter(tasks)
    if jobs == 1 and scheduler is None:
        yield from map(function, waiting)
        return
    running: set[Future[Outcome]] = set()
    try:
        with _cluster(scheduler) if scheduler else _local(jobs) as (executor, width):
            while True:
                running |= {
                    executor.submit(function, task)
                    for task in itertools.islice(waiting, 4 * width - len(running))
                }
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
    except (BrokenExecutor, CancelledError) as error:
        raise PymimError(
            "A worker or the scheduler died, perhaps for lack of memory. Run the same command "
            "again, with fewer --jobs if need be: with --out, it resumes."
        ) from error
