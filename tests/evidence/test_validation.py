"""The dossier's machinery. Its checks are run by `pymim validate`, in scripts/conda-check."""

import hashlib
import json
import pkgutil
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pymim
from pymim.bridge.installation import Installation
from pymim.evidence.dossier import catalogue, criteria, validate
from pymim.evidence.dossier.catalogue import VALIDATIONS, run_validation
from pymim.evidence.dossier.validation import (
    Context,
    Evidence,
    Requirement,
    Validation,
    read_requirements,
    within,
)
from pymim.report.blocks import Paragraph, Picture, TextTable
from pymim.report.figures import rendered
from pymim.stages import pool as pooling


def test_requirements_and_checks_cover_each_other():
    requirements = read_requirements()
    assert {check for item in requirements for check in item.checks} == set(VALIDATIONS)
    assert all(
        any(VALIDATIONS[check].level == "quick" for check in item.checks) for item in requirements
    )


@pytest.mark.parametrize(
    ("checks", "status"),
    [
        ((), "fail"),
        (("absent",), "fail"),
        (("full",), "fail"),
        (("a", "b"), "not-run"),
        (("a", "full"), "pass"),
        (("a", "c"), "partial"),
    ],
)
def test_requirement_status(checks, status):
    requirement = Requirement("R1", "", "high", checks=checks)
    statuses = {"a": "pass", "b": "not-run", "c": "left-out"}
    assert requirement.status(statuses, frozenset({"full"})) == status


@pytest.mark.parametrize("body", [lambda context: Evidence([]), lambda context: 1 / 0])
def test_a_check_that_compares_nothing_or_crashes_fails(body):
    assert run_validation(Validation("x", body), Context()).status == "fail"


def test_without_r_checks_are_not_run_and_nothing_passes(monkeypatch):
    monkeypatch.setattr(catalogue, "find_installation", lambda: Installation(problem="No R."))
    monkeypatch.setattr(
        validate,
        "VALIDATIONS",
        {name: VALIDATIONS[name] for name in ("installation.r", "arithmetic.pooling")},
    )
    monkeypatch.setattr(
        validate,
        "read_requirements",
        lambda: [Requirement("R1", "", "high", checks=("arithmetic.pooling",))],
    )
    dossier = pymim.validate(jobs=1)
    assert [(o.status, o.note) for o in dossier.outcomes] == [("not-run", "No R."), ("pass", "")]
    assert not dossier.passed
    assert replace(dossier, outcomes=dossier.outcomes[1:]).passed


def test_a_wrong_sign_fails_its_requirement_and_the_files_say_so(monkeypatch, cli, tmp_path):
    monkeypatch.setattr(pooling, "pooled_variance", lambda b, v, count: (1 + 1 / count) * b + v)
    done = cli("validate", "--only", "arithmetic.pooling", "--jobs", 1, "--out", tmp_path, "--json")
    failed = [item for item in done.json["requirements"] if item["status"] == "fail"]
    assert done.status == 1
    assert any("stages.pool.pooled_variance" in item["functions"] for item in failed)
    assert json.loads((tmp_path / "validation.json").read_text()) == done.json
    assert "NOT PASSED" in (tmp_path / "validation.html").read_text()
    manifest = [
        line.split("  ") for line in (tmp_path / "MANIFEST.sha256").read_text().splitlines()
    ]
    assert len(manifest) == 3
    assert all(
        hashlib.sha256((tmp_path / name).read_bytes()).hexdigest() == digest
        for digest, name in manifest
    )
    assert cli("validate", "--out", tmp_path).status == 2


def test_only_reports_on_the_checks_that_it_ran(cli, tmp_path):
    done = cli("validate", "--only", "arithmetic.pooling", "--jobs", 1, "--out", tmp_path, "--json")
    assert (done.status, done.json["only"]) == (0, ["arithmetic.pooling"])
    assert [check["id"] for check in done.json["checks"]] == ["arithmetic.pooling"]
    assert {item["status"] for item in done.json["requirements"]} == {"partial"}
    assert "not a whole validation" in (tmp_path / "validation.html").read_text()
    assert cli("validate", "--only", "arithmetic.pooling", "--only", "study.nuts").status == 2


def covering(*shares):
    """A thousand replicates at each coverage."""
    missed = np.concatenate([np.arange(1000) >= 1000 * share for share in shares])
    return pd.DataFrame(
        {"design": "a", "truth": missed * 2.0, "conf_low": -1, "conf_high": 1}
    ).assign(replicate=np.arange(len(missed)) + 1)


@pytest.mark.parametrize(
    ("shares", "status", "replicates"),
    [
        ([0.95, 0.5], "pass", 1000),
        ([0.90, 0.99], "fail", 1000),
        ([0.99], "fail", 1000),
        ([0.919, 0.95, 0.95, 0.95], "pass", 3000),
        ([0.926] * 7, "undecided", 6000),
    ],
)
def test_the_coverage_test_adds_replicates_until_it_decides(shares, status, replicates):
    whole = covering(*shares)
    table = criteria.until_decided(
        whole[:1000], ["design"], lambda names, more: whole[whole["replicate"].isin(more)]
    )
    assert (criteria.coverage_test(table).status, len(table)) == (status, replicates)
    assert criteria.equivalent_coverage("", table).passed == (status == "pass")


def test_the_coverage_tests_power():
    assert criteria.chance_of_passing(0.95) > 0.999
    assert criteria.chance_of_passing(0.92) < 0.03


@pytest.mark.parametrize("change", [None, "file", "installation"])
def test_an_interrupted_validation_resumes(monkeypatch, tmp_path, change):
    runs = []
    blocks = [Paragraph("Seen"), TextTable(["a"], [["1"]]), Picture(rendered(Figure()), "Empty")]

    def study(name, context):
        runs.append(name)
        if runs == ["study.main", "study.paper"]:
            raise KeyboardInterrupt
        return Evidence([within("x", 0.1, 0, 1, "A reason.")], blocks=blocks, data=[1.5])

    names = ("study.main", "study.paper")
    studies = {x: Validation(x, partial(study, x), uses_all_cores=True) for x in names}
    monkeypatch.setattr(validate, "VALIDATIONS", studies)
    with pytest.raises(KeyboardInterrupt):
        pymim.validate(out=tmp_path, only="study", jobs=1)
    kept = tmp_path / ".unfinished" / "study.main"
    if change == "file":
        kept.write_text(kept.read_text().replace("1.5", "2.5"))
    if change == "installation":
        monkeypatch.setattr(validate, "installed_files", dict)
    first, second = pymim.validate(out=tmp_path, only="study", jobs=1).outcomes
    assert runs.count("study.main") == (2 if change else 1)
    assert ("Kept" in first.note) == (change is None)
    assert vars(first.evidence) == vars(second.evidence)
    assert not kept.parent.exists()


def test_the_requirements_name_functions_that_exist():
    names = [name for item in read_requirements() for name in item.functions]
    assert all(pkgutil.resolve_name(f"pymim.{name}") for name in names)
