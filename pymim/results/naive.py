"""The indirect comparison as it would be with no adjustment for the populations."""

import contextlib

import numpy as np

from pymim.errors import EstimationError
from pymim.estimators.methods import trusts_variance
from pymim.problem import Problem
from pymim.stages.contrasts import Label, contrasts_of
from pymim.stages.effects import Effects, wald_effects, with_p_values
from pymim.stages.indirect import anchored_effects, unanchored_effects
from pymim.stages.unadjusted import influence_covariance, unadjusted_effects
from pymim.stages.weighted_arms import observe


def naive_effects(problem: Problem) -> Effects | None:
    """None if there is no comparator, or the raw comparison does not exist."""
    trial, comparator, level = problem.trial, problem.comparator, problem.spec.conf_level
    df = trial.cluster_df and float(trial.cluster_df)
    if comparator is None:
        return None
    if comparator.known_arm is None:
        raw = unadjusted_effects(
            problem.first_stage, trusts_variance(problem.spec), to_horizon=True
        )
        if len(raw) < len(trial.arms) - 1:
            return None
        labels = tuple(Label(x.contrast, x.scale, x.outcome, None, x.time) for x in raw)
        estimates, errors = np.array([(x.estimate, x.std_error) for x in raw]).T
        direct = wald_effects(labels, estimates, np.diag(errors**2), df, level)
        return with_p_values(anchored_effects(direct, trial.arms, comparator, level), level)
    if trial.extrapolates:
        return None
    with contextlib.suppress(EstimationError):
        contrasts = contrasts_of(trial, problem.target)
        found = observe(problem, contrasts, np.ones(len(trial.fitted)), unshrinks=False)
        assert found.known_covariance is not None
        own = wald_effects(
            contrasts.labels,
            found.effects,
            influence_covariance(problem.trial, found.influence),
            df,
            level,
        )
        return with_p_values(unanchored_effects(own, found.known_covariance, level), level)
    return None
