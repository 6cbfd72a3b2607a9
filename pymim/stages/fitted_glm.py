"""The second stage as the paper writes it: one fitted GLM for each synthesis, by statsmodels.

It gives the numbers of the closed form, a thousand times more slowly, and so serves as its check.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import statsmodels.api as sm

from pymim.errors import InputError
from pymim.stages.analysis import Analyses, has_model_variance, own_analyses
from pymim.stages.contrasts import Contrasts
from pymim.stages.synthesis import Syntheses
from pymim.support.arrays import Array

_LINKS = {
    "logit": sm.families.links.Logit,
    "log": sm.families.links.Log,
    "identity": sm.families.links.Identity,
}


def glm_analyses(syntheses: Syntheses, contrasts: Contrasts) -> Analyses:
    if len(contrasts.scales) > 1 or len(contrasts.subgroups) > 1 or contrasts.trial.grid:
        raise InputError(
            "second_stage='glm' takes one outcome on one scale, no Surv() and no subgroups. Use "
            "the default."
        )
    contrasts.effects(syntheses.means, "syntheses")  # refuses arms with no events
    outcome, size, arms = (
        contrasts.trial.outcomes[0],
        int(syntheses.sizes[0]),
        len(contrasts.trial.arms),
    )
    modelled = has_model_variance([outcome.family], syntheses.design)
    distribution = getattr(
        sm.families, str(outcome.family.statsmodels_family) if modelled else "Gaussian"
    )
    design = np.column_stack([np.ones(size * arms), np.repeat(np.eye(arms)[:, :-1], size, axis=0)])

    def fit(dataset: pd.DataFrame) -> tuple[Array, Array]:
        y = dataset[outcome.name].to_numpy(dtype=float)
        family = distribution(_LINKS[contrasts.scales[0].link.name]())
        start = np.append(contrasts.scales[0].g(y.mean()), np.zeros(arms - 1))
        result = sm.GLM(y, design, family).fit(
            start, tol=1e-12, tol_criterion="params", cov_type="nonrobust" if modelled else "HC0"
        )
        return result.params[1:], result.cov_params()[1:, 1:] * (
            1 if modelled else size / (size - 1)
        )

    with warnings.catch_warnings():
        # A saturated model's means cannot leave their range, whatever the link.
        warnings.simplefilter("ignore", sm.tools.sm_exceptions.DomainWarning)
        return replace(own_analyses(syntheses, fit), labels=contrasts.labels)
