"""Smooths, model averaging, a user's own model, unmeasured modifiers and measurement error."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
from scipy import special, stats

from pymim.api import engine
from pymim.api.analysis import analyse_quietly
from pymim.api.compare import compare_quietly
from pymim.api.judging import judge, live_answer
from pymim.api.prepare import read_problem
from pymim.bridge.checks import Check, exact
from pymim.bridge.other_models import ask_stan_gamm4, averaging_checks, smooth_effect_checks
from pymim.estimands.effects import Effects, critical_value
from pymim.estimators import model_averaging
from pymim.estimators.sensitivity import e_value
from pymim.evidence.dossier.criteria import judge_remedy, remedy_table
from pymim.evidence.dossier.validation import (
    SEED,
    Context,
    Evidence,
    Validation,
    holds,
    within,
    within_errors,
)
from pymim.evidence.studies.cases import Case, analyse_case, glm_case
from pymim.evidence.studies.wrong_models import (
    ERROR_SD,
    NOISY_MODIFIER,
    REMEDIES,
    Remedy,
    at_true_mean,
    curve_left_out,
    exact_fit,
    hidden_modifier,
    noisy_case,
)
from pymim.report.blocks import Paragraph
from pymim.support.randomness import Stream, generator

_LINEAR, _SMOOTH = "y ~ trt * x", "y ~ trt + s(x, by = trt)"


def _analysed(formula: str, case: Case, seed: int) -> Effects:
    return analyse_case(replace(case, formula=formula), M=200, seed=seed)


CURVED_EFFECT = Remedy(
    "A curved effect modifier",
    curve_left_out,
    partial(_analysed, _LINEAR),
    partial(_analysed, _SMOOTH),
)


def _against_stan(context: Context) -> Evidence:
    """Penalized smooths against stan_gamm4."""
    case = curve_left_out(generator(SEED, Stream.DATA))
    smooth, linear = (
        engine.run(read_problem(formula, case.index[::2], "trt", seed=SEED, **case.options))
        for formula in (_SMOOTH, _LINEAR)
    )
    answer = ask_stan_gamm4(smooth.problem)
    passes = all(check.passed for check in smooth_effect_checks(linear.estimation, answer))
    control = holds("the linear model passes the same check", passes, False)
    return Evidence([*smooth_effect_checks(smooth.estimation, answer), control], "live")


def _smooth_study(context: Context) -> Evidence:
    """A penalized smooth removes the bias of a curve left out."""
    return judge_remedy(remedy_table(CURVED_EFFECT, context.replicates(100), context))


_EVIDENCE, _REASON = 0.05, "A twentieth on the log scale moves a weight by about a hundredth."


def _log_evidence(case: Case, formula: str, **options: object) -> float:
    result = analyse_quietly(
        formula, case.index, "trt", alternative="y ~ trt + z", seed=SEED, **options
    )
    return float(result.models["log_marginal_likelihood"][0])


def _marginal_likelihoods(context: Context) -> Iterator[Check]:
    """Marginal likelihoods against quadrature.

    The references are written from the priors' definitions, with SciPy's densities.
    """
    linear = glm_case(generator(SEED, Stream.DATA), "gaussian", "identity", "md", size=60)
    y, x = linear.index["y"].to_numpy(), linear.index[["trt", "x"]].to_numpy()
    design = np.column_stack([np.ones(len(y)), (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)])
    spread, (sigmas, step) = y.std(ddof=1), np.linspace(0.3, 3, 200, retstep=True)
    prior = (2.5 * spread) ** 2 * design @ design.T
    covariances = (prior + sigma**2 * np.eye(len(y)) for sigma in sigmas)
    given_sigma = [stats.multivariate_normal.logpdf(y - y.mean(), None, x) for x in covariances]
    gaussian = special.logsumexp(given_sigma + stats.expon.logpdf(sigmas, scale=spread), b=step)
    gaussian += len(y) / 2 * np.log(2 * np.pi)  # which depends on the outcomes alone

    binary = glm_case(generator(SEED, Stream.DATA), size=40)
    axis, step = np.linspace(-6, 6, 300, retstep=True)
    centre, slope = axis[:, None, None], axis[None, :, None]
    risks = special.expit(centre + slope * (binary.index["trt"].to_numpy() - 0.5))
    joint = stats.bernoulli.logpmf(binary.index["y"].to_numpy(), risks).sum(axis=2, keepdims=True)
    joint += stats.t.logpdf(centre, 3, scale=2) + stats.laplace.logpdf(slope, scale=0.7)
    priors = {"prior_intercept": "student_t(3, 0, 2)", "prior": "laplace(0, 0.7)"}
    logistic = special.logsumexp(joint, b=step**2)
    pairs = {
        "linear": (_log_evidence(linear, "y ~ trt + x"), gaussian),
        "logistic": (_log_evidence(binary, "y ~ trt", **priors), logistic),
    }
    for name, pair in pairs.items():
        yield within(name, *pair, _EVIDENCE, _REASON)


def _unmeasured(context: Context) -> Iterator[Check]:
    """The sweep at the target's true mean.

    The target is large, so that its own patients' values hardly matter.
    """
    case = hidden_modifier(generator(SEED, Stream.DATA), target_size=20_000)
    swept, known = at_true_mean(case, SEED).effect, analyse_case(case, M=200, seed=SEED).effect
    # The fit is shared, so only the syntheses' noise parts them.
    noise = np.sqrt(((swept.within or 0) + (known.within or 0)) / 200)
    yield within_errors("estimate at the true mean", swept.estimate, known.estimate, noise, 3.3)
    yield exact("E-value of a risk ratio of 3", e_value(np.log(3)), 3 + 6**0.5)


def _averaging_against_r(context: Context) -> Evidence:
    """Two models, stacked, with LOO from loo."""
    case = glm_case(
        generator(SEED, Stream.DATA), "gaussian", "identity", "md", size=120, target_size=200
    )
    options: dict[str, Any] = case.options | {
        "alternative": "y ~ trt + x",
        "model_weights": "stacking",
    }
    comparison = compare_quietly(case.formula, case.index, "trt", M=200, seed=SEED, **options)
    with mock.patch.object(model_averaging, "stacking_weights", return_value=np.full(2, 0.5)):
        checks = averaging_checks(comparison.python.estimation, comparison.python.averaged)
        failed = [check.name for check in checks if not check.passed]
    control = holds("what fails with equal weights", failed, ["stacked log density"])
    return Evidence([*comparison.checks, control], "live", data={"unchecked": comparison.unchecked})


def _remedy_study(name: str, context: Context) -> Evidence:
    with warnings.catch_warnings(action="ignore"):
        return judge_remedy(remedy_table(REMEDIES[name], 1000, context))


# Each runs NUTS. With 100, intervals that cover 94% would miss the bar of 90% in 4% of runs.
_REPLICATES = 400
_TARGET_SD = 0.25
_PRIORS = "A posterior and a likelihood differ a little in 300 patients."
_DENSITIES = {"log posterior", "log posterior of the target's covariates"}


def _errors_against_r(context: Context) -> Evidence:
    """Measurement error in the trial and the target, on Python's draws.

    With missing values too, since a row may then have no measurement, or several versions.
    """
    rng = generator(SEED, Stream.DATA)
    case = noisy_case(rng, size=160)
    index, target = case.index, case.options["target"]
    for name in ("x", "z"):
        index[name] = index[name].mask(rng.random(len(index)) < 0.05)
    target["x"] += rng.normal(0, _TARGET_SD, len(target))
    errors = {"measurement_error": {"x": ERROR_SD}, "target_measurement_error": {"x": _TARGET_SD}}
    python = analyse_case(case, missing="impute", M=300, seed=SEED, **errors)
    checks = judge(python, live_answer(python), "live").checks
    compared = {check.name for check in checks} >= _DENSITIES
    return Evidence([*checks, holds("both densities compared", compared, True)], "live")


def _error_study(context: Context) -> Evidence:
    """A noisy effect modifier, with and without its correction.

    Coverage is a blunt test, so each result is also held to the exact likelihood's.
    """
    table = remedy_table(NOISY_MODIFIER, _REPLICATES, context)
    corrected, evidence = table[table["analysis"] == "corrected"], judge_remedy(table)
    cases = (NOISY_MODIFIER.data_set(SEED, replicate) for replicate in corrected["replicate"])
    estimates, errors = np.array(list(map(exact_fit, cases))).T
    shift = np.mean((corrected["estimate"] - estimates) / errors)
    ratio = np.mean(np.sqrt(corrected["variance"]) / errors)
    paired = [
        within("mean shift from the exact fit, in SEs", shift, 0, 0.1, _PRIORS),
        within("mean SE over the exact fit's", ratio, 1, 0.05, _PRIORS),
    ]
    covered = np.abs(estimates - corrected["truth"]) < critical_value(0.95, None) * errors
    words = (
        f"On the same data sets, the exact likelihood's intervals cover {covered.mean():.1%}. On "
        f"average, pymim's estimates differ from its by {shift:.3f} SEs (0.1 is allowed), and its "
        f"SEs are {ratio:.3f} times as large (0.95 to 1.05)."
    )
    shown = [*evidence.blocks, Paragraph(words)]
    return replace(evidence, comparisons=evidence.comparisons + paired, blocks=shown)


VALIDATIONS = [
    Validation("r.smooth", _against_stan, needs_r=True),
    Validation("study.smooth", _smooth_study, uses_all_cores=True),
    Validation("analysis.marginal-likelihood", _marginal_likelihoods),
    Validation("analysis.unmeasured", _unmeasured),
    Validation("r.averaging", _averaging_against_r, needs_r=True),
    *(
        Validation(
            f"study.{name}",
            partial(_remedy_study, name),
            remedy.name,
            level="full",
            uses_all_cores=True,
        )
        for name, remedy in REMEDIES.items()
    ),
    Validation("r.measurement-error", _errors_against_r, needs_r=True),
    Validation("study.measurement-error", _error_study, level="full", uses_all_cores=True),
]
