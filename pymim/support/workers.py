"""Runs tasks in this process, in local processes, or on a Dask cluster."""

import itertools
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from typing import TypeVar

from pymim.errors import MissingComponentError, PymimError, opt

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
# An executor, how many tasks it runs at once, and a test of whether it has any worker.
Pool = tuple[Executor, int, Callable[[], bool]]
_shared: ContextVar[Pool | None] = ContextVar("shared", default=None)
_CONNECT_SECONDS = 10
_LOOK_SECONDS = 2.0
_WORKERLESS_SECONDS = 600.0  # a batch queue may take minutes to start workers


def _follow_parent(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends when the parent does, even if that is
    killed."""

    import psutil

    def watch() -> None:
        # Not getppid: on Windows it never changes, and in a venv it names a launcher.
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _local(jobs: int) -> Iterator[Pool]:
    import loky  # unlike multiprocessing, it does not run the user's script again in each worker

    # Compiling makes a worker grow. loky then replaces it, with no task lost, and suspects a leak.
    warnings.filterwarnings("ignore", "A worker was restarted", UserWarning)
    executor = loky.ProcessPoolExecutor(jobs, initializer=_follow_parent, initargs=(os.getpid(),))
    try:
        yield executor, jobs, lambda: True
    except BaseException:
        executor.shutdown(kill_workers=True)
        raise
    executor.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[Pool]:
    try:
        from distributed import Client, KilledWorker
    except ImportError as error:
        raise MissingComponentError(
            f"{opt.scheduler} needs Dask. Run: pip install distributed"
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
            width = max(sum(client.nthreads().values()), 4)
            yield client.get_executor(pure=False), width, lambda: bool(client.nthreads())
        except KilledWorker as error:
            raise BrokenExecutor from error


@contextmanager
def shared_workers(jobs: int | None) -> Iterator[None]:
    """Within it, runs of tasks use the same processes, which take seconds to start."""
    from loky import cpu_count

    with _local(jobs or cpu_count()) as pool:
        token = _shared.set(pool)
        try:
            yield
        finally:
            _shared.reset(token)


def _pool(jobs: int, scheduler: str | None) -> AbstractContextManager[Pool]:
    if scheduler:
        return _cluster(scheduler)
    shared = _shared.get()
    return nullcontext(shared) if shared and shared[1] == jobs else _local(jobs)


def _some_done(
    running: set[Future[Outcome]], has_workers: Callable[[], bool]
) -> set[Future[Outcome]]:
    """Tasks are sent even to a cluster without workers, since it may start some on seeing them."""
    idle = 0.0
    while not (done := wait(running, _LOOK_SECONDS, FIRST_COMPLETED).done):
        try:
            idle = 0.0 if has_workers() else idle + _LOOK_SECONDS
        except OSError as error:  # the scheduler itself has gone
            raise BrokenExecutor from error
        if idle == _LOOK_SECONDS:
            logging.getLogger("pymim").warning(
                "The Dask scheduler has no workers. Waiting up to %.0f minutes for one: start it "
                "with `dask worker ADDRESS`.",
                _WORKERLESS_SECONDS / 60,
            )
        if idle > _WORKERLESS_SECONDS:
            raise MissingComponentError(
                "The Dask scheduler still has no workers. Start some with `dask worker ADDRESS`, "
                f"or leave out {opt.scheduler}. With {opt.out}, the same command resumes."
            )
    return done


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
        with _pool(jobs, scheduler) as (executor, width, has_workers):
            while True:
                running |= {
                    executor.submit(function, task)
                    for task in itertools.islice(waiting, 4 * width - len(running))
                }
                if not running:
                    return
                done = _some_done(running, has_workers)
                running -= done
                yield from (future.result() for future in done)
    except (BrokenExecutor, CancelledError) as error:
        raise PymimError(
            "A worker or the scheduler died, perhaps for lack of memory. Run the same command "
            f"again, with fewer {opt.jobs} if need be: with {opt.out}, it resumes."
        ) from error
