"""Workers end with their parent, and a cluster without any says so."""

import os
import subprocess
import sys

import psutil
import pytest

from pymim.errors import MissingComponentError
from pymim.support import workers

WORKER = """
import sys, time
from pymim.support.workers import _follow_parent
_follow_parent(int(sys.argv[1]))
time.sleep(0.2)
print("working", flush=True)
time.sleep(120)
"""


def test_a_worker_follows_a_parent_that_getppid_does_not_name():
    """As in a venv on Windows, where a launcher stands between the two."""
    with (
        subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent,
        subprocess.Popen(
            [sys.executable, "-c", WORKER, str(parent.pid)], stdout=subprocess.PIPE, text=True
        ) as worker,
    ):
        said = worker.stdout.readline()
        parent.kill()
        assert (said, worker.wait()) == ("working\n", 1)


def process_id(_):
    return os.getpid()


def test_shared_workers_serve_several_runs_and_then_end():
    def processes():
        return set(workers.run_tasks(process_id, range(8), jobs=2))

    with workers.shared_workers(2):
        shared = processes() | processes() | processes()
        with pytest.raises(TypeError):
            list(workers.run_tasks(abs, ["a"], jobs=2))
        shared |= processes()
    assert len(shared) <= 2
    assert not any(map(psutil.pid_exists, shared))
    assert not processes() & shared


def test_a_scheduler_without_workers_is_reported(monkeypatch, caplog):
    from distributed import LocalCluster

    monkeypatch.setattr(workers, "_LOOK_SECONDS", 0.05)
    monkeypatch.setattr(workers, "_WORKERLESS_SECONDS", 0.2)
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        pytest.raises(MissingComponentError, match="still has no workers"),
    ):
        list(workers.run_tasks(abs, [1], scheduler=cluster.scheduler_address))
    assert caplog.text.count("has no workers. Waiting") == 1
