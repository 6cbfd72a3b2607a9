"""Options that have no effect on an analysis, or that cannot mean what the user intends."""

import math
from collections.abc import Iterator

from pymim.errors import InputError, Notice
from pymim.estimators.methods import ESTIMATORS, estimator_of
from pymim.options import SETTINGS, flag_of
from pymim.outcomes.families import DEFAULT_SURVIVAL, default_kind
from pymim.problem import Problem
from pymim.specification import Specification
from pymim.stages.weighting import balance_terms

_LARGEST_RATIO = 1e4
_USUAL_MARGINS = (0.5, 3.0)  # as ratios


def _no_effect(name: str, cause: str, remedy: str = "Remove it") -> Notice:
    return Notice("unused-option", f"{flag_of(name)} has no effect {cause}. {remedy}.")


def unused_options(spec: Specification) -> list[Notice]:
    """A warning for each option that was set, and that the chosen method or engine does not use."""
    chosen, notices = estimator_of(spec), []
    for name in filter(spec.is_set, SETTINGS):
        takers = [other.name for other in ESTIMATORS.values() if name in other.options]
        if takers and name not in chosen.options:
            cause = f"under --method {chosen.name}. It is for {' and '.join(takers)}"
        elif name in ("resamples", "target_mcse") and not chosen.draws_under(spec.variance):
            cause = "without --variance bootstrap"
        elif name == "sampler" and spec.engine == "r":
            cause = "under --engine r, where rstanarm samples"
        else:
            continue
        notices.append(_no_effect(name, cause))
    return notices


def _family_is_idle(problem: Problem) -> bool:
    """Without an outcome model, a family can only make a scale or published figures available."""
    outcome = problem.trial.outcomes[0]
    if outcome.grid:
        return type(outcome.family) is not DEFAULT_SURVIVAL
    default = default_kind(two_valued=len(set(outcome.y.tolist())) == 2)
    sets_scale = (problem.first_stage.given.scale or default.scales[0]) != problem.spec.scale
    is_needed = sets_scale or problem.comparator or problem.trial.formula.offsets
    allows_scales = all(scale.name in default.scales for scale in outcome.scales)
    return type(outcome.family) is not default and allows_scales and not is_needed


def idle_options(problem: Problem) -> Iterator[Notice]:
    """A warning for each option that was set, and that this model and these data do not use."""
    spec, trial, given = problem.spec, problem.trial, problem.first_stage.given
    has_model, family = estimator_of(spec).has_outcome_model, trial.survival_family
    if not has_model and _family_is_idle(problem):
        yield _no_effect("family", f"under --method {spec.method}, which fits no outcome model")
    for name, _ in () if has_model else spec.unmeasured:
        if name not in balance_terms(problem).term_columns:
            cause = f"under --method {spec.method}, since the weights do not balance {name!r}"
            yield _no_effect("unmeasured", cause, "Add it to --balance")
    if given.is_set("ties") and not family:
        yield _no_effect("ties", "without a Surv() outcome")
    places_knots = spec.alternative or (type(family) is DEFAULT_SURVIVAL and not spec.knots)
    if given.is_set("knot_placement") and not places_knots:
        yield _no_effect("knot_placement", "except on a piecewise baseline's default knots")
    if len(trial.arms) == 1 and spec.balance_arms:
        yield _no_effect("balance_arms", "in a study with one arm")
    if given.arm_models == "baselines" and not spec.alternative:
        if len(trial.arms) == 1:
            yield _no_effect("arm_models", "in a study with one arm")
        elif family and not (family.has_knots or family.aux_names):
            cause = f"in the {family.name} family, whose hazard is constant in every arm"
            yield _no_effect("arm_models", cause, "Choose another --family")


def check_null(problem: Problem) -> Iterator[Notice]:
    """Refuses a value that the effect cannot have, and warns of a ratio given for its logarithm."""
    null, trial = problem.spec.null, problem.trial
    if null is None:
        return
    if "," in str(problem.spec.scale):
        raise InputError("--null is a value on one scale. Give one outcome and one --scale.")
    outcome = trial.outcomes[0]
    scale, words = outcome.scale, trial.words_for(outcome, outcome.scale)
    limit, remedy = math.inf, ""
    if scale.is_ratio:
        limit, remedy = math.log(_LARGEST_RATIO), "Give the logarithm of the ratio"
    elif outcome.family.is_binary or scale.summary:
        limit, remedy = 1, "Give a proportion, such as 0.1 for 10 percentage points"
    elif trial.horizon:
        limit, remedy = trial.horizon, "Give it in the units of the times"
    if abs(null) >= limit:
        raise InputError(
            f"--null {null:g} is not a possible {words}: it must lie between {-limit:.3g} and "
            f"{limit:.3g}. {remedy}."
        )
    if scale.is_ratio and _USUAL_MARGINS[0] <= null <= _USUAL_MARGINS[1] and round(null, 2) == null:
        ratio = words.removeprefix("log ")
        yield Notice(
            "null-scale",
            f"--null {null:g} is a {words}, so the test is against a ratio of "
            f"{math.exp(null):.3g}. To test the {ratio} against {null:g}, give its logarithm, "
            f"{math.log(null):.4f}.",
        )
