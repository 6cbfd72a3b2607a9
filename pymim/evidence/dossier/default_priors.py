"""Results do not depend, without a warning, on a covariate's origin or on the seed."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymim.api.analysis import analyse_quietly
from pymim.api.prepare import read_problem
from pymim.api.result import Result
from pymim.bridge.checks import Check, exact, monte_carlo_multiple
from pymim.estimands.borderline import SEED_SENSITIVE
from pymim.evidence.dossier import criteria
from pymim.evidence.dossier.criteria import (
    judge_coverage,
    performance_blocks,
    with_bias_and_std_error,
)
from pymim.evidence.dossier.validation import SEED, Context, Evidence, Validation, holds, within
from pymim.evidence.studies.cases import (
    Case,
    analyse_case,
    glm_case,
    in_other_units,
    laboratory_case,
    replicate_seeds,
    replicate_table,
)
from pymim.evidence.studies.replicate import FIGURES, Row
from pymim.evidence.studies.survival_scenarios import STRONG
from pymim.models.prior_scaling import largest_inflation
from pymim.report.blocks import Paragraph
from pymim.support.progress import hidden_progress
from pymim.support.randomness import Stream, generator

_ORIGIN_TOLERANCE = 0.15  # standard errors
_DRAWS = 4000
_MODELS = (
    ("binomial", "logit", "log-or"),
    ("binomial", "probit", "rd"),
    ("binomial", "cloglog", "log-rr"),
    ("gaussian", "identity", "md"),
    ("poisson", "log", "log-rr"),
    ("negative-binomial", "log", "log-rr"),
    ("gamma", "log", "md"),
)
_TERMS = ("trt * x + z", "trt * (x + I(x^2))")
# Each covariate's mean and SD, and the scaling that is asked for.
_DESIGNS: dict[str, tuple[float, float, str]] = {
    "Standardized": (0, 1, "auto"),
    "Age": (65, 8, "auto"),
    "Sodium": (140, 3, "auto"),
    "Sodium, rstanarm's scaling": (140, 3, "rstanarm"),
}
_CONTROL = "Sodium, rstanarm's scaling"


def _origin_cases() -> dict[str, Case]:
    rng = generator(SEED, Stream.DATA)
    found: dict[str, Case] = {}
    for family, link, scale in _MODELS:
        case = glm_case(rng, family, link, scale, size=300, modifier=0.6, target_size=100)
        found |= {f"{family} {link}, {x}": replace(case, formula=f"y ~ {x}") for x in _TERMS}
    index, target = replace(STRONG, n=300, modifier=0.5).generate(SEED)
    for family in ("piecewise", "weibull", "lognormal"):
        options = {"target": target[:100], "family": family, "scale": "rmst"}
        found[f"{family}, {_TERMS[0]}"] = Case(
            index, [], options, f"Surv(time, event) ~ {_TERMS[0]}"
        )
    first = next(iter(found.values()))
    found["model averaging"] = replace(
        first, options=first.options | {"alternative": "y ~ trt + x + z"}
    )
    return found


def _origins(context: Context) -> Iterator[Check]:
    """A covariate's origin and unit do not change the estimate."""
    cases, checks = _origin_cases(), []
    options: dict[str, Any] = {"method": "bayes", "M": _DRAWS, "seed": SEED}
    multiple = monte_carlo_multiple(len(cases), _DRAWS)
    for name, case in cases.items():
        near, far = (analyse_case(x, **options) for x in (case, in_other_units(case)))
        tolerance = _ORIGIN_TOLERANCE * near.std_error + multiple * math.hypot(near.mcse, far.mcse)
        reason = f"{_ORIGIN_TOLERANCE} standard errors, beyond Monte Carlo error."
        checks.append(within(name, far.estimate, near.estimate, tolerance, reason))
    yield from checks


def _rule(context: Context) -> Iterator[Check]:
    """The rule that chooses the priors' scaling.

    With equal arms that have the same values of x, the inflation is known in closed form.
    """
    for size, limit in ((1000, 20), (300, 20), (150, 10)):
        case = laboratory_case(generator(SEED, Stream.DATA), 0, 1, size)
        score = np.repeat(case.index["x"].to_numpy()[::2], 2)
        score = (score - score.mean()) / score.std()
        for inflation, scaling in ((limit - 0.1, "rstanarm"), (limit + 0.1, "qr")):
            index = case.index.assign(x=score + math.sqrt(inflation - 2))
            first_stage = read_problem(case.formula, index, "trt").first_stage
            name = f"an inflation of {inflation} in {size} rows"
            yield exact(name, largest_inflation(first_stage.regressions[0]), inflation)
            yield holds(f"the scaling at {name}", first_stage.prior_scaling, scaling)


