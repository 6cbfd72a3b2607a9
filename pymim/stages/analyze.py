"""Stage three: estimate the marginal effect in each synthesis.

Each synthesis is analysed as if it were a randomized trial, by a regression of the outcome on the
treatment alone (equation 3):

    g(eta) = alpha + delta t*

This gives an estimate delta-hat of the marginal effect, and its variance v-hat.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymim.estimands.arms import ArmDraws
from pymim.estimands.estimand import Estimand, Label
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array
from pymim.support.display import Card, Displayed
from pymim.support.serialization import to_json


@dataclass(frozen=True, eq=False, repr=False)
class Analyses(Displayed):
    """The second-stage results of M syntheses, as returned by `analyze`.

    Examples
    --------
    >>> trial, target = pymim.example_data()
    >>> model = pymim.fit_outcome_model("y ~ trt * x1", trial, "trt", M=500, seed=1)
    >>> len(pymim.analyze(pymim.synthesize(model, target)).tidy())
    500
    """

    labels: tuple[Label, ...]
    estimates: Array  # (M, effects): the paper's delta-hat
    variances: Array  # (M, effects): its v-hat
    within: Array  # (effects, effects): the mean covariance, V-bar
    defaults: dict[str, Any] = field(default_factory=dict)  # for pooling, from earlier stages
    cluster_df: int | None = None

    def _card(self) -> Card:
        rows = [
            (", ".join(str(x) for x in vars(label).values() if x), f"mean estimate {mean:.4g}")
            for label, mean in zip(self.labels, self.estimates.mean(axis=0), strict=True)
        ]
        title = f"Analyses of {len(self.estimates):,} syntheses"
        return Card(title, rows, "pool() combines them, and tidy() lists them.")

    @classmethod
    def joined(cls, parts: Sequence["Analyses"]) -> "Analyses":
        """From the analyses of consecutive batches of syntheses."""
        estimates, variances = zip(*((x.estimates, x.variances) for x in parts), strict=True)
        within = np.average([x.within for x in parts], axis=0, weights=list(map(len, estimates)))
        return cls(parts[0].labels, np.concatenate(estimates), np.concatenate(variances), within)

    def tidy(self) -> pd.DataFrame:
        """A row for each synthesis and effect."""
        count = len(self.estimates)
        labels = pd.DataFrame(to_json(self.labels) * count)
        labels.insert(0, "synthesis", np.repeat(np.arange(1, count + 1), len(self.labels)))
        return labels.assign(estimate=self.estimates.ravel(), variance=self.variances.ravel())


def analyze(syntheses: Syntheses) -> tuple[Analyses, ArmDraws]:
    """The effects in each synthesis, and the arms' own values.

    The endpoint reduces each synthesis to what its regression needs. `AveragedEndpoint.analyze`
    finds the arms' means for `regress_on_treatment` below; `Survival.analyze` fits Cox models.
    """
    trial = syntheses.problem.trial
    analyses, arms = trial.endpoint.analyze(syntheses)
    return replace(analyses, cluster_df=trial.cluster_df), arms


def regress_on_treatment(estimand: Estimand, means: Array, covariances: Array) -> Analyses:
    """Equation 3, from each synthetic arm's sample means and their covariance.

    The regression is saturated, so no fitting is needed: delta-hat is g(mean under treatment) -
    g(mean under control), and the delta method gives the regression's own v-hat.
    """
    delta_hat = estimand.effects(means, "syntheses")
    v_hat = estimand.variances(means, covariances)
    return Analyses(estimand.labels, delta_hat, v_hat, estimand.mean_covariance(means, covariances))
