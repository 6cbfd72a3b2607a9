"""Whether the outcome's values can bear the model: enough events, and the right family."""

from collections.abc import Iterator

import numpy as np

from pymim.errors import Notice
from pymim.model_checks.verdict import Fit, ModelCheck, judged, robust_option
from pymim.models.design import penalties_of
from pymim.models.regression import Regression, treatment_interactions
from pymim.outcomes.glm import are_counts
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, deparse
from pymim.stages.unadjusted import unadjusted_effects

_FEWEST_FOR_EACH = 5
# Marginal effects of a binary outcome cover well down to here, with an interaction with treatment
# counted as half a coefficient.
_FEWEST_IF_BINARY = 4
_FEWEST_IN_ARM = 3
_AMPLE_DF = 20
_SHORT_SCALE = 10  # values
_SKEWED = 1.0


def _information(regression: Regression) -> tuple[float, str]:
    y, family = regression.y, regression.family
    if family.is_censored:
        return y[:, 1].sum(), "events"
    if family.is_binary:
        return min(y.sum(), len(y) - y.sum()), "patients with the rarer outcome"
    return (y.sum(), "events") if family.is_discrete and y.mean() < 1 else (len(y), "rows")


def _coefficients(regression: Regression) -> int:
    """A smooth's curves count as one, since the penalty spends no more than the data can bear."""
    return len(regression.basis) - sum(
        len(p.columns) - 1 for p in penalties_of(regression.encoding)
    )


def _sparse_arm(problem: Problem) -> str | None:
    """An arm with one or two events, in words. One with none is reported as separation."""
    trial = problem.trial
    for outcome in (x for x in trial.outcomes if x.grid or x.family.is_discrete):
        counts = np.bincount(
            trial.arm[trial.fitted], outcome.y[:, 1] if outcome.grid else outcome.y
        )
        if 0 < counts.min() < _FEWEST_IN_ARM:
            return f"arm {trial.arms[counts.argmin()]!r} has only {counts.min():.0f}"
    return None


def events_check(problem: Problem) -> ModelCheck:
    trial, regressions = problem.trial, problem.first_stage.regressions
    poorest = min(regressions, key=lambda r: _information(r)[0] / _coefficients(r))
    count, unit = _information(poorest)
    figure, warning = count / _coefficients(poorest), None
    where = f" of {poorest.label}" if poorest.label else ""
    finding = f"{figure:.1f} {unit} for each of the {_coefficients(poorest)} coefficients{where}"
    # Least squares is unbiased however many coefficients it has.
    is_exact = poorest.family.link == "identity" and count - _coefficients(poorest) >= _AMPLE_DF
    is_sparse = figure < _FEWEST_FOR_EACH and not is_exact
    if poorest.family.is_binary:
        crossed = treatment_interactions(poorest.encoding, trial.treatment).sum()
        is_sparse = count < _FEWEST_IF_BINARY * (_coefficients(poorest) - crossed / 2)
    if not is_sparse and (sparse_arm := _sparse_arm(problem)):
        message = (
            f"There are few events: {sparse_arm}, so the interval may be too narrow. The most "
            "reliable is the posterior interval of --method bayes. Try other priors too."
        )
        return judged("events", figure, sparse_arm, Notice("few-events", message))
    if is_sparse:
        remedy = "Merge sparse levels, or take terms out of --formula."
        raw = unadjusted_effects(problem.first_stage, trusts_variance=False)
        if raw and trial.covariates and not trial.clusters:
            remedy += (
                f" With {deparse(Name(trial.treatment))} alone, the effect in the trial is "
                f"{raw[0].estimate:.3g} (SE {raw[0].std_error:.3g})."
            )
        warning = Notice(
            "few-events",
            f"There are only {finding}, so the estimate may be biased and its interval too "
            f"narrow. {remedy}",
        )
    return judged("events", figure, finding, warning)


def family_checks(problem: Problem, fit: Fit | None, warns: bool) -> Iterator[ModelCheck]:
    """For each outcome that is taken as continuous and unbounded."""
    for position, outcome in enumerate(problem.trial.outcomes):
        y, warning = outcome.y, None
        if not outcome.family.is_signed:
            continue
        distinct, whole = len(np.unique(y)), not (y % 1).any()
        skewness = np.mean((y - y.mean()) ** 3) / y.std() ** 3
        finding = (
            f"{outcome.name} takes {distinct} {'whole ' if whole else ''}values, with skewness "
            f"{skewness:.1f}"
        )
        is_counts = are_counts(y).all() and skewness > _SKEWED
        if is_counts or (whole and distinct <= _SHORT_SCALE):
            answer = "does not assume normal errors"
            if fit:
                quoted = fit.quote(fit.estimates[position], fit.sandwich_errors[position])
                answer += f", and gives {quoted}"
            other = (
                "For counts, use --family negative-binomial."
                if is_counts
                else "A mean difference takes the steps of a score as equal."
            )
            warning = Notice(
                "family-assumed",
                f"{finding}, and is taken as {outcome.family.name} only because no --family was "
                f"given. {robust_option(problem)} {answer}. {other}",
            )
        yield judged("family", distinct, finding, warning, warns and not outcome.family_was_stated)
