"""Ordinal outcomes and competing risks: agreement with R, coverage, and their warnings."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymim.api.compare import compare_quietly
from pymim.api.comparison import Comparison
from pymim.bridge.checks import Check
from pymim.errors import EstimationError
from pymim.evidence.dossier import criteria
from pymim.evidence.dossier.controls import CATEGORY_FAULTS, CAUSE_FAULTS, Fault
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation, holds
from pymim.evidence.studies.cases import Case, Rng, analyse_case, case_effects, replicate_table
from pymim.evidence.studies.competing_trials import (
    ON_DEATH_ALONE,
    censored_deaths_case,
    competing_case,
)
from pymim.evidence.studies.ordinal_trials import (
    NOT_PROPORTIONAL,
    missing_grades_case,
    ordinal_case,
    published_grades_case,
)
from pymim.evidence.studies.performance import measure, with_error
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.report.blocks import Paragraph
from pymim.support.randomness import Stream, derived_seed, generator

Design = Callable[[Rng], Case]

# Against R

_PATIENTS, _DRAWS = 240, 200


def _compared(design: Callable[..., Case], **options: Any) -> Comparison:
    case = design(generator(SEED, Stream.DATA), size=_PATIENTS, seed=SEED, M=_DRAWS, **options)
    return compare_quietly(case.formula, case.index, case.treatment, **case.options)


def _against_r(
    designs: dict[str, Callable[..., Case]], faults: dict[str, Fault], context: Context
) -> Evidence:
    """The faults are planted in the first design."""
    checks: list[Check] = []
    for name, design in designs.items():
        comparison = _compared(design)
        stopped = [x.field for x in comparison.ledger if x.reason.startswith("R stopped")]
        found = [*comparison.checks, holds("figures that R did not give", stopped, [])]
        checks += [replace(x, name=f"{name}: {x.name}") for x in found]
    for fault in faults.values():
        with fault.active():
            failures = _compared(next(iter(designs.values()))).failures
        name = f"'{fault.caught_by}' fails with the fault: {fault.description}"
        checks.append(holds(name, fault.caught_by in failures, True))
    return Evidence(checks, "live")


_ORDINAL_IN_R: dict[str, Callable[..., Case]] = {
    "delta method": partial(ordinal_case, method="delta"),
    "MIM, with each arm's cut points": partial(
        ordinal_case, at_cuts=NOT_PROPORTIONAL, arm_models="baselines", link="probit"
    ),
    "doubly robust, with published counts": partial(
        published_grades_case, method="dr", scale="log-or"
    ),
    "imputed grades": partial(
        missing_grades_case, method="delta", scale="mann-whitney",
        missing_outcomes="jump-to-reference", shift={"1": 0.5},
    ),
}  # fmt: skip
_COMPETING_IN_R: dict[str, Callable[..., Case]] = {
    "delta method": partial(competing_case, method="delta", variance="robust"),
    "MIM, Weibull": partial(competing_case, family="weibull"),
    "MAIC": partial(competing_case, method="maic"),
}

# Simulations

_SUMMARIES = "mann-whitney,win-odds,md"
_ORDINAL: dict[str, Design] = {
    "MIM": ordinal_case,
    "Odds not proportional, MIM with baselines": partial(
        ordinal_case, at_cuts=NOT_PROPORTIONAL, arm_models="baselines"
    ),
    "Probit, Bayesian G-computation": partial(
        ordinal_case, link="probit", method="bayes", scale=_SUMMARIES
    ),
    **{
        name: partial(ordinal_case, method=method, scale=_SUMMARIES)
        for name, method in {
            "Bootstrap": "bootstrap", "Delta method": "delta", "MAIC": "maic", "Doubly robust": "dr"
        }.items()
    },
    "Missing at random, Rubin's rules": partial(
        missing_grades_case, missing_outcomes="mar", method="delta", scale="mann-whitney"
    ),
    "Published counts, delta method": partial(
        published_grades_case, method="delta", scale="log-or"
    ),
}  # fmt: skip
_COMPETING: dict[str, Design] = {
    "Relapse, MIM": competing_case,
    "Death alone, MIM": partial(competing_case, effects=ON_DEATH_ALONE),
    "Weibull, Bayesian G-computation": partial(competing_case, family="weibull", method="bayes"),
    "Weibull, bootstrap": partial(competing_case, family="weibull", method="bootstrap"),
    "Relapse, delta method": partial(competing_case, method="delta"),
    "Relapse, MAIC": partial(competing_case, method="maic"),
    "Relapse, doubly robust": partial(competing_case, method="dr"),
}
_SHARED_CUTS, _CENSORED = "Odds not proportional, shared cut points", "Deaths taken as censoring"
_DESIGNS: dict[str, Design] = _ORDINAL | _COMPETING | {
    _SHARED_CUTS: partial(ordinal_case, at_cuts=NOT_PROPORTIONAL, method="delta", scale="log-or"),
    _CENSORED: censored_deaths_case,
}  # fmt: skip
_QUICK_REPLICATES, _QUICK_DRAWS, _CONTROL_REPLICATES = 60, 100, 100


def _case(task: tuple[str, int, int]) -> tuple[Case, int]:
    """And the seed of its analysis."""
    name, replicate, seed = task
    key = zlib.crc32(name.encode())
    case = _DESIGNS[name](generator(seed, Stream.DATA, key, replicate))
    return case, derived_seed(seed, Stream.REPLICATE, key, replicate)


def _replicate(draws: int, task: tuple[str, int, int]) -> list[Row]:
    case, seed = _case(task)
    try:
        effects = case_effects(case, M=draws, seed=seed).effects
        figures = [{name: getattr(x, name) for name in FIGURES} for x in effects]
    except EstimationError:
        figures = [dict.fromkeys(FIGURES, np.nan)] * len(case.truths)
    return [
        {"design": task[0], "effect": name, "replicate": task[1], "truth": truth} | own
        for name, truth, own in zip(_effect_names(case), case.truths, figures, strict=True)
    ]


def _effect_names(case: Case) -> list[str]:
    cuts = [f" at {level}" for level in case.options.get("levels", ())[1:]]
    return [
        scale + cut
        for scale in case.options["scale"].split(",")
        for cut in (cuts if cuts and scale in ("log-or", "rd") else [""])
    ]


def _run(context: Context, names: list[str], replicates: range) -> pd.DataFrame:
    draws = 500 if context.level == "full" else _QUICK_DRAWS
    return replicate_table(partial(_replicate, draws), names, replicates, context.jobs, SEED)


def _coverage(designs: dict[str, Design], control: str, context: Context) -> Evidence:
    table = _run(context, list(designs), range(1, context.replicates(_QUICK_REPLICATES) + 1))
    more = partial(_run, context) if context.level == "full" else None
    judged = criteria.with_bias_and_std_error(
        criteria.judge_coverage(table, ["design", "effect"], more), criteria.nearly_unbiased
    )
    table = _run(context, [control], range(1, context.replicates(_CONTROL_REPLICATES) + 1))
    effect = table["effect"].iloc[0]
    wrong = measure(table[table["effect"] == effect])
    is_unbiased = criteria.nearly_unbiased(control, wrong, 1).passed
    words = (
        f"As a control, this must be found biased: {control.lower()}. Its {effect} has a bias of "
        f"{with_error(wrong, 'bias')}, and a coverage of {wrong['coverage']:.3f}."
    )
    checks = [check for row in judged for check in row.checks]
    checks.append(holds(f"{control}: the bias is within its tolerance", is_unbiased, False))
    blocks = [*criteria.performance_blocks(judged), Paragraph(words)]
    return Evidence(checks, blocks=blocks, data=[row.measures for row in judged])


def _warnings(task: tuple[str, int, int]) -> list[Row]:
    case, seed = _case(task)
    codes = {notice.code for notice in analyse_case(case, seed=seed).warnings}
    found = {"any": bool(codes), "of odds": "odds-not-proportional" in codes}
    return [{"design": task[0], "replicate": task[1]} | found]


def _warning_rates(context: Context) -> Evidence:
    """Odds that are not proportional are warned of, and right models seldom get a warning."""
    limits = {
        ("Delta method", "of odds"): (0.08, False),
        ("Delta method", "any"): (0.10, False),
        (_SHARED_CUTS, "of odds"): (0.80, True),
        ("Relapse, delta method", "any"): (0.10, False),
    }
    names = list(dict.fromkeys(name for name, _ in limits))
    table = replicate_table(
        _warnings, names, range(1, context.replicates(100) + 1), context.jobs, SEED
    )
    return Evidence([
        criteria.share_check(
            f"{name}: warnings ({kind})", table.loc[table["design"] == name, kind], *limit, context
        )
        for (name, kind), limit in limits.items()
    ])  # fmt: skip


_study = partial(Validation, uses_all_cores=True)
VALIDATIONS = [
    Validation(
        "r.ordinal",
        partial(_against_r, _ORDINAL_IN_R, CATEGORY_FAULTS),
        "Ordinal outcomes against polr, with a control",
        needs_r=True,
    ),
    Validation(
        "r.competing",
        partial(_against_r, _COMPETING_IN_R, CAUSE_FAULTS),
        "Competing risks against the survival package, with a control",
        needs_r=True,
    ),
    _study(
        "study.ordinal",
        partial(_coverage, _ORDINAL, _SHARED_CUTS),
        "Bias, standard error and coverage for ordinal outcomes",
    ),
    _study(
        "study.competing",
        partial(_coverage, _COMPETING, _CENSORED),
        "Bias, standard error and coverage for competing risks",
    ),
    _study("study.odds-and-causes", _warning_rates),
]
