"""Long-run behaviour of each estimator against a known truth, under right and wrong models."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymim.api import engine
from pymim.api.prepare import read_problem
from pymim.api.scenarios import STUDIES
from pymim.bridge.checks import Check
from pymim.errors import listing
from pymim.evidence.dossier import criteria
from pymim.evidence.dossier.criteria import (
    coverage_words,
    judge_coverage,
    performance_blocks,
    share_check,
    with_bias_and_std_error,
)
from pymim.evidence.dossier.validation import SEED, Context, Evidence, holds, simulation
from pymim.evidence.studies import cases, designs
from pymim.evidence.studies.cases import analyse_case, replicate_seeds, replicate_table
from pymim.evidence.studies.performance import covers
from pymim.evidence.studies.replicate import Row, Task
from pymim.evidence.studies.wrong_models import WRONG_MODELS, wrong_model_replicates
from pymim.problem import Problem
from pymim.report.blocks import Paragraph, text_table

# Enough that a standard error 25% too small fails.
_QUICK_REPLICATES = 300
_QUICK_SYNTHESES = 200
# Each varies only the link or the contrast of a design that the quick level does run.
_FULL_ONLY = ("Probit, risk difference", "Cloglog, log risk ratio", "Target from a summary")
_NUTS_REPLICATES = 100
_KEYS = ["design", "effect"]


def _run(context: Context, names: list[str], replicates: range) -> pd.DataFrame:
    syntheses = designs.SYNTHESES if context.level == "full" else _QUICK_SYNTHESES
    return designs.estimator_replicates(names, replicates, context.jobs, SEED, syntheses)


@functools.cache
def _fast_replicates(context: Context) -> pd.DataFrame:
    left_out = designs.UNDER_NUTS + (_FULL_ONLY if context.level == "quick" else ())
    names = [name for name in designs.DESIGNS if name not in left_out]
    return _run(context, names, range(1, context.replicates(_QUICK_REPLICATES) + 1))


_with_bias_and_std_error = functools.partial(with_bias_and_std_error, bias=criteria.unbiased)


def _fast(context: Context) -> Evidence:
    """Bias, standard error and coverage of each estimator."""
    table = _fast_replicates(context)
    is_biased = table["design"] == designs.BIASED
    more = functools.partial(_run, context) if context.level == "full" else None
    judged = _with_bias_and_std_error(judge_coverage(table[~is_biased], _KEYS, more))
    (biased,) = judge_coverage(table[is_biased], _KEYS, None)
    bias = criteria.unbiased(biased.name, biased.measures, 3 * len(judged))
    control = Paragraph(
        f"As a control, the design '{biased.name}' must be found biased. Its bias is "
        f"{bias.python:.3f}, and its coverage {biased.coverage.python:.1%}."
    )
    blocks = [*performance_blocks(judged), control]
    if context.level == "quick":
        blocks.append(Paragraph(f"Only the full level runs the designs {listing(_FULL_ONLY)}."))
    checks = [check for row in judged for check in row.checks]
    checks.append(holds(f"{biased.name}: unbiased", bias.passed, False))
    return Evidence(checks, blocks=blocks, data=[row.measures for row in (*judged, biased)])


def _under_nuts(context: Context) -> Evidence:
    """Bias, standard error and coverage of imputation and of joint outcomes."""
    table = _run(context, list(designs.UNDER_NUTS), range(1, _NUTS_REPLICATES + 1))
    judged = _with_bias_and_std_error(judge_coverage(table, _KEYS, None))
    limit = Paragraph(
        f"NUTS is too slow for the coverage test. With {_NUTS_REPLICATES} replicates, these "
        "designs can show only a gross fault; checks r.imputation and r.joint hold their "
        "densities to R's."
    )
    return Evidence(
        [check for row in judged for check in row.checks],
        blocks=[limit, *performance_blocks(judged)],
        data=[row.measures for row in judged],
    )


def _small_std_errors(context: Context) -> Iterator[Check]:
    """Standard errors 25% too small are caught in every estimator."""
    table = _fast_replicates(context)
    table = table[table["design"] != designs.BIASED]
    shrunk = table.assign(variance=0.75**2 * table["variance"])
    judged = _with_bias_and_std_error(judge_coverage(shrunk, _KEYS, None))
    missed = [row.name for row in judged if row.std_error and row.std_error.passed]
    yield holds(f"estimators, of {len(judged)}, in which it is missed", missed, [])


_MOST_FALSE_ALARMS = 0.08
_RIGHT_MODELS: dict[str, Callable[[cases.Rng], cases.Case]] = {
    f"{family}, {link}, N = {size}": functools.partial(
        cases.glm_case, family=family, link=link, scale=scale, size=size
    )
    for family, link, scale in [
        ("binomial", "logit", "log-or"),
        ("binomial", "cloglog", "rd"),
        ("gaussian", "identity", "md"),
        ("poisson", "log", "log-rr"),
        ("negative-binomial", "log", "log-rr"),
        ("gamma", "log", "log-rr"),
    ]
    for size in (120, 400)
}
_PAPER = {scenario.name: scenario for scenario in STUDIES["main"]}


def _wrong_models(context: Context) -> Evidence:
    """Wrong models are warned of, and the remedies cover."""

    def remedies(names: list[str], replicates: range) -> pd.DataFrame:
        table = wrong_model_replicates(names, replicates, context.jobs, SEED)
        return table[table["effect"] == "remedy"]

    count = context.replicates(quick=100)
    table = wrong_model_replicates(WRONG_MODELS, range(1, count + 1), context.jobs, SEED)
    judged = judge_coverage(
        table[table["effect"] == "remedy"],
        ["design"],
        remedies if context.level == "full" else None,
    )
    comparisons: list[Check] = []
    rows: list[dict[str, Any]] = []
    for remedy in judged:
        design = WRONG_MODELS[remedy.name]
        default = table[(table["design"] == remedy.name) & (table["effect"] == "default")]
        own = [remedy.coverage]
        if design.warning:
            name = f"{remedy.name}: share with the warning {design.warning}"
            own.append(share_check(name, default["warned"], design.share_warned, True, context))
        comparisons += own
        rows.append(
            {
                "Design": remedy.name,
                "Warned": f"{default['warned'].mean():.3f}" if design.warning else "",
                "At least": f"{design.share_warned:.2f}" if design.warning else "",
                "Default's coverage": f"{covers(default).mean():.3f}",
                "Remedy": ", ".join(map("=".join, (design.remedy or {}).items()))
                or "the population's interval",
                "Its coverage": f"{remedy.measures['coverage']:.3f}",
                "As tested": f"{remedy.coverage.python:.3f} in {max(remedy.coverage.count, count)}",
                "Result": "pass" if all(check.passed for check in own) else "fail",
            }
        )
    words = f"{count} data sets of each design. {coverage_words(judged[0].coverage)}"
    columns = {header: [row[header] for row in rows] for header in rows[0]}
    return Evidence(comparisons, blocks=[Paragraph(words), text_table(columns)], data=rows)


def _right_problem(name: str, replicate: int, seed: int) -> Problem:
    if name in _PAPER:
        return Task(_PAPER[name], replicate, "python", seed).problem()
    rng = replicate_seeds(name, replicate, seed)[0]
    case = _RIGHT_MODELS[name](rng)
    # Columns that the model rightly leaves out.
    size = len(case.index)
    index = case.index.assign(id=np.arange(size), site=rng.integers(12, size=size))
    return read_problem(case.formula, index, "trt", **case.options)


def _warnings_in(task: tuple[str, int, int]) -> list[Row]:
    checks, _ = engine.model_checks(_right_problem(*task), draws_are_given=False)
    return [{"design": task[0], "replicate": task[1], "warned": any(x.warning for x in checks)}]


def _false_alarms(context: Context) -> Iterator[Check]:
    """Right models seldom get a warning."""
    count = context.replicates(quick=100)
    table = replicate_table(
        _warnings_in, [*_PAPER, *_RIGHT_MODELS], range(1, count + 1), context.jobs, SEED
    )
    for name, rows in table.groupby("design", sort=False):
        label = f"{name}: share with any warning"
        yield share_check(label, rows["warned"], _MOST_FALSE_ALARMS, False, context)


def _interaction_p(task: tuple[str, int, int]) -> list[Row]:
    method, replicate, seed = task
    rng = replicate_seeds("interaction", replicate, seed)[0]
    case = cases.glm_case(rng, "gaussian", "identity", "md", size=200, target_size=200, modifier=0)
    crossed = cases.Case(case.index, [], case.options, "y ~ trt * z + x")
    result = analyse_case(crossed, by="z", method=method, M=400, seed=replicate)
    assert result.interaction_test
    # As an interval that covers whenever the test does not reject.
    p = result.interaction_test.p_value
    return [
        {"design": method, "replicate": replicate, "truth": 0.05, "conf_low": 0, "conf_high": p}
    ]


def _interaction(context: Context) -> Evidence:
    """The test of interaction keeps a true null in 95% of data sets."""

    def run(names: list[str], replicates: range) -> pd.DataFrame:
        return replicate_table(_interaction_p, names, replicates, context.jobs, SEED)

    table = run(["mim", "delta"], range(1, context.replicates(quick=200) + 1))
    if context.level == "full":
        groups = criteria.until_decided(table, ["design"], run).groupby("design")
        return Evidence([criteria.equivalent_coverage(str(name), rows) for name, rows in groups])
    groups = table.groupby("design")
    return Evidence([criteria.binomial_coverage(str(name), rows, 2) for name, rows in groups])


VALIDATIONS = [
    simulation("study.estimators", _fast),
    simulation("study.nuts", _under_nuts, level="full"),
    simulation("control.std-error", _small_std_errors),
    simulation("study.wrong-models", _wrong_models),
    simulation("study.false-alarms", _false_alarms),
    simulation("study.interaction", _interaction),
]