def _replicate(task: tuple[str, int, int]) -> list[Row]:
    name, replicate, seed = task
    mean, sd, scaling = _DESIGNS[name]
    # Every design meets the same patients.
    rng, own_seed = replicate_seeds("laboratory", replicate, seed)
    case = laboratory_case(rng, mean, sd)
    result = analyse_case(case, prior_scaling=scaling, M=400, seed=own_seed)
    warned = "prior-conflict" in [warning.code for warning in result.warnings]
    figures = {figure: getattr(result, figure) for figure in FIGURES}
    labels = {"design": name, "replicate": replicate, "truth": case.truths[0], "warned": warned}
    return [labels | figures]


def _long_run(context: Context) -> Evidence:
    """Bias, standard error and coverage with an effect modifier in its own units."""

    def run(names: list[str], replicates: range) -> Any:
        return replicate_table(_replicate, names, replicates, context.jobs, SEED)

    table = run(list(_DESIGNS), range(1, context.replicates(quick=200) + 1))
    sound, control = table[table["design"] != _CONTROL], table[table["design"] == _CONTROL]
    more = run if context.level == "full" else None
    judged = with_bias_and_std_error(judge_coverage(sound, ["design"], more), criteria.unbiased)
    (wrong,) = judge_coverage(control, ["design"], None)
    misses = (control["conf_low"] > control["truth"]) | (control["conf_high"] < control["truth"])
    unwarned, warned = (misses & ~control["warned"]).mean(), sound["warned"].mean()
    checks = [
        *(check for row in judged for check in row.checks),
        holds(f"{_CONTROL}: covers", wrong.coverage.passed, False),
        within(f"{_CONTROL}: misses with no warning", unwarned, 0, 0.05, "The nominal rate."),
        within("Default scaling: share warned", warned, 0, 0.01, "Warnings must be rare."),
    ]
    words = (
        f"As a control, rstanarm's scaling must fail on sodium. It covers "
        f"{wrong.coverage.python:.1%}, and is warned of in {control['warned'].mean():.1%}."
    )
    blocks = [*performance_blocks(judged), Paragraph(words)]
    return Evidence(checks, blocks=blocks, data=[row.measures for row in (*judged, wrong)])


_SEEDS = range(1, 31)
_LONG_RUN = 50_000
_DISTANCE = 0.05  # standard errors: under one Monte Carlo error of a bound from 1000 draws


def _is_warned(result: Result) -> bool:
    return SEED_SENSITIVE in [warning.code for warning in result.warnings]


def _checks(method: str, count: str) -> list[Check]:
    """The null is put just inside the interval of a long run, so the effect is not significant."""
    case = glm_case(generator(SEED, Stream.DATA), size=1000, modifier=0, target_size=50)

    def analyse(**options: Any) -> Result:
        settings = case.options | options
        return analyse_quietly("y ~ trt + x", case.index, "trt", method=method, **settings)

    long = analyse(seed=0, **{count: _LONG_RUN})
    null = long.conf_low + _DISTANCE * long.std_error
    fixed = [analyse(seed=seed, null=null, **{count: 1000}) for seed in _SEEDS]
    wrong = [result for result in fixed if result.conf_low > null]
    # Where the seed misled, and the number of draws is left to pymim.
    free = [analyse(seed=x.settings["seed"], null=null) for x in wrong[:3]]
    clear = analyse(seed=SEED, null=long.conf_low - long.std_error)
    draws = (clear.settings[count], _is_warned(clear))
    return [
        holds(f"{method}: 1000 draws mislead at some seed", bool(wrong), True),
        holds(f"{method}: each such seed is warned of", all(map(_is_warned, wrong)), True),
        holds(f"{method}: more draws put it right", all(x.conf_low < null for x in free), True),
        holds(f"{method}: a clear result's draws, and its warning", draws, (1000, False)),
    ]


def _seeds(context: Context) -> list[Check]:
    """The seed does not decide significance."""
    with hidden_progress():
        return [*_checks("mim", "syntheses"), *_checks("bootstrap", "resamples")]


VALIDATIONS = [
    Validation("analysis.origin", _origins),
    Validation("analysis.prior-scaling", _rule),
    Validation("study.origin", _long_run, uses_all_cores=True),
    Validation("analysis.seeds", _seeds),
]
