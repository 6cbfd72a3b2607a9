"""Several studies and an economic model's curves: agreement with R, coverage, and warnings."""

from functools import partial

from pymim.evidence.dossier.controls import CURVE_FAULTS, NETWORK_FAULTS
from pymim.evidence.dossier.simulated_designs import (
    Designs,
    against_r,
    conservative_coverage,
    coverage,
    warning_rates,
)
from pymim.evidence.dossier.validation import Validation, simulation
from pymim.evidence.studies.networks import lifetime_case, network_case, waning_case

_survival = partial(network_case, endpoint="survival")
_continuous = partial(network_case, endpoint="continuous")
_IN_R: Designs = {
    "Binary": network_case,
    "Continuous": partial(_continuous, pooling="simulation"),
    "Counts": partial(network_case, endpoint="count", method="bayes", target=None),
    "Survival": partial(_survival, scale="log-hr,rmst", times="0:480:6"),
    "Weibull, in one of our trials": partial(
        _survival, family="weibull", target=None, target_study="Beta"
    ),
}
_CURVES_IN_R: Designs = {
    "Relative effect, on three scales": partial(lifetime_case, scale="log-hr,rmst,survival"),
    "Own model, unanchored": partial(
        lifetime_case, scale="log-hr,rmst", unanchored=True, comparator="C", family="loglogistic"
    ),
}
_DESIGNS: Designs = {"Binary network": network_case, "Survival network": _survival}
_OTHERS: Designs = {
    "Continuous network, pooled covariates": partial(_continuous, pooled=True),
    "Network of counts": partial(network_case, endpoint="count"),
}
# A published SD includes what the covariates explain, which an arm's own summary then allows for.
_CONSERVATIVE: Designs = {"Continuous network": _continuous}
_CONTROLS: Designs = {
    "The binary network, unadjusted": partial(network_case, right_side="arm"),
    "The survival network, unadjusted": partial(_survival, right_side="arm"),
}
# Even the exact posterior mean of a lifetime is too high, by a share of its standard error that
# falls with the square root of the trial's size. So bias is judged in the large trials.
_lifetime = partial(lifetime_case, method="bayes")
_SMALL_LIFETIMES: Designs = {
    "600 patients, relative effect": _lifetime,
    "600 patients, own model": partial(_lifetime, comparator_extrapolation="own-model"),
}
_LIFETIMES: Designs = {
    **_SMALL_LIFETIMES,
    **{x.replace("600", "9600"): partial(y, larger=16) for x, y in _SMALL_LIFETIMES.items()},
}
_INCONSISTENT, _LACKING, _WANING = "An inconsistent loop", "A modifier left out", "A waning effect"
_ALL: Designs = {
    **_DESIGNS,
    _WANING: waning_case,
    _INCONSISTENT: partial(network_case, disagreement=1.5),
    _LACKING: partial(_continuous, right_side="age + male + log(ldh) + arm"),
}
_WARNINGS = {
    ("Binary network", "heterogeneity"): (0.08, False),
    ("Binary network", "mean-misfit"): (0.02, False),
    ("Binary network", "anchor-mismatch"): (0.02, False),
    ("Binary network", "integration-error"): (0.02, False),
    ("Survival network", "heterogeneity"): (0.08, False),
    ("Survival network", "hazards-not-proportional"): (0.03, False),
    ("Survival network", "convergence"): (0.02, False),
    (_INCONSISTENT, "heterogeneity"): (0.90, True),
    (_LACKING, "mean-misfit"): (0.90, True),
    (_WANING, "hazards-not-proportional"): (0.90, True),
}

VALIDATIONS = [
    Validation(
        "r.network",
        partial(against_r, _IN_R, NETWORK_FAULTS),
        "A network's log posterior and later stages against R, with controls",
        needs_r=True,
    ),
    Validation(
        "r.extrapolation",
        partial(against_r, _CURVES_IN_R, CURVE_FAULTS),
        "An economic model's curves, and several scales in one comparison, against R",
        needs_r=True,
    ),
    simulation(
        "study.network",
        partial(coverage, _DESIGNS, _CONTROLS, 20),
        "Bias, standard error and coverage in binary and survival networks",
    ),
    simulation(
        "study.network-means",
        partial(coverage, _OTHERS, {}, 20),
        "Bias, standard error and coverage in networks of means and of counts",
    ),
    simulation(
        "study.network-summaries",
        partial(conservative_coverage, _CONSERVATIVE, 20),
        "Bias and coverage where each published arm has a mean and its own covariate summary",
    ),
    simulation(
        "study.extrapolation",
        partial(coverage, _LIFETIMES, {}, 20, bias_expected=_SMALL_LIFETIMES),
        "Bias, standard error and coverage of mean survival over thirty years",
    ),
    simulation(
        "study.network-warnings",
        partial(warning_rates, _ALL, _WARNINGS, 20),
        "Inconsistency, missing modifiers and waning effects are warned of",
    ),
]
