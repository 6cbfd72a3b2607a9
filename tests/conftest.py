import json
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import pymim
from pymim.bridge.installation import find_installation, rscript
from pymim.cli import main
from pymim.evidence.studies import dropout_trials
from pymim.evidence.studies.survival_scenarios import STRONG


def need(problem, switch):
    """Skips for a missing tool, unless the environment says that it must be there."""
    if problem:
        (pytest.fail if os.environ.get(switch) else pytest.skip)(problem)


def pytest_runtest_setup(item):
    if item.get_closest_marker("r"):
        need(find_installation().problem, "PYMIM_REQUIRE_R")


@pytest.fixture
def index():
    return pymim.example_data()[0]


@pytest.fixture
def target():
    return pymim.example_data()[1]


@pytest.fixture
def fit(index, target):
    """A small, seeded analysis of the example, with any part replaced."""

    def run(formula="y ~ trt * (x1 + x2)", data=index, **options):
        return pymim.mim(
            formula, data, **{"treatment": "trt", "target": target, "seed": 1} | options
        )

    return run


@pytest.fixture
def timed():
    """A trial of 500 with a time to an event, and its target."""
    return STRONG.generate(1)


@pytest.fixture
def survival(timed):
    """A seeded analysis of `timed`, by the delta method unless another is named."""

    def run(formula="Surv(time, event) ~ trt + x + z", data=timed[0], **options):
        given = {"treatment": "trt", "target": timed[1], "seed": 1, "method": "delta"}
        return pymim.mim(formula, data, **given | options)

    return run


@pytest.fixture
def adam():
    """A trial with dropout: its two files, and a seeded analysis with any part replaced."""
    rng = np.random.default_rng(1)
    subjects = dropout_trials.subjects(rng, 200)
    visits = dropout_trials.visit_rows(rng, subjects)

    def run(formula="CHG ~ TRT01P + BASE", index=visits, **options):
        given = {"subjects": subjects, "visit": "AVISIT", "missing_outcomes": "mar", "seed": 1}
        return pymim.mim(formula, index, "TRT01P", **given | options)

    return SimpleNamespace(subjects=subjects, visits=visits, fit=run)


@pytest.fixture
def plug_in(fit):
    """The maximum-likelihood estimate, which has no Monte Carlo error."""
    return lambda *a, **options: fit(*a, method="bootstrap", resamples=4, **options).effect.plug_in


@pytest.fixture
def files(tmp_path, index, target):
    """The arguments of `pymim fit` for the example, saved as CSV."""
    index.to_csv(tmp_path / "index.csv", index=False)
    target.to_csv(tmp_path / "target.csv", index=False)
    model = ["--formula", "y ~ trt * (x1 + x2)", "--treatment", "trt", "--seed", "1"]
    return [tmp_path / "index.csv", "--target", tmp_path / "target.csv", *model]


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(list(map(str, arguments)))
        out, err = capsys.readouterr()
        document = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(status=stopped.value.code, out=out, err=err, json=document)

    return run


def pymim_command(*arguments):
    return [sys.executable, "-m", "pymim", *map(str, arguments)]


def run_r(code, folder):
    """Plain Rscript, with no pymim in it."""
    (folder / "code.R").write_text(code, encoding="utf-8")
    environment = os.environ | {"LC_ALL": "C.UTF-8", "RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        [rscript(), "code.R"], cwd=folder, capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def codes(result):
    return [warning.code for warning in result.warnings]


def wait_until(condition):
    """The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
