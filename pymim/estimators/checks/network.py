"""What is reported of a network's studies, and the checks of its model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pymim.errors import Notice, listing, opt
from pymim.models.model_check import ModelCheck, judged, not_run, p_words
from pymim.models.sampling.posterior import Posterior
from pymim.support.arrays import Array

if TYPE_CHECKING:  # it is slow to import, and most analyses have no network
    from pymim.published.network.model import Network

FITTED_DRAWS = 200
_HETEROGENEITY_LEVEL, _FORM_LEVEL = 0.05, 0.005
_BASELINE_LEVEL, _BASELINE_GAP = 0.01, 1.0  # a p-value, and a difference on the model's scale
_INTEGRATION_LIMIT = 0.05  # in posterior standard deviations
_PRIOR_SHARE = 0.2  # of its prior's SD, beyond which an effect's posterior rests on the prior


@dataclass(frozen=True)
class ArmFitted:
    """One arm of one study: its result as observed, and as the model fits it."""

    study: str
    arm: str
    is_published: bool
    n: float
    events: float | None
    measure: str
    time: float | None
    observed: float
    std_error: float
    fitted: float
    fitted_low: float
    fitted_high: float


@dataclass(frozen=True)
class NetworkSummary:
    arms: tuple[ArmFitted, ...]
    modifiers: tuple[str, ...]  # the model's columns that are crossed with the treatment
    shared_modifiers: tuple[tuple[str, ...], ...]  # every treatment's group, the reference's first
    integration_points: int | None  # in each published arm


def fitted_draws(count: int) -> Array:
    return np.arange(count)[:: max(1, count // FITTED_DRAWS)]


def network_summary(network: "Network", points: Array, conf_level: float) -> NetworkSummary:
    rows, tail, fit = [], (1 - conf_level) / 2, network.fit
    points = points[fitted_draws(len(points))]
    for arms, study in zip(network.studies.values(), fit.model.studies, strict=True):
        found = network.outcomes.observed(network.trial, arms, study, points[:, study.positions])
        fitted = np.vstack(
            [found.fitted.mean(axis=0), np.quantile(found.fitted, [tail, 1 - tail], axis=0)]
        )
        rows += [
            ArmFitted(
                arm.study, arm.treatment, arm.rows is None, *network.outcomes.size_and_events(arm),
                found.measure, found.time, found.observed[at], found.std_errors[at],
                *fitted[:, at].tolist(),
            )
            for at, arm in enumerate(arms)
        ]  # fmt: skip
    design = network.design
    return NetworkSummary(tuple(rows), tuple(design.modifiers), design.groups, fit.point_count)


def _heterogeneity_check(network: "Network") -> ModelCheck:
    """It gives every arm an effect of its own, as Cochran's Q does."""
    name, fit = "heterogeneity and inconsistency", network.fit
    columns: list[tuple[Array, Array]] = []
    for study in fit.model.studies:
        first = sum(len(at) for _, at in columns)
        members = np.repeat(np.eye(len(study.arms)), [len(rows) for rows in study.arms], axis=0)
        columns.append((members, first + np.arange(len(study.arms))))
    statistic, df, scores = fit.model.score_test(fit.mode, columns)
    if not df:
        return not_run(name, "no comparison is made twice, directly or through a loop")
    arms = [arm for own in network.studies.values() for arm in own]
    p = float(special.chdtrc(df, statistic))
    worst = arms[int(np.nan_to_num(np.abs(scores)).argmax())]
    finding = f"Q = {statistic:.1f} on {df} df ({p_words(p)})"
    warning = Notice(
        "heterogeneity",
        f"The studies disagree about the treatments' effects, even after adjustment: {finding}, "
        f"above all in the arm {worst.treatment!r} of {worst.study!r}. The model takes the effects "
        "as the same in every study, so the intervals are too narrow, and the estimates may be "
        "biased. Check that study's figures, add any missing effect modifier to the formula, "
        f"reconsider {opt.shared_modifiers}, or repeat the analysis without the study.",
    )
    return judged(name, p, finding, warning if p < _HETEROGENEITY_LEVEL else None)


