"""Whether counts that are taken as Poisson's are overdispersed."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymim.errors import EstimationError, Notice
from pymim.model.working import working_fit
from pymim.model_checks.verdict import Fit, ModelCheck, judged, p_words, robust_option
from pymim.problem import Problem

# A variance that is 10% too small costs a 95% interval a point of coverage.
_LARGEST_RATIO, _LEVEL = 1.1, 0.01


def _overdispersion(problem: Problem) -> tuple[float, str, bool] | None:
    """The counts' variance over their mean, that in words, and whether it matters. Dean and
    Lawless's score test finds an excess that the sandwich SE is too noisy to show."""
    regressions = problem.first_stage.regressions
    if not all(regression.family.is_poisson for regression in regressions):
        return None
    try:
        fits = list(map(working_fit, regressions))
    except EstimationError:
        return None
    y = np.concatenate([regression.y for regression in regressions])
    mu, leverage = np.hstack([(fit.mu, fit.leverage) for fit in fits])
    excess = ((y - mu) ** 2 - y + leverage * mu).sum()
    p, ratio = float(special.ndtr(-excess / np.sqrt(2 * mu @ mu))), 1 + excess / mu.sum()
    finding = f"the counts' variance is {ratio:.2f} times their mean ({p_words(p)})"
    return ratio, finding, p < _LEVEL and ratio > _LARGEST_RATIO


def overdispersion_checks(fit: Fit, warns: bool) -> Iterator[ModelCheck]:
    if found := _overdispersion(fit.problem):
        ratio, finding, matters = found
        warning = Notice(
            "variance-misfit",
            f"The counts are overdispersed: {finding}, so the interval is too narrow. Use --family "
            f"negative-binomial, or {robust_option(fit.problem)}, which gives "
            f"{fit.quote(fit.estimates[0], fit.sandwich_errors[0])}.",
        )
        yield judged("overdispersion", ratio, finding, warning if matters else None, warns)


def published_count_notices(problem: Problem) -> Iterator[Notice]:
    """A robust variance corrects only our own side of a comparison."""
    if problem.comparator and problem.comparator.assumes_poisson:
        _, finding, matters = _overdispersion(problem) or (1, "", False)
        if matters:
            yield Notice(
                "published-overdispersion",
                f"The published counts are given Poisson's variance, but in our trial {finding}. "
                "If theirs vary as much, the interval is too narrow. Add each arm's n and the sd "
                "of a patient's count, or give their --comparator-ratio with its interval.",
            )
