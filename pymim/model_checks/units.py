"""Whether enough independent units stand behind a variance that is estimated from residuals."""

import numpy as np

from pymim.errors import EstimationError, Notice
from pymim.model.working import cluster_sums, working_fit
from pymim.model_checks.verdict import SE_FACTOR, Fit, ModelCheck, judged
from pymim.stages.effects import critical_value
from pymim.support.arrays import Array

_YE_SHORTFALL = 0.15  # of the variance: about two points of coverage


def sandwich_support(fit: Fit) -> tuple[Array, Array]:
    """For each effect, Bell and McCaffrey's degrees of freedom, and the share of its variance that
    the residuals can show, both as they are if the model is right."""
    whole, shown, squared = np.zeros((3, len(fit.estimates)))
    regressions = fit.problem.first_stage.regressions
    for regression, gradient in zip(regressions, fit.linear.gradients, strict=True):
        working = working_fit(regression)
        clusters = None if fit.clusters is None else fit.clusters[regression.rows]
        reaches = working.orthonormal @ (fit.jacobian @ gradient @ working.root).T
        scale = np.mean(working.residuals**2) if regression.family.has_free_scale else 1
        for at, reach in enumerate(reaches.T * np.sqrt(scale)):
            adjusted = working.unshrunk(reach, clusters)[:, None]
            own = cluster_sums(adjusted**2, clusters)[:, 0]
            fitted = cluster_sums(adjusted * working.orthonormal, clusters)
            lost = (fitted**2).sum(axis=1)
            whole[at] += reach @ reach
            shown[at] += (own - lost).sum()
            squared[at] += own @ (own - 2 * lost) + ((fitted.T @ fitted) ** 2).sum()
    return shown**2 / squared, shown / whole


def _timed_support(fit: Fit) -> tuple[Array, Array]:
    """As `sandwich_support`, with a unit's share of the variance taken from its share of its arm's
    expected events."""
    trial, regressions = fit.problem.trial, fit.problem.first_stage.regressions
    expected = np.zeros((len(trial.table), len(trial.arms)))
    for regression, point in zip(regressions, fit.linear.points, strict=True):
        whitened, aux = regression.split(point)
        hazards = regression.cumulative_hazards(
            trial.arm[regression.rows], regression.y[:, 0], regression.whitened @ whitened, aux
        )
        expected[regression.rows, trial.arm[regression.rows]] = np.minimum(hazards, 1)
    totals = expected.sum(axis=0)
    shares = cluster_sums(expected / totals**2, fit.clusters)
    pairs = shares[:, fit.contrasts.active.start :] + (0 if fit.contrasts.known else shares[:, :1])
    df = pairs.sum(axis=0) ** 2 / (pairs**2).sum(axis=0) - 1
    each = np.resize(np.repeat(df, len(fit.contrasts.scales)), len(fit.estimates))
    return np.maximum(each, 1), np.ones(len(each))


def units_check(fit: Fit) -> ModelCheck:
    spec, unit = fit.problem.spec, "row" if fit.clusters is None else "cluster"
    df, shown = (_timed_support if fit.problem.trial.grid else sandwich_support)(fit)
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


def ye_check(fit: Fit) -> ModelCheck:
    """Ye's formula pays nothing for fitting a coefficient, or a stratum's means. A coefficient
    both shrinks the residuals and adds to the estimate's variance."""
    trial, regressions = fit.problem.trial, fit.problem.first_stage.regressions
    slopes = max(0, sum(len(regression.basis) for regression in regressions) - len(trial.arms))
    strata = 0 if trial.strata is None else int(trial.strata.max())
    shortfall, warning = (2 * slopes + strata) / len(trial.fitted), None
    finding = f"coefficients and strata make Ye's variance about {shortfall:.0%} too small"
    if shortfall > _YE_SHORTFALL:
        warning = Notice(
            "few-units",
            f"The trial is small for its model: {finding}. Use --variance robust with "
            "--target-uncertainty, and put any strata in --formula.",
        )
    return judged("degrees of freedom", shortfall, finding, warning)
