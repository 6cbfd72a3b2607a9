"""The checks of any set of simulated designs: agreement with R, coverage and warnings."""

import inspect
from collections.abc import Callable, Collection, Mapping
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
from pymim.evidence.dossier.controls import Fault
from pymim.evidence.dossier.validation import SEED, Context, Evidence, holds
from pymim.evidence.studies.cases import (
    Case,
    analyse_case,
    case_figures,
    replicate_seeds,
    replicate_table,
)
from pymim.evidence.studies.performance import covers, measure, with_error
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.report.blocks import Paragraph
from pymim.support.randomness import Stream, generator

Designs = Mapping[str, Callable[..., Case]]  # each takes a random generator
Task = tuple[str, int, int]  # a design, a replicate and a seed
ANY = "any"  # in place of a warning's code

_PATIENTS, _DRAWS = 240, 200
_QUICK_DRAWS, _CONTROL_REPLICATES = 100, 100
_LEAST_COVERAGE = 0.94


def _compared(design: Callable[..., Case], **options: Any) -> Comparison:
    if "size" in inspect.signature(design).parameters:
        options["size"] = _PATIENTS
    case = design(generator(SEED, Stream.DATA), seed=SEED, M=_DRAWS, **options)
    return compare_quietly(case.formula, case.index, case.treatment, **case.options)


def complete_checks(comparison: Comparison) -> list[Check]:
    """A comparison's checks, and one that R did not stop while it worked out any figure."""
    stopped = [x.field for x in comparison.ledger if x.reason.startswith("R stopped")]
    return [*comparison.checks, holds("figures that R did not give", stopped, [])]


def against_r(designs: Designs, faults: dict[str, Fault], context: Context) -> Evidence:
    """The faults are planted in the first design."""
    checks: list[Check] = []
    for name, design in designs.items():
        found = complete_checks(_compared(design))
        checks += [replace(x, name=f"{name}: {x.name}") for x in found]
    for fault in faults.values():
        with fault.active():
            failures = _compared(next(iter(designs.values()))).failures
        name = f"'{fault.caught_by}' fails with the fault: {fault.description}"
        checks.append(holds(name, fault.caught_by in failures, True))
    return Evidence(checks, "live")


def _case(designs: Designs, task: Task) -> tuple[Case, int]:
    """And the seed of its analysis."""
    rng, seed = replicate_seeds(*task)
    return designs[task[0]](rng), seed


def _replicate(designs: Designs, draws: int, task: Task) -> list[Row]:
    case, seed = _case(designs, task)
    try:
        effects = case_figures(case, M=draws, seed=seed)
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
        contrast + scale + cut
        for contrast in [f"{x}, " for x in case.contrasts] or [""]
        for scale in case.options["scale"].split(",")
        for cut in (cuts if cuts and scale in ("log-or", "rd") else [""])
    ]


def _run(designs: Designs, context: Context, names: list[str], replicates: range) -> pd.DataFrame:
    draws = 500 if context.level == "full" else _QUICK_DRAWS
    replicate = partial(_replicate, designs, draws)
    return replicate_table(replicate, names, replicates, context.jobs, SEED)


def coverage(
    designs: Designs, controls: Designs, quick: int, context: Context,
    bias_expected: Collection[str] = (),
) -> Evidence:  # fmt: skip
    """`quick` is the number of replicates at that level. Each control's first effect must be found
    biased. In the designs of `bias_expected`, bias is shown and not judged."""
    table = _run(designs, context, list(designs), range(1, context.replicates(quick) + 1))
    more = partial(_run, designs, context) if context.level == "full" else None
    judged = criteria.with_bias_and_std_error(
        criteria.judge_coverage(table, ["design", "effect"], more), criteria.nearly_unbiased
    )
    judged = [replace(x, bias=None) if x.measures["design"] in bias_expected else x for x in judged]
    checks = [check for row in judged for check in row.checks]
    blocks = criteria.performance_blocks(judged)
    if bias_expected:
        blocks.append(Paragraph(f"Bias is not judged in: {'; '.join(bias_expected)}."))
    replicates = range(1, context.replicates(min(2 * quick, _CONTROL_REPLICATES)) + 1)
    for control in controls:
        table = _run(controls, context, [control], replicates)
        effect = table["effect"].iloc[0]
        wrong = measure(table[table["effect"] == effect])
        is_unbiased = criteria.nearly_unbiased(control, wrong, 1).passed
        words = (
            f"As a control, this must be found biased: {control.lower()}. Its {effect} has a bias "
            f"of {with_error(wrong, 'bias')}, and a coverage of {wrong['coverage']:.3f}."
        )
        checks.append(holds(f"{control}: the bias is within its tolerance", is_unbiased, False))
        blocks.append(Paragraph(words))
    return Evidence(checks, blocks=blocks, data=[row.measures for row in judged])


def conservative_coverage(designs: Designs, quick: int, context: Context) -> Evidence:
    """For designs whose standard errors are known to be too large. They must be unbiased, and cover
    often enough."""
    table = _run(designs, context, list(designs), range(1, context.replicates(quick) + 1))
    groups = dict(list(table.groupby(table["design"] + ": " + table["effect"], sort=False)))
    checks, shown = criteria.bias_checks({str(x): measure(rows) for x, rows in groups.items()})
    checks += [
        criteria.share_check(f"{name}: coverage", covers(rows), _LEAST_COVERAGE, True, context)
        for name, rows in groups.items()
    ]
    return Evidence(checks, blocks=[shown])


def _warnings(designs: Designs, task: Task) -> list[Row]:
    case, seed = _case(designs, task)
    codes = {notice.code for notice in analyse_case(case, seed=seed).warnings}
    return [{"design": task[0], "replicate": task[1], "codes": codes | {ANY} if codes else codes}]


def warning_rates(
    designs: Designs,
    limits: dict[tuple[str, str], tuple[float, bool]],
    quick: int,
    context: Context,
) -> Evidence:
    """`limits` has, for a design and a code, a share of the replicates, and whether the warning
    must come in at least that share, or in at most."""
    names = list(dict.fromkeys(name for name, _ in limits))
    replicates = range(1, context.replicates(quick) + 1)
    table = replicate_table(partial(_warnings, designs), names, replicates, context.jobs, SEED)
    checks = []
    for (name, code), limit in limits.items():
        found = pd.Series([code in codes for codes in table.loc[table["design"] == name, "codes"]])
        checks.append(criteria.share_check(f"{name}: warnings ({code})", found, *limit, context))
    return Evidence(checks)
