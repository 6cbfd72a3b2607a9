"""Long-run behaviour of each estimator: bias, standard error and coverage against a known truth."""

import functools

import pandas as pd

from pymim.dossier import criteria
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds
from pymim.dossier.verdicts import (
    judge_coverage,
    performance_blocks,
    with_bias_and_std_error,
)
from pymim.errors import listing
from pymim.report.blocks import Paragraph
from pymim.studies import designs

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
    return Evidence(
        [
            *(check for row in judged for check in row.checks),
            holds(f"{biased.name}: unbiased", bias.passed, False),
        ],
        blocks=blocks,
        data=[row.measures for row in (*judged, biased)],
    )


def _under_nuts(context: Context) -> Evidence:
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


def _small_std_errors(context: Context) -> Evidence:
    table = _fast_replicates(context)
    table = table[table["design"] != designs.BIASED]
    shrunk = table.assign(variance=0.75**2 * table["variance"])
    judged = _with_bias_and_std_error(judge_coverage(shrunk, _KEYS, None))
    missed = [row.name for row in judged if row.std_error and row.std_error.passed]
    return Evidence([holds(f"estimators, of {len(judged)}, in which it is missed", missed, [])])


_studies = functools.partial(Validation, uses_all_cores=True)
VALIDATIONS = [
    _studies("study.estimators", "Bias, standard error and coverage of each estimator", _fast),
    _studies(
        "study.nuts",
        "Bias, standard error and coverage of imputation and of joint outcomes",
        _under_nuts,
        level="full",
    ),
    _studies(
        "control.std-error",
        "Standard errors 25% too small are caught in every estimator",
        _small_std_errors,
    ),
]
