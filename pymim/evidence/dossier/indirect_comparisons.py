"""Indirect comparisons: agreement with R, negative controls, and long-run behaviour."""

import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymim.api.judging import judge, live_answer
from pymim.evidence.dossier import criteria
from pymim.evidence.dossier.controls import WEIGHTING_FAULTS
from pymim.evidence.dossier.criteria import (
    judge_coverage,
    performance_blocks,
    with_bias_and_std_error,
)
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation, holds
from pymim.evidence.studies.cases import Case, Rng, analyse_case, glm_case, replicate_table
from pymim.evidence.studies.comparisons import (
    BIASED,
    COMPARISONS,
    comparison_case,
    comparison_replicate,
)
from pymim.report.blocks import Paragraph
from pymim.support.randomness import Stream, generator

_QUICK_REPLICATES = 40
_CONTROLLED = "maic"  # the case that also meets each fault


def _case(is_timed: bool, unanchored: bool, **options: Any) -> Callable[[Rng], Case]:
    return partial(comparison_case, is_timed=is_timed, unanchored=unanchored, **options)


def _clustered(rng: Rng) -> Case:
    options: dict[str, Any] = {"method": "dr", "cluster": "site", "arm_models": "separate"}
    case = glm_case(rng, "gamma", "log", "md", size=360, arms=3, **options)
    return replace(case, index=case.index.assign(site=case.index.index % 30))


def _tied_times(rng: Rng) -> Case:
    case = comparison_case(rng, True, False, method="maic", balance_arms=True, ties="efron")
    return replace(case, index=case.index.assign(time=np.ceil(4 * case.index["time"]) / 4))


CASES: dict[str, tuple[str, Callable[[Rng], Case]]] = {
    "maic": (
        "Anchored MAIC on a square, with its negative controls",
        _case(False, False, method="maic", balance="x + I(x^2) + z"),
    ),
    "maic-survival": (
        "Unanchored MAIC against patients: the hazard ratio",
        _case(True, True, method="maic"),
    ),
    "maic-rmst": (
        "Anchored MAIC of the restricted mean, with the weights taken as fixed",
        _case(True, False, method="maic", scale="rmst", variance="robust"),
    ),
    "maic-bootstrap": (
        "Unanchored MAIC with the bootstrap",
        _case(False, True, method="maic", variance="bootstrap"),
    ),
    "dr": ("Doubly robust: gamma, three arms with a model each, and clusters", _clustered),
    "dr-survival": (
        "Unanchored doubly robust hazard ratio",
        _case(True, True, method="dr", family="weibull"),
    ),
    "dr-bootstrap": (
        "Anchored doubly robust, with the bootstrap",
        _case(False, False, method="dr", variance="bootstrap"),
    ),
    "maic-arms": (
        "MAIC with each arm weighted separately, and Efron's method for tied times",
        _tied_times,
    ),
    "dr-arms": (
        "Doubly robust restricted means, with weights and a baseline for each arm",
        _case(True, False, method="dr", balance_arms=True, scale="rmst"),
    ),
    "maic-arms-bootstrap": (
        "MAIC with each arm weighted separately, and the bootstrap",
        _case(False, False, method="maic", balance_arms=True, variance="bootstrap"),
    ),
    "unanchored": ("Unanchored MIM of a binary outcome", _case(False, True)),
    "unanchored-survival": (
        "Unanchored MIM of the hazard ratio",
        _case(True, True, family="weibull"),
    ),
}


def _against_r(name: str, context: Context) -> Evidence:
    case = CASES[name][1](generator(SEED, Stream.DATA, zlib.crc32(name.encode())))
    analyse = partial(analyse_case, case, M=100, resamples=150, seed=SEED)
    python = analyse()
    answer = live_answer(python)
    comparison = judge(python, answer, "live", share=1 / len(CASES))
    controls = []
    for fault in WEIGHTING_FAULTS.values() if name == _CONTROLLED else ():
        with fault.active():
            failures = judge(analyse(), answer, "live").failures
            verdict = "fails" if fault.caught_by in failures else "passes"
        controls.append(
            holds(f"'{fault.caught_by}' with the fault: {fault.description}", verdict, "fails")
        )
    return Evidence(comparison.checks + controls, "live", data={"unchecked": comparison.unchecked})


def _long_run(context: Context) -> Evidence:
    """Bias, standard error and coverage of indirect comparisons."""

    def run(names: list[str], replicates: range) -> pd.DataFrame:
        return replicate_table(comparison_replicate, names, replicates, context.jobs, SEED)

    table = run(list(COMPARISONS), range(1, context.replicates(_QUICK_REPLICATES) + 1))
    is_biased = table["design"] == BIASED
    judged = with_bias_and_std_error(
        judge_coverage(table[~is_biased], ["design"], run if context.level == "full" else None),
        criteria.nearly_unbiased,
    )
    (biased,) = judge_coverage(table[is_biased], ["design"], None)
    bias = criteria.nearly_unbiased(BIASED, biased.measures, 3 * len(judged))
    words = (
        f"Here a bias may also be a tenth of the standard error. As a control, '{BIASED}' must be "
        f"found biased: its bias is {bias.python:.3f}, and its coverage "
        f"{biased.coverage.python:.1%}."
    )
    checks = [check for row in judged for check in row.checks]
    checks.append(holds(f"{BIASED}: unbiased", bias.passed, False))
    blocks = [*performance_blocks(judged), Paragraph(words)]
    return Evidence(checks, blocks=blocks, data=[row.measures for row in (*judged, biased)])


VALIDATIONS = [
    *(
        Validation(f"r.{name}", partial(_against_r, name), title, needs_r=True)
        for name, (title, _) in CASES.items()
    ),
    Validation("study.indirect", _long_run, uses_all_cores=True),
]
