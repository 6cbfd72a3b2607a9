"""Ordinal outcomes and competing risks: agreement with R, coverage, and their warnings."""

from functools import partial

from pymim.evidence.dossier.controls import CATEGORY_FAULTS, CAUSE_FAULTS
from pymim.evidence.dossier.simulated_designs import (
    ANY,
    Designs,
    against_r,
    coverage,
    warning_rates,
)
from pymim.evidence.dossier.validation import Validation, simulation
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

_ORDINAL_IN_R: Designs = {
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
_COMPETING_IN_R: Designs = {
    "delta method": partial(competing_case, method="delta", variance="robust"),
    "MIM, Weibull": partial(competing_case, family="weibull"),
    "MAIC": partial(competing_case, method="maic"),
}

_SUMMARIES = "mann-whitney,win-odds,md"
_ORDINAL: Designs = {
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
_COMPETING: Designs = {
    "Relapse, MIM": competing_case,
    "Death alone, MIM": partial(competing_case, effects=ON_DEATH_ALONE),
    "Weibull, Bayesian G-computation": partial(competing_case, family="weibull", method="bayes"),
    "Weibull, bootstrap": partial(competing_case, family="weibull", method="bootstrap"),
    "Relapse, delta method": partial(competing_case, method="delta"),
    "Relapse, MAIC": partial(competing_case, method="maic"),
    "Relapse, doubly robust": partial(competing_case, method="dr"),
}
_SHARED_CUTS = "Odds not proportional, shared cut points"
_WRONG_CUTS: Designs = {
    _SHARED_CUTS: partial(ordinal_case, at_cuts=NOT_PROPORTIONAL, method="delta", scale="log-or")
}
_WARNINGS = {
    ("Delta method", "odds-not-proportional"): (0.08, False),
    ("Delta method", ANY): (0.10, False),
    (_SHARED_CUTS, "odds-not-proportional"): (0.80, True),
    ("Relapse, delta method", ANY): (0.10, False),
}

VALIDATIONS = [
    Validation(
        "r.ordinal",
        partial(against_r, _ORDINAL_IN_R, CATEGORY_FAULTS),
        "Ordinal outcomes against polr, with a control",
        needs_r=True,
    ),
    Validation(
        "r.competing",
        partial(against_r, _COMPETING_IN_R, CAUSE_FAULTS),
        "Competing risks against the survival package, with a control",
        needs_r=True,
    ),
    simulation(
        "study.ordinal",
        partial(coverage, _ORDINAL, _WRONG_CUTS, 60),
        "Bias, standard error and coverage for ordinal outcomes",
    ),
    simulation(
        "study.competing",
        partial(coverage, _COMPETING, {"Deaths taken as censoring": censored_deaths_case}, 60),
        "Bias, standard error and coverage for competing risks",
    ),
    simulation(
        "study.odds-and-causes",
        partial(warning_rates, {**_ORDINAL, **_COMPETING, **_WRONG_CUTS}, _WARNINGS, 100),
        "Odds that are not proportional are warned of, and right models seldom get a warning",
    ),
]
