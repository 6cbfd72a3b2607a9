"""Long-run behaviour: the paper's results, equivalence with R, and every estimator's coverage."""

import functools
import math
from dataclasses import asdict
from typing import Any

from scipy import stats

from pymim.crosscheck.checks import Check, monte_carlo_multiple
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds, within
from pymim.report.blocks import Block, Grid, Paragraph, Picture
from pymim.report.figures import rendered
from pymim.report.study_plots import ridgelines
from pymim.report.summary import equivalence_grid, performance_grid, with_error
from pymim.resources import tolerances, validation_data
from pymim.studies import estimators
from pymim.studies.equivalence import equivalence_tests, verdict
from pymim.studies.performance import performance_rows
from pymim.studies.run import Study, simulate
from pymim.studies.scenarios import STUDIES

_RECORDED = {"main": 100, "appendix": 50}
_NUTS_REPLICATES = 100
_MANY = 10**9  # draws, for a normal multiple


@functools.cache
def _study(name: str, context: Context) -> Study:
    engines: dict[str, Any] = {"engine": "both", "recorded": True} if name in _RECORDED else {}
    return simulate(
        name,
        replicates=context.replicates(_RECORDED.get(name, 100)),
        jobs=context.jobs,
        seed=SEED,
        **engines,
    )


def _python_rows(study: Study) -> list[dict[str, Any]]:
    return [row for row in performance_rows(study.replicates) if row["engine"] == "python"]


def _nominal_coverage(name: str, row: dict[str, Any], checks: int) -> Check:
    """Failed replicates count as misses."""
    count, alarm = row["replicates"], tolerances()["monte_carlo"]["false_alarm_rate"] / checks
    allowed = 0.95 - stats.binom.ppf(alarm / 2, count, 0.95) / count + 1e-9
    return within(
        f"{name}: coverage",
        row["coverage_counting_failures"],
        0.95,
        allowed,
        f"Binomial error in {count} replicates, allowing for {checks} checks.",
    )


def _paper(context: Context) -> Evidence:
    study, printed = _study("main", context), validation_data("paper_results")
    rows = {(row["scenario"], row["method"]): row for row in _python_rows(study)}
    comparisons = [
        within(
            f"{scenario.name}: {name}",
            value,
            printed["truth"][f"{scenario.overlap:g}"][name],
            0.005,
            "The paper's rounding.",
        )
        for scenario in STUDIES["main"][::3]
        for name, value in zip(
            ("control_risk", "treated_risk", "log_or"),
            (*scenario.true_risks, scenario.truth),
            strict=True,
        )
    ]
    count = len(printed["result"]) + len(rows)
    multiple = monte_carlo_multiple(count, _MANY)
    for item in printed["result"]:
        row, name = rows[item["scenario"], item["method"]], item["measure"]
        spread = row["ese"] if name == "bias" else math.sqrt(item["value"] * (1 - item["value"]))
        error = spread * math.sqrt(1 / row["replicates"] + 1 / printed["replicates"])
        comparisons.append(
            within(
                f"{item['scenario']}, {item['method']}: {name}",
                row[name],
                item["value"],
                multiple * error,
                f"{multiple:.2f} Monte Carlo errors of the two studies.",
            )
        )
    shown = [
        [
            c.name,
            f"{c.python:.4f}",
            f"{c.r:g}",
            f"{c.tolerance:.3f}",
            "pass" if c.passed else "fail",
        ]
        for c in comparisons
    ]
    comparisons += [_nominal_coverage(", ".join(key), row, count) for key, row in rows.items()]
    own = study.replicates[study.replicates["engine"] == "python"]
    blocks: list[Block] = [
        Grid(["Quantity", "pymim", "The paper", "Tolerance", "Result"], shown),
        Paragraph(
            f"Truths must agree to the paper's rounding, and the rest within {multiple:.2f} Monte "
            "Carlo errors. Each coverage must also be within binomial error of 95%."
        ),
        Picture(
            rendered(ridgelines(own), dpi=130),
            f"The paper's Figure 2, from {study.settings['replicates']} replicates of each "
            "scenario.",
        ),
    ]
    return Evidence(comparisons, blocks=blocks, data=list(rows.values()))


