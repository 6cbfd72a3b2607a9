"""The kernels' cache, and the threads that run them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pymim
from pymim.evidence.dossier import installation as doctor
from pymim.models.kernels import sums
from pymim.models.kernels.compiling import COMPILING, NOT_SAVED
from pymim.stages.internals import tiles
from pymim.support.threads import run_side_by_side

PRODUCT = """
import sys, numpy as np
from pymim.models.kernels.sums import product
terms = int(sys.argv[1])
print(product(np.ones((1, terms)), np.ones((terms, 1))).item())
"""


def start(cache, terms=2, folder=None, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", PRODUCT, str(terms)]
    return subprocess.Popen(command, env=environment, cwd=folder, **pipes)


def messages(*arguments, **variables):
    """What a new process says on its way to the right answer."""
    out, err = start(*arguments, **variables).communicate()
    assert out.strip() == "2.0", err
    return err.splitlines()


@pytest.fixture
def installation(tmp_path):
    package = Path(pymim.__file__).parent
    shutil.copytree(package, tmp_path / "pymim", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path / "pymim" / "models" / "kernels"


def test_only_the_first_process_compiles_and_a_damaged_cache_is_replaced(tmp_path):
    assert messages(tmp_path, NUMBA_DISABLE_JIT="1") == [COMPILING]
    (saved,) = tmp_path.rglob("*.nbc")  # one kernel, and no other
    assert messages(tmp_path) == []
    saved.write_bytes(saved.read_bytes()[:100])
    assert messages(tmp_path) == [COMPILING]
    assert messages(tmp_path) == []


def test_processes_that_start_together_share_no_cache_file(tmp_path):
    """Versions under one index could be given each other's machine code."""
    processes = {terms: start(tmp_path, terms) for terms in (1, 2, 3)}
    assert [float(process.communicate()[0]) for process in processes.values()] == [1, 2, 3]
    assert len(list(tmp_path.rglob("*.nbi"))) == 3


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_an_installation_that_cannot_be_written_to(installation, tmp_path):
    (installation / "__pycache__").touch()  # which stops root too
    home = {"folder": tmp_path, "XDG_CACHE_HOME": str(tmp_path / "home")}
    assert messages("", **home) == [COMPILING]
    assert messages("", **home) == []
    with (installation / "elementary.py").open("a") as source:  # which Numba would overlook
        source.write("# changed\n")
    assert messages("", **home) == [COMPILING]
    nowhere = str(installation / "__pycache__" / "cache")
    assert messages("", folder=tmp_path, XDG_CACHE_HOME=nowhere) == [COMPILING, NOT_SAVED]


def test_doctor_says_whether_a_second_process_would_compile(monkeypatch, tmp_path):
    assert doctor.compiled_code_cache().status == "ok"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))  # so the next process misses this one's
    finding = doctor.compiled_code_cache()
    assert (finding.status, "NUMBA_CACHE_DIR" in finding.detail) == ("missing", True)


def test_a_small_analysis_by_the_delta_method_does_not_import_numba():
    code = (
        "import sys, pymim; index, target = pymim.example_data();"
        "pymim.mim('y ~ trt + x1', index, 'trt', target, method='delta');"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_kernel_refuses_an_array_with_gaps_and_its_caller_copies_one():
    with pytest.raises(TypeError, match="contiguous"):
        sums.softplus_sums(np.zeros((4, 6))[:, ::2])
    fixed = np.broadcast_to(np.ones((2, 2)), (2, 2))  # read-only, as pandas gives its columns
    assert (sums.product(fixed, fixed) == 2).all()


@pytest.mark.parametrize("options", [{}, {"target_uncertainty": True}, {"family": "gaussian"}])
def test_digits_do_not_depend_on_the_number_of_threads(fit, monkeypatch, options):
    monkeypatch.setattr(tiles, "_THREADED_JOB", 0)
    effects = []
    for threads in (1, 4):
        monkeypatch.setattr(tiles, "usable_cores", lambda threads=threads: threads)
        effects.append(fit(M=200, **options).effects)
    assert effects[0] == effects[1]


def test_an_interruption_stops_every_thread():
    done = []

    def job(fails):
        for step in range(10**7):
            if fails:
                raise KeyboardInterrupt
            yield step

    with pytest.raises(KeyboardInterrupt):
        run_side_by_side([job(True), job(False)], done.append, 2)
    assert len(done) < 10**7