def _baseline_check(network: "Network", posterior: Posterior) -> Iterator[ModelCheck]:
    """A study's intercept would absorb an outcome that is coded otherwise, or in other units."""
    is_ours = np.array([arms[0].rows is not None for arms in network.studies.values()])
    if is_ours.all():
        return
    points = network.points_at(posterior.draws)
    levels = network.outcomes.levels(network.trial, network.fit.model.studies, points)
    means = levels.mean(axis=0)
    gaps = np.abs(means[~is_ours, None] - means[is_ours])
    nearest = np.flatnonzero(is_ours)[gaps.argmin(axis=1)]
    gaps, spreads = gaps.min(axis=1), (levels[:, ~is_ours] - levels[:, nearest]).std(axis=0)
    p = np.minimum(2 * special.ndtr(-gaps / spreads) * len(gaps), 1)
    # One published study is judged as in an anchored comparison.
    is_apart = (p < _BASELINE_LEVEL) & (gaps > (0 if network.compared else _BASELINE_GAP))
    at = int(np.argmax(gaps * is_apart if is_apart.any() else gaps))
    study = np.array(list(network.studies))[~is_ours][at].item()
    finding = f"that of {study!r} is {gaps[at]:.2f} from the nearest of ours ({p_words(p[at])})"
    warning = Notice(
        "anchor-mismatch",
        f"For the same patients and treatment, the studies' outcomes differ in level: {finding}, "
        "on the model's scale or in the outcome's SDs. Check that its outcome is the formula's, "
        "with the same event, sign and units. If so, it differs in something that has not been "
        "adjusted for, which biases the effects if it also modifies them.",
    )
    yield judged("studies' baselines", gaps[at], finding, warning if is_apart.any() else None)


def _form_check(network: "Network") -> Iterator[ModelCheck]:
    """Of the squares of continuous covariates, and of the interactions that the formula leaves out.
    Only our patients are used, so that a study that disagrees is not taken for either."""
    design, fit, treatments = network.design, network.fit, network.design.treatments
    standard = (design.columns - design.columns.mean(axis=0)) / design.columns.std(axis=0)
    terms = {
        f"the square of {name!r}": column**2
        for name, column in zip(design.covariates, standard.T, strict=True)
        if len(np.unique(column)) > 2
    }
    arm = network.trial.fitted_arm
    for at in np.unique(arm)[1:].tolist():
        shares = any(treatments[at] in group and group[1:] for group in design.groups)
        for name, column, is_crossed in zip(
            design.covariates, standard.T, design.crossed, strict=True
        ):
            if shares or not is_crossed:
                terms[f"an interaction of {name!r} with {treatments[at]!r} alone"] = column * (
                    arm == at
                )
    if not terms:
        return
    values, columns = np.column_stack(list(terms.values())), []
    for arms, study in zip(network.studies.values(), fit.model.studies, strict=True):
        parts = [values[x.rows] - values[x.rows].mean(axis=0) for x in arms if x.rows is not None]
        own = np.vstack(parts) if parts else np.zeros((len(study.design), 0))
        columns.append((own, np.arange(own.shape[1])))
    statistic, df, scores = fit.model.score_test(fit.mode, columns)
    if not df:
        return
    p = float(special.chdtrc(df, statistic))
    worst = list(terms)[int(np.nan_to_num(np.abs(scores)).argmax())]
    finding = f"{p_words(p)} for squares and further interactions"
    warning = Notice(
        "mean-misfit",
        f"The model does not fit our patients ({finding}), above all for lack of {worst}. Add that "
        f"to the formula, or take the treatment out of its group in {opt.shared_modifiers}.",
    )
    yield judged("mean model", p, finding, warning if p < _FORM_LEVEL else None)


def _integration_check(network: "Network") -> ModelCheck:
    error, count = network.fit.integration_error, network.fit.point_count
    finding = f"with {count} points an arm, no parameter moves by over {error:.3f} posterior SDs"
    warning = Notice(
        "integration-error",
        f"The averages over the published arms are not accurate: their {count} points may move a "
        f"parameter by {error:.2f} posterior SDs. Simplify the formula, or check "
        f"{opt.marginals} for a long tail.",
    )
    return judged("integration", error, finding, warning if error > _INTEGRATION_LIMIT else None)


def _prior_check(network: "Network", posterior: Posterior) -> ModelCheck:
    """The likelihood may leave an effect unbounded, as when a treatment has no events."""
    count = len(network.design.names)
    spreads = network.points_at(posterior.draws)[:, :count].std(axis=0)
    shares = spreads / [prior.scale for prior in network.priors[:count]]
    names = [
        x for x, share in zip(network.design.names, shares, strict=True) if share > _PRIOR_SHARE
    ]
    finding = f"the widest posterior has {shares.max():.0%} of its prior's SD"
    warning = Notice(
        "separation",
        f"The data say little about {listing(names)}, as when an arm has no events, so what "
        "depends on those rests on the priors. Leave out such treatments or studies, or simplify "
        "the formula.",
    )
    return judged("default priors", shares.max(), finding, warning if names else None)


def network_checks(network: "Network", posterior: Posterior) -> Iterator[ModelCheck]:
    fit = network.fit
    yield _heterogeneity_check(network)
    yield from _baseline_check(network, posterior)
    yield from _form_check(network)
    yield from network.outcomes.checks(network.studies, fit.model.studies, fit.mode)
    if fit.point_count:
        yield _integration_check(network)
    yield _prior_check(network, posterior)
