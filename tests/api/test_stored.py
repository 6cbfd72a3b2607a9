"""A folder of each kind of analysis that 0.3.0 added still opens, and reruns."""

import functools
import json
import operator
import re
import shutil
from pathlib import Path

import pytest

import pymim

RELEASE = Path(__file__).parent.parent / "stored" / "release-0.3.0"
KINDS = sorted(path.parent.name for path in RELEASE.glob("*/record.json"))
# The plan's folder is stored without these, which are large.
LEFT_OUT = [
    "01-response/report.html", "02-dropout/report.html", "forest.pdf", "forest.png", "forest.svg",
    "report.html", "results.docx",
]  # fmt: skip


def rerun_edited(kind, folder, place, edit):
    path = shutil.copytree(RELEASE, folder / "copy") / kind / "record.json"
    record = json.loads(path.read_text(encoding="utf-8"))
    row = functools.reduce(operator.getitem, place[:-1], record)
    row[place[-1]] = edit(row[place[-1]])
    path.write_text(json.dumps(record), encoding="utf-8")
    return pymim.rerun(path)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_reruns(kind):
    assert pymim.rerun(RELEASE / kind).passed


@pytest.mark.parametrize("kind", KINDS)
def test_other_random_numbers_are_within_monte_carlo_error(kind, tmp_path):
    """Another machine or version may draw other numbers from the same seed."""
    outcome = rerun_edited(kind, tmp_path, ("settings", "seed"), lambda seed: seed + 1)
    assert [x.path for x in outcome.numbers if x.status == "different"] == []
    assert outcome.changed_labels == []


@pytest.mark.parametrize(
    ("kind", "place", "change"),
    [
        ("extrapolation", ("extrapolation", 0, "estimate"), 1),
        ("extrapolation", ("extrapolation", 0, "share_beyond_data"), 0.05),
        ("extrapolation", ("extrapolation", 0, "survival_at_end"), 0.05),
        ("extrapolation", ("curves", 20, "std_error"), 0.03),
        ("network", ("network", "arms", 0, "fitted"), 0.1),
        ("network", ("network", "arms", 0, "fitted_high"), 0.2),
        ("network", ("network", "arms", 0, "observed"), 0.001),
        ("network", ("checks", 0, "figure"), 0.001),
        ("network", ("checks", 1, "figure"), 0.5),
        ("network", ("checks", 4, "figure"), 0.1),
    ],
)
def test_an_edited_figure_is_different(kind, place, change, tmp_path):
    outcome = rerun_edited(kind, tmp_path, place, lambda value: value + change)
    (different,) = [x for x in outcome.numbers if x.status == "different"]
    assert different.path.endswith(place[-1])


def test_the_skewed_start_of_a_log_normal_curve_is_within_monte_carlo_error(tmp_path):
    formula, options = "Surv(MONTHS, EVENT) ~ ARM + AGE", {"family": "lognormal", "horizon": 24}
    pymim.mim(formula, RELEASE / "trial.csv", "ARM", seed=1, **options).save(tmp_path)
    path = tmp_path / "record.json"
    record = json.loads(path.read_text(encoding="utf-8"))
    record["settings"]["seed"] = 2
    path.write_text(json.dumps(record), encoding="utf-8")
    assert pymim.rerun(path).status == "within-monte-carlo-error"


def test_the_plan_reruns_and_its_files_have_their_hashes():
    with pytest.warns(pymim.PymimWarning):
        opened = pymim.load(RELEASE / "results")
    assert len(opened.tidy()) == 2
    (mismatch,) = opened.mismatches
    assert sorted(re.findall(r"(\S+) (?:is missing|has changed)", mismatch)) == LEFT_OUT
    assert all(rerun.passed for rerun in pymim.rerun(RELEASE / "results").reruns.values())
