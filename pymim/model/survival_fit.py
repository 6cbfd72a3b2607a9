"""A survival regression's maximum-likelihood fit, with its covariances. They are of the whole
point:
whitened coefficients, then the baseline."""

from dataclasses import dataclass

import numpy as np

from pymim.model.joint_newton import row_scores
from pymim.model.newton import full_fit
from pymim.model.working import Working, cross_product, working_fit
from pymim.models.regression import Regression, once_for_each
from pymim.support.arrays import Array


@dataclass(frozen=True, eq=False)
class SurvivalFit:
    point: Array
    covariance: Array  # the inverse of the observed information
    scores: Array  # (rows, dimensions)
    arms: int

    def model_covariance(self, aux: Array | None = None) -> Array:
        return self.covariance

    def influence(self, clusters: Array | None) -> Array:
        """(rows, dimensions), enlarged for what the fit takes from the rows, or from the
        clusters."""
        units, lost = self.scores.shape
        if clusters is not None:
            units, lost = len(np.unique(clusters)), self.arms
        return self.scores @ self.covariance * np.sqrt(units / max(units - lost, 1))

    def sandwich(self, clusters: Array | None) -> Array:
        return cross_product(self.influence(clusters), clusters)


@once_for_each
def survival_fit(regression: Regression) -> SurvivalFit:
    """Raises EstimationError where maximum likelihood has no finite fit."""
    fit = full_fit(regression)
    assert fit.covariance is not None
    scores = row_scores(regression, fit.point)
    return SurvivalFit(fit.point, fit.covariance, scores, len(regression.arms))


def likelihood_fit(regression: Regression) -> Working | SurvivalFit:
    return survival_fit(regression) if regression.family.is_censored else working_fit(regression)
