"""Stage one: fit a Bayesian outcome model to the trial.

The model is a regression of the outcome on the treatment t and the covariates x (equation 2):

    g(mu) = beta_0 + x beta_1 + (beta_t + x beta_2) t

The user's formula gives its terms, and `models.regression.Regression` holds it. Each of the M
posterior draws of beta will produce one synthetic data set.
"""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymim.errors import InputError, Notice, opt
from pymim.imputation.base import Imputations
from pymim.models.first_stage import FirstStage
from pymim.models.fitted import RegressionModel
from pymim.models.sampling.posterior import (
    Posterior,
    draws_frame,
    impute_target,
    prior_table,
    sample_posterior,
    to_arviz,
)
from pymim.models.sampling.robust import with_sandwich_covariance
from pymim.populations.measurement_error import check_target_errors
from pymim.problem import Problem
from pymim.stages.impute import impute, posterior_after
from pymim.support.display import Card, Displayed


@dataclass(frozen=True, eq=False, repr=False)
class OutcomeModel(Displayed):
    """The fitted first stage, as returned by `fit_outcome_model`.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> model = pymim.fit_outcome_model("y ~ trt * x1", trial, "trt", M=500, seed=1)
    >>> list(model.draws)
    ['(Intercept)', 'trt', 'x1', 'trt:x1']
    """

    first_stage: FirstStage
    posterior: Posterior
    imputations: Imputations | None = None

    def _card(self) -> Card:
        return Card(
            f"{len(self.posterior.kept)} posterior draws of {self.first_stage.spec.formula}"
        )

    @property
    def draws(self) -> pd.DataFrame:
        """The M posterior draws, under R's coefficient names."""
        return draws_frame(self.first_stage, self.posterior)

    @property
    def diagnostics(self) -> dict[str, Any]:
        return self.posterior.diagnostics()

    def prior_summary(self) -> pd.DataFrame:
        return pd.DataFrame(prior_table(self.first_stage))

    def to_arviz(self) -> Any:
        return to_arviz(self.first_stage, self.posterior)

    def for_target(self, problem: Problem) -> tuple[RegressionModel, list[Notice]]:
        """The draws, ready to predict for a target, and any warnings.

        It imputes the target's missing covariates, and rescales the draws for a robust variance.
        """
        spec, target, posterior = problem.spec, problem.target, self.posterior
        check_target_errors(problem.trial, target, spec, "target_summary" in problem.tables)
        if spec.target_measurement_error and posterior.sampler == "given":
            raise InputError(
                f"{opt.target_measurement_error} does not support {opt.draws}. Remove one."
            )
        imputed, notices = None, list[Notice]()
        if target.trial_rows is None:
            if target.counts.imputed or spec.target_measurement_error:
                imputed, notices = impute_target(problem.first_stage, target, len(posterior.kept))
        elif posterior.imputed and (target.counts.imputed or spec.measurement_error):
            imputed = posterior.imputed.within(target.trial_rows)
        draws = posterior.draws
        if spec.variance == "robust":
            draws = with_sandwich_covariance(problem.first_stage, draws)
        return RegressionModel(problem.first_stage, draws, posterior.correlation, imputed), notices


def fit(first_stage: FirstStage, posterior: Posterior | None = None) -> OutcomeModel:
    """Sample the posterior of equation 2's parameters, unless it is already given."""
    if not first_stage.spec.imputes_outcomes:
        return OutcomeModel(first_stage, posterior or sample_posterior(first_stage))
    imputations = impute(first_stage)
    return OutcomeModel(first_stage, posterior or posterior_after(imputations), imputations)
