"""Long-run behaviour in the paper's studies: its results, equivalence with R, and coverage."""

import functools
import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from pymim.api.scenarios import STUDIES
from pymim.bridge.checks import Check, monte_carlo_multiple
from pymim.evidence.dossier import criteria
from pymim.evidence.dossier.criteria import judge_coverage, performance_blocks
from pymim.evidence.dossier.validation import (
    SEED,
    Context,
    Evidence,
    holds,
    simulation,
    within,
    within_errors,
)
from pymim.evidence.studies.performance import (
    equivalence_grid,
    equivalence_tests,
    performance_grid,
    performance_rows,
    verdict,
)
from pymim.evidence.studies.plots import ridgelines
from pymim.evidence.studies.simulate import Study, further_replicates, simulate
from pymim.report.blocks import Block, Paragraph, Picture, TextTable, number
from pymim.report.figures import rendered
from pymim.support.resources import validation_data

_RECORDED = {"main": 100, "appendix": 50}
_MANY = 10**9  # draws, for a normal multiple


@functools.cache
def _study(name: str, context: Context) -> Study:
    engines: dict[str, Any] = {"engine": "both", "recorded": True} if name in _RECORDED else {}
    count = context.replicates(_RECORDED.get(name, 100))
    return simulate(name, replicates=count, jobs=context.jobs, seed=SEED, **engines)


def _python_table(study: Study) -> pd.DataFrame:
    return study.replicates[study.replicates["engine"] == "python"]


def _calibration(
    name: str, context: Context, left_out: str | None = None
) -> tuple[list[Check], list[Block]]:
    """Coverage in each scenario, and each method's standard error over all of them."""

    def judged_rows(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["method"] != left_out]

    def more(names: list[str], replicates: range) -> pd.DataFrame:
        scenarios = tuple(scenario for scenario in STUDIES[name] if scenario.name in names)
        return judged_rows(further_replicates(scenarios, replicates, SEED, context.jobs))

    table = judged_rows(_python_table(_study(name, context)))
    judged = judge_coverage(
        table, ["scenario", "method"], more if context.level == "full" else None
    )
    std_errors = []
    for method in table["method"].unique():
        measures = [row.measures for row in judged if row.measures["method"] == method]
        std_errors.append(criteria.true_standard_error(method, measures, len(judged)))
    words = " ".join(
        f"{check.name} is {check.python:.3f} over all scenarios, with {check.tolerance:.3f} "
        f"allowed; {check.detectable:.3f} would be caught 19 times in 20."
        for check in std_errors
    )
    checks = [row.coverage for row in judged] + std_errors
    return checks, [*performance_blocks(judged), Paragraph(words)]


def _paper(context: Context) -> Evidence:
    """The paper's results."""
    study, printed = _study("main", context), validation_data("paper_results")
    rows = {(row["scenario"], row["method"]): row for row in performance_rows(_python_table(study))}
    comparisons, reason = [], "The paper's rounding."
    for scenario in STUDIES["main"][::3]:
        theirs = printed["truth"][f"{scenario.overlap:g}"]
        ours = (*scenario.true_risks, scenario.truth)
        for name, value in zip(("control_risk", "treated_risk", "log_or"), ours, strict=True):
            comparisons.append(
                within(f"{scenario.name}: {name}", value, theirs[name], 0.005, reason)
            )
    count = len(printed["result"]) + len(rows)
    multiple = monte_carlo_multiple(count, _MANY)
    for item in printed["result"]:
        row, name = rows[item["scenario"], item["method"]], item["measure"]
        spread = row["ese"] if name == "bias" else math.sqrt(item["value"] * (1 - item["value"]))
        error = spread * math.sqrt(1 / row["replicates"] + 1 / printed["replicates"])
        label = f"{item['scenario']}, {item['method']}: {name}"
        comparisons.append(within_errors(label, row[name], item["value"], error, multiple))
    shown = []
    for c in comparisons:
        figures = [f"{c.python:.4f}", f"{c.r:g}", f"{c.tolerance:.3f}", number(c.detectable, 2)]
        shown.append([c.name, *figures, "pass" if c.passed else "fail"])
    calibrated, calibration = _calibration("main", context)
    caption = (
        f"The paper's Figure 2, from {study.settings['replicates']} replicates of each scenario."
    )
    figure = rendered(ridgelines(_python_table(study)), dpi=130)
    blocks: list[Block] = [
        TextTable(["Quantity", "pymim", "The paper", "Tolerance", "Detects", "Result"], shown),
        Paragraph(
            f"Truths must agree to the paper's rounding, and the rest within {multiple:.2f} Monte "
            "Carlo errors. A difference of the size under Detects would fail 19 times in 20."
        ),
        *calibration,
        Picture(figure, caption),
    ]
    return Evidence(comparisons + calibrated, blocks=blocks, data=list(rows.values()))


def _equivalence(name: str, context: Context) -> Evidence:
    study = _study(name, context)
    tests = list(map(asdict, study.equivalence or []))
    comparisons = [
        holds(f"{t['scenario']}, {t['method']}: {t['quantity']}", t["status"], "pass")
        for t in tests
    ]
    calibrated, calibration = _calibration(name, context) if name == "appendix" else ([], [])
    blocks: list[Block] = [
        Paragraph(
            "Both engines analysed the same data sets. Estimates differ in standard errors. A "
            "test passes if its whole interval lies within the margin, so a true difference at "
            "the margin is caught 19 times in 20."
        ),
        equivalence_grid(tests),
        Picture(rendered(study.plot("agreement"), dpi=130), "Each point is one data set."),
        *calibration,
    ]
    data = {"tests": tests, "performance": performance_rows(study.replicates)}
    return Evidence(comparisons + calibrated, "recorded", blocks, data)


def _wrong_variance(context: Context) -> Evidence:
    """Variances 15% too large are caught by the equivalence tests."""
    comparisons = []
    for name in _RECORDED:
        table = _study(name, context).replicates
        inflated = table.assign(
            variance=table["variance"].where(table["engine"] == "r", 1.15 * table["variance"])
        )
        caught = verdict(equivalence_tests(inflated)) == "fail"
        comparisons.append(holds(f"caught in the {name} study", caught, True))
    return Evidence(comparisons, "recorded")


def _prognostic(context: Context) -> Evidence:
    """Coverage with a strongly prognostic covariate."""
    table = _python_table(_study("prognostic", context))
    comparisons, blocks = _calibration("prognostic", context, left_out="mim-fixed")
    fixed = table[table["method"] == "mim-fixed"]
    worst = fixed[fixed["scenario"] == STUDIES["prognostic"][-1].name]
    covers = criteria.binomial_coverage("", worst, len(comparisons)).passed
    words = (
        "As a control, the paper's fixed synthesis must not cover at slope 4. Its failures are "
        "negative variances."
    )
    return Evidence(
        [*comparisons, holds("fixed synthesis covers at slope 4", covers, False)],
        blocks=[*blocks, Paragraph(words), performance_grid(performance_rows(fixed))],
        data=performance_rows(table),
    )


VALIDATIONS = [
    simulation("study.paper", _paper),
    simulation(
        "study.main", functools.partial(_equivalence, "main"), "Python and R over the main study"
    ),
    simulation(
        "study.appendix",
        functools.partial(_equivalence, "appendix"),
        "Python and R over the missing-outcome study",
    ),
    simulation("study.prognostic", _prognostic),
    simulation("control.variance", _wrong_variance),
]
