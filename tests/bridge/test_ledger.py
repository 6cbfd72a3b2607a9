"""Every number of a result is checked against R's, or listed as not checked."""

import dataclasses
import typing

import pytest

import pymim
from pymim.bridge.ledger import UNLISTED, account, rule_for
from pymim.endpoints.mean.endpoint import MeanSections
from pymim.endpoints.survival.sections import SurvivalSections
from pymim.evidence.studies.example_files import write_example
from pymim.report.record import Record


def numeric_fields(hint, path=()):
    if hint in (int, float):
        yield ".".join(path)
    elif dataclasses.is_dataclass(hint):
        for field in dataclasses.fields(hint):
            is_inline = field.metadata.get("inline")
            yield from numeric_fields(field.type, path if is_inline else (*path, field.name))
    elif typing.get_origin(hint) is dict:
        yield from numeric_fields(typing.get_args(hint)[1], (*path, "name"))
    else:
        for argument in typing.get_args(hint):
            yield from numeric_fields(argument, path)


def test_the_ledger_lists_every_numeric_field():
    fields = {x for kind in (Record, MeanSections, SurvivalSections) for x in numeric_fields(kind)}
    assert {"effects.p_value", "medians.conf_low", "weights.arms.ess"} <= fields
    assert [field for field in fields if rule_for(field).get("reason") == UNLISTED] == []


def failures(ours, theirs):
    checks = account(ours, theirs, {}, "iterative")[0]
    return [(check.name, check.where) for check in checks if not check.passed]


def test_a_new_number_cannot_go_unnoticed():
    row = {"contrast": "1 vs 0", "estimate": 1.0}
    assert failures({"effects": [row]}, {"effects": [row]}) == []
    with_new_field = {"effects": [row | {"skewness": 0.1}]}
    assert failures(with_new_field, {"effects": [row]}) == [("effects", "effects[0].skewness")]
    assert account({"skewness": 0.1}, {}, {}, "iterative")[1][0].reason == UNLISTED


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        ([{"arm": "A", "estimate": None}], "medians"),
        ([{"arm": "B", "estimate": 9.0}], "rows and their labels"),
        ([], "rows and their labels"),
    ],
)
def test_a_missing_number_or_row_or_a_wrong_label_fails(ours, expected):
    found = failures({"medians": ours}, {"medians": [{"arm": "A", "estimate": 9.0}]})
    assert [name for name, _ in found] == [expected]


def test_the_verdict_gives_both_counts():
    comparison = pymim.compare(recorded=True)
    checked, not_checked = comparison.numbers_checked, comparison.numbers_not_checked
    assert checked > 4 * not_checked > 0
    counts = f"cover {checked} of the {checked + not_checked} numbers"
    assert counts in " ".join(comparison.summary().split())
    assert all(entry.reason != UNLISTED for entry in comparison.ledger)
    assert all(bool(entry.check) == bool(entry.tolerance) for entry in comparison.ledger)


TIMES = "Surv(TIME, EVENT) ~ "
TABLE = {"target_summary": "table1.csv", "horizon": 24, "comparator": "Rival"}
CURVE = {"comparator_curve": "curve.csv", "comparator_at_risk": "at-risk.csv"}
ANALYSES = {
    "subgroups": ("RESP ~ TRT01P * SEX + AGE", {"method": "delta", "by": "SEX", "null": 0.1}),
    "maic": (
        f"{TIMES}TRT01P + AGE + SEX",
        TABLE | {"method": "maic", "comparator_ratio": 0.9, "comparator_interval": (0.72, 1.13)},
    ),
    "anchored": (f"{TIMES}TRT01P * AGE", TABLE | CURVE | {"method": "delta", "family": "weibull"}),
    "unanchored": (
        f"{TIMES}AGE + SEX",
        TABLE | CURVE | {"method": "dr", "unanchored": True, "subset": "TRT01P == 'Active'"},
    ),
}
NOT_RESULTS = {"schema", "settings", "diagnostics", "checks", "warnings"}


@pytest.mark.r
@pytest.mark.parametrize("name", ANALYSES)
def test_only_printed_cells_and_reconstructed_patients_are_left_unchecked(
    name, tmp_path, monkeypatch
):
    write_example(tmp_path)
    monkeypatch.chdir(tmp_path)
    formula, options = ANALYSES[name]
    comparison = pymim.compare(formula, "adeff.csv", "TRT01P", **options)
    assert comparison.failures == []
    left = [
        x for x in comparison.ledger if not x.check and x.field.split(".")[0] not in NOT_RESULTS
    ]
    assert all("printed cells" in x.reason or "reconstruction" in x.reason for x in left)
    assert bool(left) == ("target_summary" in options)


def test_a_number_that_is_misprinted_fails(monkeypatch):
    monkeypatch.setattr("pymim.report.effects.rounded", lambda value, error: f"{-(value or 0):.3f}")
    (check,) = [x for x in pymim.compare(recorded=True).checks if x.name.startswith("the summary")]
    assert not check.passed
    assert "column 'Estimate'" in check.where
