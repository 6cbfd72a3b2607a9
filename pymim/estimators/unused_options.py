"""Warnings about options that have no effect, or that cannot mean what the user intends."""

import math
from collections.abc import Iterator

from pymim.errors import InputError, Notice, opt
from pymim.estimands.decisions import decision_notices
from pymim.estimands.estimand import Estimand
from pymim.estimators.registry import ESTIMATORS, estimator_of
from pymim.estimators.weights import balance_terms
from pymim.options import SETTINGS
from pymim.problem import Problem

_LARGEST_RATIO = 1e4
_USUAL_MARGINS = (0.5, 3.0)  # as ratios


def no_effect(name: str, cause: str, remedy: str = "Remove it") -> Notice:
    return Notice("unused-option", f"{opt[name]} has no effect {cause}. {remedy}.")


def option_notices(problem: Problem) -> Iterator[Notice]:
    """A warning for each option that was set, and that this analysis does not use."""
    spec, chosen = problem.first_stage.given, estimator_of(problem.spec)
    for name in filter(spec.is_set, SETTINGS):
        users = [other.name for other in ESTIMATORS.values() if name in other.options]
        if users and name not in chosen.options:
            yield no_effect(
                name, f"under {opt.method(chosen.name)}. It is for {' and '.join(users)}"
            )
        elif name in ("resamples", "target_mcse") and not chosen.draw_count_option(spec.variance):
            yield no_effect(name, f"without {opt.variance('bootstrap')}")
        elif name == "sampler" and spec.engine == "r":
            yield no_effect(name, f"under {opt.engine('r')}, where rstanarm samples")
    if not chosen.has_outcome_model:
        if problem.trial.endpoint.family_is_unused(problem):
            yield no_effect(
                "family", f"under {opt.method(spec.method)}, which fits no outcome model"
            )
        for name, _ in spec.unmeasured:
            if name not in balance_terms(problem).term_columns:
                cause = (
                    f"under {opt.method(spec.method)}, since the weights do not balance {name!r}"
                )
                yield no_effect("unmeasured", cause, f"Add it to {opt.balance}")
    if len(problem.trial.arms) == 1 and spec.balance_arms:
        yield no_effect("balance_arms", "in a study with one arm")
    yield from problem.trial.endpoint.unused_options(problem)
    yield from decision_notices(spec, problem.estimand)
    if spec.null is not None:
        yield from _check_null(spec.null, problem.estimand)


def _check_null(null: float, estimand: Estimand) -> Iterator[Notice]:
    """Refuse a value that the effect cannot have, and warn of a ratio given for its logarithm."""
    if len(estimand.trial.endpoint.scales) > 1:
        raise InputError(
            f"{opt.null} is a value on one scale. Give one outcome and one {opt.scale}."
        )
    scale, limit = estimand.measures[0].scale, estimand.measures[0].limit
    remedy = f"No effect is {scale.null:g}" if scale.null else "Give it in the outcome's units"
    if scale.is_ratio:
        limit, remedy = math.log(_LARGEST_RATIO), "Give the logarithm of the ratio"
    elif scale.of_proportions:
        remedy = "Give a proportion, such as 0.1 for 10 percentage points"
    if abs(null - scale.null) >= limit:
        raise InputError(
            f"{opt.null(null)} is not a possible {scale.words}: it must lie between "
            f"{scale.null - limit:.3g} and {scale.null + limit:.3g}. {remedy}."
        )
    if scale.is_ratio and _USUAL_MARGINS[0] <= null <= _USUAL_MARGINS[1] and round(null, 2) == null:
        yield Notice(
            "null-scale",
            f"{opt.null(null)} is a {scale.words}, so the test is against a ratio of "
            f"{math.exp(null):.3g}. To test the {scale.natural_words} against {null:g}, give its "
            f"logarithm, {math.log(null):.4f}.",
        )
