"""A confirmatory trial's analysis: joined files, imputed outcomes, margins and multiplicity."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymim.api import engine
from pymim.api.compare import compare_quietly
from pymim.api.prepare import read_problem
from pymim.bridge.checks import Check, monte_carlo_multiple
from pymim.estimands.decisions import Decisions, decide
from pymim.evidence.dossier import criteria
from pymim.evidence.dossier.criteria import (
    judge_coverage,
    performance_blocks,
    with_bias_and_std_error,
)
from pymim.evidence.dossier.simulated_designs import complete_checks
from pymim.evidence.dossier.validation import (
    SEED,
    Context,
    Evidence,
    Validation,
    holds,
    simulation,
    within_errors,
)
from pymim.evidence.studies.cases import (
    Case,
    Rng,
    case_effects,
    effect_figures,
    replicate_seeds,
    replicate_table,
)
from pymim.evidence.studies.dropout_trials import (
    HORIZON,
    RESPONDER,
    adam_files,
    binary_case,
    event_case,
    measures_case,
    null_case,
)
from pymim.evidence.studies.performance import measure
from pymim.evidence.studies.replicate import Row
from pymim.report.blocks import Paragraph
from pymim.support.progress import hidden_progress
from pymim.support.randomness import Stream, generator

# Against R

_VISITS = {
    "formula": "CHG ~ TRT01P + BASE + AGE",
    "index": "adqs.csv",
    "subset": "DTYPE == ''",
    "visit": "AVISIT",
    "method": "delta",
}
_TIMES = {
    "formula": "Surv(AVAL, CNSR == 0) ~ TRT01P + AGE",
    "index": "adtte.csv",
    "horizon": HORIZON,
}
_DOSES = _VISITS | {
    "formula": "CHG ~ DOSE + BASE",
    "treatment": "DOSE",
    "at": "Week 4",  # where the p-values are large enough for an adjustment to show
    "margin": 0.2,
    "better": "lower",
}
_AGAINST_R: dict[str, tuple[str, list[dict[str, Any]]]] = {
    "conditional-means": (
        "Conditional means and the jackknife, with intercurrent events and a tipping point",
        [
            _VISITS
            | {
                "variance": "jackknife",
                "intercurrent": "events.csv",
                "shift": {"Active": [0, 5, 15]},
            }
        ],
    ),
    "rubins-rules": (
        "Copy increments in reference, by the delta method and Rubin's rules",
        [
            _VISITS
            | {
                "missing_outcomes": "copy-increments",
                "shift": {"Active": [0, 15], "Placebo": [0, -2]},
            }
        ],
    ),
    "imputed-responders": (
        "Responders derived from imputed measures, under MIM",
        [_VISITS | {"method": "mim", "missing_outcomes": "copy-reference", "responder": RESPONDER}],
    ),
    "non-responders": (
        "Non-responder imputation, with subgroups",
        [
            _VISITS
            | {"missing_outcomes": "non-responder", "responder": RESPONDER, "subgroups": "REGION"}
        ],
    ),
    "imputed-events": (
        "A binary outcome that jumps to the reference, by Bayesian G-computation",
        [
            _VISITS
            | {
                "formula": "I(CHG < -5) ~ TRT01P + BASE",
                "method": "bayes",
                "missing_outcomes": "jump-to-reference",
            }
        ],
    ),
    "imputed-times": (
        "Dropouts' event times, with a shift in their hazard",
        [
            _TIMES
            | {
                "method": "delta",
                "missing_outcomes": "jump-to-reference",
                "dropout": "CNSR == 2",
                "shift": {"Active": 0.5},
            }
        ],
    ),
    "stratified": (
        "The stratified log-rank test and Cox model, with tied times",
        [
            _TIMES
            | {
                "formula": "Surv(ceiling(AVAL), CNSR == 0) ~ TRT01P",
                "method": "delta",
                "strata": "REGION,SEX",
                "ties": "efron",
            }
        ],
    ),
    "dunnett": (
        "Dunnett's and Holm's adjustments, with a margin",
        [_DOSES | {"multiplicity": name} for name in ("dunnett", "holm")],
    ),
}
_PATIENTS, _DRAWS = 180, 300


def _write_files(folder: Path) -> None:
    """Some patients stay on after an intercurrent event, and the active arm has two doses."""
    tables = adam_files(generator(SEED, Stream.DATA), _PATIENTS)
    adsl, events = tables["adsl.csv"], tables["events.csv"]
    doses = np.where(adsl.index % 2, "Low", "High")
    adsl["DOSE"] = np.where(adsl["TRT01P"] == "Placebo", "Placebo", doses)
    stayed = adsl[~adsl["USUBJID"].isin(events["USUBJID"])][["USUBJID"]][::12]
    later = stayed.assign(
        AVISIT="Week 12", strategy=np.resize(["JR", "CIR", "CR", "MAR"], len(stayed))
    )
    for name, table in (tables | {"events.csv": pd.concat([events, later])}).items():
        table.to_csv(folder / name, index=False)


def _against_r(analyses: list[dict[str, Any]], context: Context) -> Evidence:
    common = {"treatment": "TRT01P", "subjects": "adsl.csv", "subjects_subset": "FASFL == 'Y'"}
    checks: list[Check] = []
    with tempfile.TemporaryDirectory() as folder:
        _write_files(Path(folder))
        for number, own in enumerate(analyses, 1):
            options: dict[str, Any] = common | own | {"seed": SEED, "M": _DRAWS}
            options |= {x: Path(folder, y) for x, y in options.items() if str(y).endswith(".csv")}
            comparison = compare_quietly(**options)
            found = complete_checks(comparison)
            checks += [replace(x, name=f"{number}: {x.name}") if analyses[1:] else x for x in found]
    return Evidence(checks, "live")


# Simulations

_JACKKNIFE: dict[str, Any] = {"method": "delta", "variance": "jackknife"}
_RESPONDERS: dict[str, Any] = {"responder": RESPONDER, "scale": "rd", "target_uncertainty": True}
_COVERING: dict[str, Callable[[Rng], Case]] = {
    "Repeated measures, MIM, external target": partial(measures_case, is_external=True),
    "Repeated measures, Rubin's rules": partial(measures_case, method="delta"),
    "Responders, MIM": partial(measures_case, **_RESPONDERS),
    "Binary outcome, Rubin's rules": partial(binary_case, missing_outcomes="mar", method="delta"),
    "Restricted mean, MIM": partial(event_case, missing_outcomes="mar"),
    "Jump to reference, jackknife": partial(
        measures_case, size=120, missing_outcomes="jump-to-reference", **_JACKKNIFE
    ),
}
_COMPLETERS: dict[str, Callable[[Rng], Case]] = {
    "Repeated measures, completers": partial(
        measures_case, missing_outcomes="omit", method="delta"
    ),
    "Responders, completers": partial(
        measures_case, missing_outcomes="omit", method="delta", **_RESPONDERS
    ),
    "Restricted mean, Kaplan–Meier": lambda rng: replace(
        event_case(rng, missing_outcomes="omit", dropout=None, method="delta"),
        formula="Surv(AVAL, CNSR == 0) ~ TRT01P",
    ),
}
_STRATEGIES: dict[str, Callable[[Rng], Case]] = {
    **{
        f"Repeated measures, {name}": partial(measures_case, missing_outcomes=name, method="delta")
        for name in ("jump-to-reference", "copy-reference", "copy-increments")
    },
    "Responders, jump-to-reference": partial(
        measures_case, missing_outcomes="jump-to-reference", method="bayes", **_RESPONDERS
    ),
    **{
        f"Binary outcome, {name}": partial(binary_case, missing_outcomes=name, method="delta")
        for name in ("jump-to-reference", "non-responder")
    },
    "Restricted mean, jump-to-reference": partial(
        event_case, missing_outcomes="jump-to-reference", method="bayes"
    ),
}
_DESIGNS = _COVERING | _COMPLETERS | _STRATEGIES
_QUICK_REPLICATES, _QUICK_DRAWS = 150, 100


def _replicate(draws: int, task: tuple[str, int, int]) -> list[Row]:
    (name, replicate, _), (rng, seed) = task, replicate_seeds(*task)
    case = _DESIGNS[name](rng)
    figures = effect_figures(partial(case_effects, case, M=draws, seed=seed))
    return [{"design": name, "replicate": replicate, "truth": case.truths[0]} | figures]


def _run(context: Context, names: list[str], replicates: range) -> pd.DataFrame:
    draws = 500 if context.level == "full" else _QUICK_DRAWS
    return replicate_table(partial(_replicate, draws), names, replicates, context.jobs, SEED)


def _bias_checks(
    context: Context, designs: dict[str, Any], replicates: int
) -> tuple[list[Check], Any]:
    table = _run(context, list(designs), range(1, replicates + 1))
    measures = {str(name): measure(rows) for name, rows in table.groupby("design", sort=False)}
    return criteria.bias_checks(measures)


def _dropout(context: Context) -> Evidence:
    """Bias and coverage when patients drop out at random, and the completers are biased."""
    count = context.replicates(_QUICK_REPLICATES)
    table = _run(context, list(_COVERING), range(1, count + 1))
    more = partial(_run, context) if context.level == "full" else None
    judged = with_bias_and_std_error(
        judge_coverage(table, ["design"], more), criteria.nearly_unbiased
    )
    controls, shown = _bias_checks(context, _COMPLETERS, max(count, 400))
    checks = [check for row in judged for check in row.checks]
    checks += [
        holds(f"{check.name} is within its tolerance", check.passed, False) for check in controls
    ]
    words = Paragraph("As controls, the analyses without imputation must be found biased.")
    blocks = [*performance_blocks(judged), words, shown]
    return Evidence(checks, blocks=blocks, data=[row.measures for row in judged])


def _strategies(context: Context) -> Evidence:
    """Each strategy is unbiased when outcomes after dropout follow it."""
    checks, shown = _bias_checks(context, _STRATEGIES, context.replicates(_QUICK_REPLICATES))
    words = (
        "Under a reference-based strategy, Rubin's variance is information-anchored. It is meant "
        "to exceed the empirical one, so coverage is shown and not judged."
    )
    return Evidence(checks, blocks=[Paragraph(words), shown])


_MARGIN = 2.0
_TESTS: dict[str, tuple[dict[str, Any], float]] = {
    "Dunnett": ({"multiplicity": "dunnett"}, 0.05),
    "Margin, one dose": ({"margin": _MARGIN, "subset": "TRT01P %in% c('Placebo', 'High')"}, 0.025),
    "Margin with Dunnett": ({"margin": _MARGIN, "multiplicity": "dunnett"}, 0.025),
}


def _rejection(task: tuple[str, int, int]) -> list[Row]:
    name, replicate, seed = task
    options: dict[str, Any] = _TESTS[name][0] | {"method": "delta", "better": "lower"}
    rng = replicate_seeds(name, replicate, seed)[0]
    case = null_case(rng, effect=options.get("margin", 0))
    problem = read_problem(case.formula, case.index, case.treatment, **options)
    with hidden_progress():
        effects = engine.estimate(problem).headline
    # An adjustment is slow, and is of interest only if some comparison is nearly significant alone.
    is_near = any(abs(x.estimate - case.truths[0]) > 1.9 * x.std_error for x in effects.effects)
    found = decide(effects, problem.spec) if is_near else Decisions()
    rejects = [test.non_inferior for test in found.non_inferiority] or [
        not row.effect.conf_low < 0 < row.effect.conf_high for row in found.adjusted
    ]
    return [{"design": name, "replicate": replicate, "rejects": any(rejects)}]


def _type_one_error(context: Context) -> Evidence:
    """Dunnett's method and the test against a margin hold their type I error."""
    count = 4000 if context.level == "full" else 400
    table = replicate_table(_rejection, list(_TESTS), range(1, count + 1), context.jobs, SEED)
    shares = table.groupby("design")["rejects"].mean()
    multiple = monte_carlo_multiple(len(_TESTS), 1e9)
    return Evidence([
        within_errors(name, shares[name], level, np.sqrt(level * (1 - level) / count), multiple)
        for name, (_, level) in _TESTS.items()
    ])  # fmt: skip


VALIDATIONS = [
    *(
        Validation(f"r.{name}", partial(_against_r, analyses), title, needs_r=True)
        for name, (title, analyses) in _AGAINST_R.items()
    ),
    simulation("study.dropout", _dropout),
    simulation("study.strategies", _strategies),
    simulation("study.type-one-error", _type_one_error),
]
