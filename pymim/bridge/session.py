"""One R process for each Python process: started when first needed, reused, and never left
behind."""

import atexit
import contextlib
import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import Any

from pymim.bridge.installation import UTF8_LOCALES, r_environment, require_r
from pymim.errors import NegativeVarianceError, RError, RProcessError, opt
from pymim.support.resources import r_reference_files

_HERE = Path(__file__).parent


class _Session:
    def __init__(self) -> None:
        installation = require_r()
        self.owner = os.getpid()
        self.scratch = Path(tempfile.mkdtemp(prefix="pymim-r-"))
        environment = r_environment() | {
            "R_HOME": installation.home or "",
            "TMPDIR": str(self.scratch),
            "RPY2_CFFI_MODE": "ABI",
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        setup = {
            "scratch": str(self.scratch),
            "libraries": installation.libraries,
            "locales": UTF8_LOCALES,
            "scripts": list(map(str, [*r_reference_files(), *sorted(_HERE.glob("*.R"))])),
        }
        with (self.scratch / "log").open("wb") as log:
            # In a session of its own, so that Ctrl-C reaches only us, and we end R.
            self.process = subprocess.Popen(
                [sys.executable, "-P", _HERE / "worker.py", json.dumps(setup)],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=log, env=environment,
                start_new_session=True,
            )  # fmt: skip

    def exchange(self, message: tuple[str, Any]) -> dict[str, Any]:
        assert self.process.stdin
        assert self.process.stdout
        try:
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()
            return pickle.load(self.process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError) as error:
            status, log = self.process.wait(), self.scratch / "log"
            lines = log.read_text(errors="replace").strip().splitlines() if log.exists() else []
            raise RProcessError(
                f"R ended unexpectedly (status {status}{': ' + lines[-1][:200] if lines else ''}). "
                f"It may have run out of memory; `pymim doctor` checks the installation."
            ) from error

    def close(self) -> None:
        self.process.kill()
        with contextlib.suppress(OSError), self.process:  # closes the pipes, and waits
            pass
        shutil.rmtree(self.scratch, ignore_errors=True)


_lock = threading.Lock()
_session: _Session | None = None


@atexit.register
def stop_r() -> None:
    """Ends this process's R, if it has one."""
    global _session
    session, _session = _session, None
    if session and session.owner == os.getpid():
        session.close()


def r_process_id() -> int | None:
    return _session.process.pid if _session else None


def call_r(job: str, request: dict[str, Any] | None = None) -> tuple[Any, list[str]]:
    """Runs one of the jobs in jobs.R, and gives its value and R's warnings."""
    global _session
    with _lock:
        if _session is None or _session.owner != os.getpid() or _session.process.poll() is not None:
            stop_r()
            _session = _Session()
        try:
            answer = _session.exchange((job, request))
        except BaseException:
            stop_r()
            raise
    if "unreadable" in answer:
        raise RError(
            f"R cannot read {answer['unreadable']!r}, because it finds no UTF-8 locale on this "
            "system. Install one (such as en_US.UTF-8), keep names and labels to ASCII, or use "
            f"{opt.engine('python')}."
        )
    if "negative_variance" in (answer.get("classes") or ()):
        raise NegativeVarianceError(
            f"R's pooled variance is not positive. Use {opt.synthesis('resampled')}, or raise M."
        )
    if "error" in answer:
        cause = " ".join(" ".join(answer["error"]).split())[:400].rstrip(".")
        raise RError(
            f"R stopped with an error: {cause}. Check the input, or use {opt.engine('python')}."
        )
    return answer["value"], [" ".join(warning.split()) for warning in answer["warnings"]]
