"""The maximum-likelihood fit on which the checks rest, and the checks of its variance."""

import math
from dataclasses import dataclass

import numpy as np

from pymim.errors import EstimationError, Notice, opt
from pymim.estimands.effects import critical_value
from pymim.estimands.estimand import Estimand
from pymim.estimators.linearization import Extension, Linearization, linearize
from pymim.models.model_check import ModelCheck, judged
from pymim.problem import Problem
from pymim.support.arrays import Array

# A standard error that is out by this factor costs a 95% interval four points of coverage.
SE_FACTOR = 1.15


def robust_option(problem: Problem, cluster: str | None = None) -> str:
    """The flags that allow for any variance, or for clusters, in this kind of analysis."""
    trial = problem.trial
    flag = opt.cluster(cluster) if cluster else opt.variance("robust")
    if problem.spec.imputes_outcomes:
        omit = opt.missing_outcomes("omit")
        return f"{omit} {flag}" if cluster else f"{opt.method('delta')} {flag}"
    is_split = cluster and problem.spec.arm_models == "separate"
    if len(trial.outcomes) > 1 or is_split:
        flag = f"{opt.method('bootstrap')} {flag}" if cluster else opt.method("bootstrap")
    return f"{opt.missing('drop')} {flag}" if trial.incomplete else flag


def which_effect(estimand: Estimand, at: int) -> str:
    """Name an effect, if there are several."""
    label, endpoint = estimand.labels[at], estimand.trial.endpoint
    outcome = label.outcome if len({x.outcome for x in estimand.measures}) > 1 else None
    scale = label.scale if len(endpoint.scales) > len(endpoint.outcomes) else None
    parts = filter(None, [outcome, scale, label.contrast, label.subgroup])
    return f" for {', '.join(parts)}" if len(estimand.labels) > 1 else ""


@dataclass(frozen=True, eq=False)
class EffectFit:
    """The effects and their slopes at the maximum-likelihood fit."""

    problem: Problem

    linear: Linearization
    estimates: Array
    jacobian: Array  # (effects, cells)
    clusters: Array | None
    published_variances: Array  # what a published reference arm's sampling error adds
    sandwich_errors: Array

    def errors(self, covariance: Array) -> Array:
        """The effects' standard errors, from a covariance of the means."""
        own = np.einsum("ec,cd,ed->e", self.jacobian, covariance, self.jacobian)
        return np.sqrt(own + self.published_variances)

    def which(self, at: int) -> str:
        return which_effect(self.problem.estimand, at)

    def quote(self, estimate: float, error: float, df: float | None = None) -> str:
        half = (
            critical_value(self.problem.spec.conf_level, df or self.problem.trial.cluster_df)
            * error
        )
        places = max(0, 1 - math.floor(math.log10(error))) if 1e-9 < error < 1e9 else 3
        figures = [f"{x:.{places}f}" for x in (estimate, error, estimate - half, estimate + half)]
        return "about {} (SE {}; {} to {})".format(*figures)


def effect_fit(problem: Problem, extension: Extension | None) -> EffectFit | None:
    """None if maximum likelihood has no finite fit."""
    estimand, clusters = problem.estimand, problem.trial.clusters
    codes = clusters.codes if clusters else None
    try:
        linear = linearize(problem, extension=extension)
        estimates = estimand.effects(linear.values)[0]
    except (EstimationError, np.linalg.LinAlgError):
        return None
    jacobian = estimand.jacobian(linear.values)
    own = np.diag(jacobian @ linear.sandwich(codes) @ jacobian.T)
    if not (np.isfinite(own) & (own > 0)).all():
        return None
    published = np.diag(estimand.published_covariance(linear.values))
    return EffectFit(
        problem, linear, estimates, jacobian, codes, published, np.sqrt(own + published)
    )


def variance_check(
    fit: EffectFit, aux: list[Array] | None, chance_error: Array, warns: bool
) -> ModelCheck:
    """Compare the sandwich with the model's variance, under `aux` or else Pearson's statistic.
    `chance_error` is the SD of the log of each effect's sandwich SE if the model is right."""
    ratios = fit.sandwich_errors / fit.errors(fit.linear.model_covariance(aux))
    excess = np.abs(np.log(ratios)) / np.maximum(np.log(SE_FACTOR), 2 * chance_error)
    at, warning = int(excess.argmax()), None
    finding = f"the sandwich SE{fit.which(at)} is {ratios[at]:.2f} times the model's"
    if excess[at] > 1:
        warning = Notice(
            "variance-misfit",
            f"The outcomes do not vary as the family says: {finding}, so the interval is too "
            f"{'narrow' if ratios[at] > 1 else 'wide'}. {robust_option(fit.problem)} gives "
            f"{fit.quote(fit.estimates[at], fit.sandwich_errors[at])}.",
        )
    return judged("variance", ratios[at], finding, warning, warns)


def units_check(fit: EffectFit, df: Array, shown: Array) -> ModelCheck:
    """Whether enough independent units support a sandwich variance. For each effect, `df` is its
    degrees of freedom, and `shown` the share of its variance that the residuals can show."""
    spec, unit = fit.problem.spec, "row" if fit.clusters is None else "cluster"
    if spec.variance == "robust" and shown.min() < SE_FACTOR**-2:
        raise EstimationError(
            f"{1 - shown.min():.0%} of the variance of the effect{fit.which(int(shown.argmin()))} "
            f"comes from a {unit} that the model fits by itself, which leaves no residual to "
            "estimate it from. Merge small arms, levels or subgroups."
        )
    df = np.where(shown < SE_FACTOR**-2, 1, df)
    at, warning = int(df.argmin()), None
    finding = f"the variance{fit.which(at)} rests on about {df[at]:.0f} degrees of freedom"
    in_force = critical_value(spec.conf_level, fit.problem.trial.cluster_df)
    if critical_value(spec.conf_level, df[at]) > SE_FACTOR * in_force:
        warning = Notice(
            "few-units",
            f"A few {unit}s carry most of the weight, so {finding}, and the interval is too "
            "narrow. On those, it is "
            f"{fit.quote(fit.estimates[at], fit.sandwich_errors[at], df[at])}.",
        )
    return judged("degrees of freedom", df[at], finding, warning)