def _equivalence(name: str, context: Context) -> Evidence:
    study = _study(name, context)
    tests = list(map(asdict, study.equivalence or []))
    comparisons = [
        holds(f"{t['scenario']}, {t['method']}: {t['quantity']}", t["status"], "pass")
        for t in tests
    ]
    rows = _python_rows(study)
    comparisons += [
        _nominal_coverage(row["scenario"], row, len(rows)) for row in rows if name == "appendix"
    ]
    blocks: list[Block] = [
        Paragraph(
            "Both engines analysed the same data sets. Estimates differ in standard errors. A "
            "test passes if its whole interval lies within the margin."
        ),
        equivalence_grid(tests),
        Picture(rendered(study.plot("agreement"), dpi=130), "Each point is one data set."),
        *([performance_grid(rows)] if name == "appendix" else []),
    ]
    return Evidence(
        comparisons,
        "recorded",
        blocks,
        {"tests": tests, "performance": performance_rows(study.replicates)},
    )


def _wrong_variance(context: Context) -> Evidence:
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
    rows = _python_rows(_study("prognostic", context))
    sound = [row for row in rows if row["method"] != "mim-fixed"]
    comparisons = [
        _nominal_coverage(f"{row['scenario']}, {row['method']}", row, len(sound)) for row in sound
    ]
    worst = next(row for row in rows[::-1] if row["method"] == "mim-fixed")
    comparisons.append(
        holds(
            "fixed synthesis covers at slope 4",
            _nominal_coverage("", worst, len(sound)).passed,
            False,
        )
    )
    words = (
        "Resampled and auto synthesis must cover within binomial error of 95%. The paper's fixed "
        "synthesis must not, at slope 4; its failures are negative variances."
    )
    return Evidence(comparisons, blocks=[Paragraph(words), performance_grid(rows)], data=rows)


def _estimators(under_nuts: bool, context: Context) -> Evidence:
    names = [name for name in estimators.DESIGNS if (name in estimators.UNDER_NUTS) == under_nuts]
    rows = estimators.estimator_performance(
        names, _NUTS_REPLICATES if under_nuts else context.replicates(quick=50), context.jobs, SEED
    )
    multiple = monte_carlo_multiple(2 * len(rows), 5 * rows[0]["replicates"])
    comparisons, table = [], []
    for row in rows:
        name = ": ".join(filter(None, [row["design"], row["effect"]]))
        checks = [
            within(
                f"{name}: bias",
                row["bias"],
                0,
                multiple * row["bias_mcse"],
                f"{multiple:.2f} Monte Carlo standard errors.",
            ),
            _nominal_coverage(name, row, 2 * len(rows)),
        ]
        if row["design"] == estimators.BIASED:
            checks, name = (
                [holds(f"{name}: unbiased", checks[0].passed, False)],
                f"{name} (must be biased)",
            )
        comparisons += checks
        measures = [with_error(row, measure) for measure in ("bias", "se_ratio", "coverage")]
        table.append(
            [
                name,
                f"{row['failures']}/{row['replicates']}",
                *measures,
                "pass" if all(c.passed for c in checks) else "fail",
            ]
        )
    words = (
        f"Bias must be within {multiple:.2f} Monte Carlo standard errors (in parentheses) of zero, "
        "and coverage within binomial error of 95%."
    )
    return Evidence(
        comparisons,
        blocks=[
            Paragraph(words),
            Grid(["Design", "Failed", "Bias", "Model/emp. SE", "Coverage", "Result"], table),
        ],
        data=rows,
    )


_studies = functools.partial(Validation, uses_all_cores=True)
VALIDATIONS = [
    _studies("study.paper", "The paper's results", _paper),
    _studies(
        "study.main", "Python and R over the main study", functools.partial(_equivalence, "main")
    ),
    _studies(
        "study.appendix",
        "Python and R over the missing-outcome study",
        functools.partial(_equivalence, "appendix"),
    ),
    _studies("study.prognostic", "Coverage with a strongly prognostic covariate", _prognostic),
    _studies(
        "study.estimators",
        "Bias and coverage of each estimator",
        functools.partial(_estimators, False),
    ),
    _studies(
        "study.nuts",
        "Bias and coverage of imputation and of joint outcomes",
        functools.partial(_estimators, True),
        level="full",
    ),
    _studies(
        "control.variance",
        "Variances 15% too large are caught by the equivalence tests",
        _wrong_variance,
    ),
]
