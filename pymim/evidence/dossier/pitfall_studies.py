"""Designs that invite a silently wrong answer, and sound analyses that must get no warning."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from pymim.api.analysis import analyse_quietly
from pymim.bridge.checks import Check
from pymim.evidence.dossier.criteria import share_check
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation
from pymim.evidence.studies.cases import (
    Case,
    Rng,
    binary_case,
    replicate_seeds,
    replicate_table,
    survival_case,
)
from pymim.evidence.studies.pitfalls import PITFALLS, pitfall_replicate
from pymim.evidence.studies.replicate import Row
from pymim.report.blocks import Paragraph, text_table
from pymim.support.progress import hidden_progress

_COVERAGE, _MOST_WARNED = 0.92, 0.1
_RMST: dict[str, Any] = {"scale": "rmst", "method": "delta"}
_SOUND: dict[str, Callable[[Rng], Case]] = {
    "Binary": partial(binary_case, size=300, crossed=False),
    "Binary, all crossed with treatment": partial(binary_case, size=300, crossed=True, risk=0.22),
    "Binary, MAIC": partial(binary_case, size=300, crossed=False, method="maic"),
    "Hazard ratio": partial(survival_case, size=300, crossed=False, method="delta"),
    "Restricted mean": partial(survival_case, size=300, crossed=False, **_RMST),
    "Restricted mean, crossed, with dropout of the sicker": partial(
        survival_case, size=400, crossed=True, dropout=1.5, **_RMST
    ),
}


def _pitfalls(context: Context) -> Evidence:
    """In designs that invite a wrong answer, the default covers or warns, and the advice covers."""
    count = context.replicates(quick=60)
    names = list(PITFALLS)
    table = replicate_table(pitfall_replicate, names, range(1, count + 1), context.jobs, SEED)
    table["safe"] = table["covers"] | table["warned"]
    claims = {"safe": "covers or warns", "followed": "covers when the warning is followed"}
    checks = [
        share_check(f"{name}: {claim}", rows[column], _COVERAGE, True, context)
        for name, rows in table.groupby("design", sort=False)
        for column, claim in claims.items()
    ]
    titles = {
        "covers": "Default covers",
        "warned": "Warned",
        "safe": "Covers or warned",
        "followed": "Covers, following the warning",
    }
    shares = table.groupby("design", sort=False)[list(titles)].mean()
    columns = {"Design": names, "Warning": [x.warning or "" for x in PITFALLS.values()]}
    columns |= {title: [f"{x:.3f}" for x in shares[name]] for name, title in titles.items()}
    words = (
        f"{count} data sets of each design. A warning is followed only in the data sets that get "
        "it, and an analysis that stops with an error counts as a miss."
    )
    data = shares.reset_index().to_dict("records")
    return Evidence(checks, blocks=[Paragraph(words), text_table(columns)], data=data)


def _warnings_in(task: tuple[str, int, int]) -> list[Row]:
    (name, replicate, _), (rng, own_seed) = task, replicate_seeds(*task)
    case = _SOUND[name](rng)
    with hidden_progress():
        result = analyse_quietly(case.formula, case.index, "trt", seed=own_seed, **case.options)
    return [{"design": name, "replicate": replicate, "warned": bool(result.warnings)}]


def _sound_analyses(context: Context) -> Iterator[Check]:
    """Right models with five realistic covariates seldom get any warning."""
    replicates = range(1, context.replicates(quick=80) + 1)
    table = replicate_table(_warnings_in, list(_SOUND), replicates, context.jobs, SEED)
    for name, rows in table.groupby("design", sort=False):
        yield share_check(f"{name}: any warning", rows["warned"], _MOST_WARNED, False, context)


VALIDATIONS = [
    Validation("study.pitfalls", _pitfalls, uses_all_cores=True),
    Validation("study.realistic", _sound_analyses, uses_all_cores=True),
]
