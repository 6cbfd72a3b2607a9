"""The kernels' cache, and the threads that run them."""

import subprocess
import sys

import numba
import numpy as np
import pytest

from pymim.kernels import loading
from pymim.stages import prediction
from pymim.support.threads import run_side_by_side


def test_a_fit_with_a_warm_cache_does_not_import_numba():
    loading.kernels()
    code = (
        "import sys, pymim; index, target = pymim.example_data();"
        "pymim.mim('y ~ trt + x1', index, 'trt', target, M=100); print('numba' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"


def test_a_damaged_cache_is_refused(tmp_path):
    path, stored = tmp_path / "kernels.zip", {"walk": ("dn", "symbol", b"machine code")}
    assert loading._write(path, stored)
    assert loading._read(path) == stored
    path.write_bytes(path.read_bytes().replace(b"machine", b"machina"))
    assert loading._read(path) is None


def test_kernels_work_with_nowhere_to_write_and_numba_switched_off(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    (tmp_path / "file").touch()
    monkeypatch.setattr(loading, "_folders", lambda: [tmp_path / "file" / "cache"])
    values = np.zeros(3)
    loading._load()["logit_d"](values, 3)
    assert values.tolist() == [0.5] * 3


def test_a_kernel_refuses_an_array_of_another_type():
    with pytest.raises(TypeError, match="contiguous array of float64"):
        loading.run("logit_d", np.zeros(3, np.float32), 3)


@pytest.mark.parametrize("options", [{}, {"target_uncertainty": True}, {"family": "gaussian"}])
def test_digits_do_not_depend_on_the_number_of_threads(fit, monkeypatch, options):
    monkeypatch.setattr(prediction, "_THREADED_JOB", 0)
    effects = []
    for threads in (1, 4):
        monkeypatch.setattr(prediction, "usable_cores", lambda threads=threads: threads)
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
