"""What `compare` does not examine, against known values: two ways of drawing rows at random, and
the figures of the model checks."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymim.api.analysis import analyse_quietly
from pymim.bridge.checks import Check, exact
from pymim.evidence.dossier.validation import SEED, Context, Validation, within_errors
from pymim.evidence.studies.cases import analyse_case, glm_case
from pymim.support.randomness import Stream, generator


def _check_figures(context: Context) -> Iterator[Check]:
    """The figures of the model checks.

    In a linear model, they are those of least squares.
    """
    import statsmodels.formula.api as smf

    case = glm_case(generator(SEED, Stream.DATA), "gaussian", "identity", "md", size=200)
    index, formula = case.index, "y ~ trt * z + x"
    fit, richer = (smf.ols(text, index).fit() for text in (formula, "y ~ trt * (z + x + I(x**2))"))
    contrasts = fit.predict(index.assign(trt=1)) - fit.predict(index.assign(trt=0))
    moved = (
        richer.predict(index.assign(trt=1)) - richer.predict(index.assign(trt=0)) - contrasts
    ).mean()
    slopes = np.array([0, 1, 0, index["z"].mean(), 0])
    model, sandwich = (slopes @ np.asarray(v) @ slopes for v in (fit.cov_params(), fit.cov_HC2))
    checks = analyse_quietly(formula, index, "trt", method="delta").checks
    figures = {check.name: check.figure for check in checks}
    found = {
        "sandwich SE over the model's": (figures["variance"], math.sqrt(sandwich / model)),
        "move under the richer model": (figures["mean model"], abs(moved) / math.sqrt(sandwich)),
    }
    for name, pair in found.items():
        yield exact(name, *pair, "iterative")


def _resampling(context: Context) -> Iterator[Check]:
    """The bootstrap draws every row alike.

    One row of each arm has an outcome of 1, so the arm's mean shows whether it was drawn.
    """
    index = pd.DataFrame({"trt": np.arange(16) // 8, "y": np.tile(np.arange(8) == 0, 2) * 1.0})
    for name, rows in {"first": index, "last": index[::-1]}.items():
        result = analyse_quietly(
            "y ~ trt", rows, "trt", family="gaussian", method="bootstrap", resamples=4000, seed=SEED
        )
        shares = (result.estimation.arms.values[:, 0, :, 0] > 1e-9).mean(axis=0)
        chance = 1 - (15 / 16) ** 16
        for arm, share in enumerate(shares):
            label = f"share of resamples with the {name} row of arm {arm}"
            yield within_errors(label, share, chance, math.sqrt(chance * (1 - chance) / 4000), 4)


def _reweighting(context: Context) -> Iterator[Check]:
    """The Bayesian bootstrap of the target.

    A weighted mean of n values under Dirichlet weights has 1 / (n + 1) of their variance.
    """
    case = glm_case(generator(SEED, Stream.DATA), "gaussian", "identity", "md", target_size=50)
    fixed, uncertain = (
        analyse_case(case, method="bayes", M=4000, seed=SEED, target_uncertainty=flag)
        for flag in (False, True)
    )
    moved = (uncertain.effect_draws - fixed.effect_draws)[:, 0] / fixed.draws["trt:x"]
    ratio = np.mean(moved**2) / (case.options["target"]["x"].var(ddof=0) / 51)
    name = "variance of the target's mean, over its known value"
    yield within_errors(name, ratio, 1, math.sqrt(2 / 4000), 4)


VALIDATIONS = [
    Validation("arithmetic.reweighting", _reweighting),
    Validation("arithmetic.resampling", _resampling),
    Validation("analysis.check-figures", _check_figures),
]
