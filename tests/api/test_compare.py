"""The comparison's verdict, and life without R."""

import json
import os
import subprocess

import numpy as np
import pytest
from conftest import pymim_command

import pymim
from pymim.api import compare
from pymim.bridge.checks import exact
from pymim.evidence.dossier.controls import FAULTS


def without_r(tmp_path, *arguments):
    environment = os.environ | {"R_HOME": str(tmp_path)}
    return subprocess.run(
        pymim_command(*arguments), env=environment, capture_output=True, text=True
    )


def test_without_r_the_default_comparison_is_recorded_and_says_so(tmp_path):
    done = without_r(tmp_path, "compare", "--json")
    document = json.loads(done.stdout)
    assert (done.returncode, document["passed"], document["reference"]) == (0, True, "recorded")
    assert {"name", "python", "r", "tolerance", "passed"} <= set(document["checks"][0])
    assert "RECORDED" in pymim.compare(recorded=True).summary()


def test_without_r_anything_else_says_how_to_get_it(tmp_path, files):
    done = without_r(tmp_path, "fit", *files, "--engine", "r")
    assert done.returncode == 2
    assert "R is not installed" in done.stderr
    with pytest.raises(pymim.MissingComponentError, match="default settings"):
        pymim.compare(recorded=True, scale="rd")


@pytest.mark.parametrize(
    ("change", "accepted"),
    [(lambda x: np.nextafter(x, 9), True), (lambda x: x + 1e-4 * (x.index == 3), False)],
)
def test_recorded_output_needs_the_same_data_but_not_the_same_last_digits(
    monkeypatch, index, target, change, accepted
):
    monkeypatch.setattr(
        compare, "example_data", lambda seed: (index.assign(x1=change(index["x1"])), target)
    )
    if accepted:
        assert pymim.compare(recorded=True).passed
    else:
        with pytest.raises(pymim.InputError, match="not those"):
            pymim.compare(recorded=True)


def test_a_failed_comparison_exits_with_1(cli):
    with FAULTS["plus-rule"].active():
        done = cli("compare", "--recorded")
    assert done.status == 1
    assert "FAIL: " in done.out


@pytest.mark.parametrize("theirs", [[1, np.nan], [1, 2.001], [1], []])
def test_an_exact_check_cannot_pass_by_accident(theirs):
    assert not exact("", [1, 2], theirs, "iterative").passed


def test_doctor(cli):
    done = cli("doctor", "--json")
    assert done.status == 0
    assert {item["component"]: item["status"] for item in done.json["components"]}[
        "Python engine"
    ] == "ok"


def test_python_cannot_excuse_itself_from_the_likelihood_checks(monkeypatch):
    def refuse(*arguments):
        raise pymim.EstimationError("No fit.")

    monkeypatch.setattr("pymim.bridge.stage_checks.resample", refuse)
    assert pymim.compare(recorded=True).failures == ["maximum-likelihood fit"]


def test_the_table_is_by_stage_with_differences_and_power():
    comparison = pymim.compare(recorded=True)
    summary = comparison.summary()
    stages = ["MODEL", "POSTERIOR", "SYNTHESIS", "ANALYSIS", "POOLING", "RESULT"]
    assert [line for line in summary.splitlines() if line in stages] == stages
    assert "design matrix (6,000)" in summary
    for check in comparison.checks:
        if check.kind == "monte-carlo":
            assert check.difference <= check.tolerance < check.detectable < 1.5 * check.tolerance


@pytest.mark.r
def test_high_precision_brings_the_variances_tolerance_to_a_tenth(index):
    options = {"method": "bayes", "seed": 1, "precision": "high"}
    comparison = pymim.compare("y ~ trt + x1", index[::10], "trt", **options)
    (variance,) = [check for check in comparison.checks if check.name == "variance"]
    assert comparison.passed
    assert variance.tolerance <= 0.1 * variance.r
    with pytest.raises(pymim.InputError, match="standard precision"):
        pymim.compare(recorded=True, precision="high")
