"""Model averaging, a user's own first stage, and unmeasured modifiers."""

import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import special, stats

from pymim.api.whole_analysis import analyse_quietly
from pymim.crosscheck.averaging_checks import averaging_checks
from pymim.crosscheck.checks import exact
from pymim.crosscheck.compare import compare_quietly
from pymim.dossier.evidence import SEED, Context, Evidence, Validation, holds, within, within_errors
from pymim.dossier.remedy_verdict import judge_remedy, remedy_table
from pymim.estimators import model_averaging
from pymim.results.sensitivity import e_value
from pymim.studies.cases import Case, glm_case
from pymim.studies.remedy_designs import REMEDIES, at_true_mean, hidden_modifier
from pymim.studies.replicating import analyse_case
from pymim.support.randomness import Stream, generator

_EVIDENCE, _REASON = 0.05, "A twentieth on the log scale moves a weight by about a hundredth."


def _log_evidence(case: Case, formula: str, **options: object) -> float:
    result = analyse_quietly(
        formula, case.index, "trt", alternative="y ~ trt + z", seed=SEED, **options
    )
    return float(result.models["log_marginal_likelihood"][0])


def _marginal_likelihoods(context: Context) -> Evidence:
    """The references are written from the priors' definitions, with SciPy's densities."""
    linear = glm_case(generator(SEED, Stream.DATA), "gaussian", "identity", "md", size=60)
    y, x = linear.index["y"].to_numpy(), linear.index[["trt", "x"]].to_numpy()
    design = np.column_stack([np.ones(len(y)), (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)])
    spread, (sigmas, step) = y.std(ddof=1), np.linspace(0.3, 3, 200, retstep=True)
    given_sigma = [
        stats.multivariate_normal.logpdf(
            y - y.mean(), None, (2.5 * spread) ** 2 * design @ design.T + sigma**2 * np.eye(len(y))
        )
        for sigma in sigmas
    ]
    gaussian = special.logsumexp(given_sigma + stats.expon.logpdf(sigmas, scale=spread), b=step)
    gaussian += len(y) / 2 * np.log(2 * np.pi)  # which depends on the outcomes alone

    binary = glm_case(generator(SEED, Stream.DATA), size=40)
    axis, step = np.linspace(-6, 6, 300, retstep=True)
    centre, slope = axis[:, None, None], axis[None, :, None]
    risks = special.expit(centre + slope * (binary.index["trt"].to_numpy() - 0.5))
    joint = stats.bernoulli.logpmf(binary.index["y"].to_numpy(), risks).sum(axis=2, keepdims=True)
    joint += stats.t.logpdf(centre, 3, scale=2) + stats.laplace.logpdf(slope, scale=0.7)
    priors = {"prior_intercept": "student_t(3, 0, 2)", "prior": "laplace(0, 0.7)"}
    pairs = {
        "linear": (_log_evidence(linear, "y ~ trt + x"), gaussian),
        "logistic": (
            _log_evidence(binary, "y ~ trt", **priors),
            special.logsumexp(joint, b=step**2),
        ),
    }
    return Evidence([within(name, *pair, _EVIDENCE, _REASON) for name, pair in pairs.items()])


def _unmeasured(context: Context) -> Evidence:
    """The target is large, so that its own patients' values hardly matter."""
    case = hidden_modifier(generator(SEED, Stream.DATA), target_size=20_000)
    swept, known = at_true_mean(case, SEED).effect, analyse_case(case, M=200, seed=SEED).effect
    # The fit is shared, so only the syntheses' noise parts them.
    noise = np.sqrt(((swept.within or 0) + (known.within or 0)) / 200)
    return Evidence(
        [
            within_errors("estimate at the true mean", swept.estimate, known.estimate, noise, 3.3),
            exact("E-value of a risk ratio of 3", e_value(np.log(3)), 3 + 6**0.5),
        ]
    )


def _against_r(context: Context) -> Evidence:
    case = glm_case(
        generator(SEED, Stream.DATA), "gaussian", "identity", "md", size=120, target_size=200
    )
    options: dict[str, Any] = case.options | {
        "alternative": "y ~ trt + x",
        "model_weights": "stacking",
    }
    comparison = compare_quietly(case.formula, case.index, "trt", M=200, seed=SEED, **options)
    with mock.patch.object(model_averaging, "stacking_weights", return_value=np.full(2, 0.5)):
        failed = [check.name for check in averaging_checks(comparison.python) if not check.passed]
    control = holds("what fails with equal weights", failed, ["stacked log density"])
    return Evidence([*comparison.checks, control], "live", data={"unchecked": comparison.unchecked})


def _study(name: str, context: Context) -> Evidence:
    with warnings.catch_warnings(action="ignore"):
        return judge_remedy(remedy_table(REMEDIES[name], 1000, context))


VALIDATIONS = [
    Validation(
        "analysis.marginal-likelihood",
        "Marginal likelihoods against quadrature",
        _marginal_likelihoods,
    ),
    Validation("analysis.unmeasured", "The sweep at the target's true mean", _unmeasured),
    Validation("r.averaging", "Two models, stacked, with LOO from loo", _against_r, needs_r=True),
    *(
        Validation(
            f"study.{name}", remedy.name, partial(_study, name), level="full", uses_all_cores=True
        )
        for name, remedy in REMEDIES.items()
    ),
]
