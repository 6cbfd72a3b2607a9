"""The endpoint for means: an arm's values are the means of its outcomes."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self, cast

import numpy as np
import pandas as pd

from pymim.endpoints.averaged import AveragedEndpoint
from pymim.endpoints.base import one_each
from pymim.endpoints.mean.checks import follow_up_check, glm_checks
from pymim.endpoints.mean.families import MEAN_FAMILIES, Binomial, Gaussian
from pymim.endpoints.mean.imputation import imputations_of_means
from pymim.endpoints.mean.reading import grouped_counts, mean_exposures, one_row_each, read_outcome
from pymim.endpoints.mean.sections import MeanSections, observed_means, offset_sentence
from pymim.endpoints.user_analyses import own_analyses
from pymim.errors import EstimationError, InputError, Notice
from pymim.estimands.arms import ArmMean
from pymim.estimands.measures import LOG, LOGIT, Difference, Measure, Scale, Summary
from pymim.estimators.base import Estimation
from pymim.estimators.checks.balance import Covariates
from pymim.estimators.checks.checker import ModelChecker
from pymim.estimators.registry import estimator_of
from pymim.imputation.base import Imputations
from pymim.models.first_stage import FirstStage
from pymim.models.glm import GlmFamily
from pymim.models.model_check import ModelCheck
from pymim.models.regression import Family
from pymim.problem import Problem
from pymim.reading.expressions.evaluation import Evaluator
from pymim.reading.expressions.values import Column, Columns
from pymim.reading.formula import Formula
from pymim.reading.table import Table
from pymim.report.estimand import EstimandWords
from pymim.specification import Specification
from pymim.stages.analyze import Analyses
from pymim.stages.internals.design import SynthesisNoise
from pymim.stages.internals.tiles import Predictor
from pymim.stages.synthesize import Syntheses
from pymim.support.arrays import Array

if TYPE_CHECKING:
    from pymim.bridge.checks import RCounterpart
    from pymim.published.arms import PublishedArms
    from pymim.published.network.arms import NetworkOutcomes
    from pymim.published.tables.entries import Statistics
    from pymim.report.figures import Plot


def half_log_odds_ratio(log_odds_ratio: float) -> float:
    """VanderWeele's approximation of the log risk ratio, for a common outcome."""
    return log_odds_ratio / 2


_FOR_RISKS = [
    Scale(
        "log-or", "odds ratio", LOGIT, of_proportions=True, as_log_risk_ratio=half_log_odds_ratio
    ),
    Scale("log-rr", "risk ratio", LOG, of_proportions=True),
    Scale("rd", "risk difference", of_proportions=True),
    Scale("md", "risk difference", of_proportions=True),
]
_DIFFERENCE = Scale("md", "mean difference")
_RATIO, _RATE_RATIO = Scale("log-rr", "ratio of means", LOG), Scale("log-rr", "rate ratio", LOG)


@dataclass(frozen=True, eq=False, kw_only=True)
class Mean(AveragedEndpoint):
    families = MEAN_FAMILIES
    sections_type = MeanSections
    supports_ye = True

    @classmethod
    def expand_rows(
        cls, formula: Formula, columns: dict[str, Column], table: Table,
        spec: Specification, notices: list[Notice],
    ) -> tuple[Formula, dict[str, Column], Table]:  # fmt: skip
        if (counts := grouped_counts(formula, columns, spec.family, table)) is None:
            return formula, columns, table
        return one_row_each(counts, formula, columns, table, notices)

    @classmethod
    def read(
        cls, formula: Formula, columns: Columns, table: Table,
        spec: Specification, notices: list[Notice],
    ) -> Self:  # fmt: skip
        nodes = formula.responses
        # The command line gives one text, whose commas separate events only if there are several.
        events = (
            ",".join(spec.event).split(",") if len(nodes) > len(spec.event) == 1 else spec.event
        )
        given = {"family": spec.family, "link": spec.link, "event": events}
        options = [one_each(values, len(nodes), name) for name, values in given.items()]
        outcomes = tuple(
            read_outcome(node, Evaluator(columns, {}).column(node), chosen, table.locate, notices)
            for node, *chosen in zip(nodes, *options, strict=True)
        )
        if len({outcome.name for outcome in outcomes}) < len(outcomes):
            raise InputError("cbind() lists an outcome twice. Remove one.")
        return cls(outcomes=outcomes, has_exposure=bool(formula.offsets)).with_scales(spec.scale)

    @classmethod
    def scales_for(cls, family: type[Family], has_offset: bool = False) -> list[Scale]:
        ratio = _RATE_RATIO if has_offset else _RATIO
        if family.is_binary:
            return _FOR_RISKS
        return [_DIFFERENCE, ratio] if family.is_signed else [ratio, _DIFFERENCE]

    def family_is_unused(self, problem: Problem) -> bool:
        """Without an outcome model, a family only decides the scales and how arms are published."""
        outcome = self.outcomes[0]
        default = Binomial if len(np.unique(outcome.y)) == 2 else Gaussian
        usual = self.scales_for(default)
        sets_scale = (problem.first_stage.given.scale or (usual[0],)) != problem.spec.scale
        is_needed = sets_scale or problem.comparison or self.has_exposure
        allows_scales = all(scale in usual for _, scale in self.scales)
        return type(outcome.family) is not default and allows_scales and not is_needed

    @cached_property
    def summaries(self) -> tuple[Summary, ...]:
        pairs = zip(self.scales, np.eye(len(self.outcomes)), strict=False)
        return tuple(
            Summary(outcome.name, None, own, scale.link) for (outcome, scale), own in pairs
        )

    @cached_property
    def measures(self) -> tuple[Measure, ...]:
        weights = {summary.outcome: summary.weights for summary in self.summaries}
        return tuple(
            Difference(scale, outcome, weights[outcome.name]) for outcome, scale in self.scales
        )

    def observed_values(self, y: Array) -> list[Array]:
        return [y]

    def expected_values(self, family: Family, mu: Array, aux: Array) -> list[Array]:
        return [mu]

    def covariance(
        self, family: Family, values: Sequence[Array] | Array, aux: Array, i: int, j: int
    ) -> Array:
        return cast(GlmFamily, family).variance(values[0], aux)

    def value_slopes(
        self, family: Family, eta: Array, aux: Array, shares: Array
    ) -> tuple[Array, Array, Array]:
        by_eta = shares * cast(GlmFamily, family).mean_slope(eta)
        return (shares @ family.mean(eta.copy()))[None], by_eta[None], np.empty((1, 0))

    def slopes_in_draws(
        self, family: Family, design: Array, offset: Array, points: Array, shares: Array
    ) -> tuple[Array, Array]:
        if family.link == "identity":  # so the mean of the predictions is that at the mean row
            design, offset, shares = (shares @ design)[None], shares @ offset, np.ones(1)
        eta = points @ design.T + offset
        slopes = (cast(GlmFamily, family).mean_slope(eta) * shares) @ design
        return (family.mean(eta) @ shares)[:, None], slopes[:, None]

    def imputations(self, first_stage: FirstStage) -> Imputations:
        return imputations_of_means(first_stage)

    def second_stage_family(self, design: str) -> GlmFamily | None:
        """The family whose variance the second stage can use. Otherwise it takes the empirical
        variance, since outcomes that are mixed over covariates need not follow their family."""
        family = cast(GlmFamily, self.outcomes[0].family)
        holds = family.is_binary or (family.sums_keep_variance and design == "fixed")
        return family if holds and len(self.outcomes) == 1 else None

    def covariance_of_means(
        self, means: Array, covariances: Array, sizes: Array, design: str
    ) -> Array:
        if family := self.second_stage_family(design):
            return family.variance(means, np.empty(0))[..., None] / sizes
        return super().covariance_of_means(means, covariances, sizes, design)

    def synthesis_noise(self, predictor: Predictor) -> SynthesisNoise:
        noise = super().synthesis_noise(predictor)
        if not cast(GlmFamily, self.outcomes[0].family).sums_keep_variance:
            return noise
        # Its second stage estimates the real noise of fixed rows.
        return replace(noise, fixed=noise.fixed - noise.overstated, overstated=0 * noise.overstated)

    def analyze_by_glm(self, syntheses: Syntheses) -> Analyses:
        """By statsmodels. It gives the numbers of the closed form, and so serves as its check."""
        import statsmodels.api as sm

        if len(self.measures) > 1 or len(syntheses.sizes) > 1:
            raise InputError(
                "second_stage='glm' takes one outcome on one scale, and no subgroups. Use the "
                "default."
            )
        labels = self.analyze(syntheses)[0].labels  # which refuses arms with no events
        size, arms = int(syntheses.sizes[0]), len(syntheses.problem.trial.arms)
        modelled, link = self.second_stage_family(syntheses.design), self.measures[0].scale.link
        distribution = getattr(
            sm.families, str(modelled.statsmodels_family) if modelled else "Gaussian"
        )
        design = np.column_stack(
            [np.ones(size * arms), np.repeat(np.eye(arms)[:, :-1], size, axis=0)]
        )

        def regress(dataset: pd.DataFrame) -> tuple[Array, Array]:
            y = dataset[self.outcomes[0].name].to_numpy(dtype=float)
            family = distribution(getattr(sm.families.links, link.name.capitalize())())
            start = np.append(link.function(y.mean()), np.zeros(arms - 1))
            variance = "nonrobust" if modelled else "HC0"
            result = sm.GLM(y, design, family).fit(
                start, tol=1e-12, tol_criterion="params", cov_type=variance
            )
            correction = 1 if modelled else size / (size - 1)
            return result.params[1:], result.cov_params()[1:, 1:] * correction

        # A saturated model's means cannot leave their range, whatever the link.
        with warnings.catch_warnings(
            action="ignore", category=sm.tools.sm_exceptions.DomainWarning
        ):
            return replace(own_analyses(syntheses, regress), labels=labels)

    def raw_values(
        self, first_stage: FirstStage, measure: Measure, trusts_variance: bool
    ) -> tuple[Array, Array]:
        if self.has_exposure and not (
            measure.outcome.family.link == "log" and measure.scale.is_ratio
        ):
            raise EstimationError("With an offset, only a ratio of rates has a raw counterpart.")
        values, covariance = super().raw_values(first_stage, measure, trusts_variance)
        if self.has_exposure and trusts_variance:
            at = self.outcomes.index(measure.outcome)
            with suppress(EstimationError):
                rates, own = _modelled_rates(first_stage, at)
                values[0, 0, :, at], covariance[at :: self.width, at :: self.width] = rates, own
        return values, covariance

    def event_indicators(self) -> list[Array]:
        y, family = self.outcomes[0].y, self.outcomes[0].family
        if family.is_binary:
            return [y > 0, y == 0]
        return [y > 0] if family.is_discrete else []

    def published_arms(
        self, arms: dict[str, "Statistics"], first_stage: FirstStage, notices: list[Notice]
    ) -> "PublishedArms":
        from pymim.endpoints.mean.published import read_published_means

        return read_published_means(arms, first_stage, notices)

    def model_checks(self, checker: ModelChecker) -> list[ModelCheck]:
        return glm_checks(checker)

    def weighting_checks(
        self, problem: Problem, covariates: Covariates | None, has_model: bool
    ) -> list[ModelCheck]:
        return [follow_up_check(covariates)] if covariates and self.has_exposure else []

    def estimand_words(self, problem: Problem) -> EstimandWords:
        at_own_offset = problem.target.has_offset and estimator_of(problem.spec).has_outcome_model
        return EstimandWords(note=offset_sentence(at_own_offset) if self.has_exposure else "")

    def sections(self, estimation: Estimation, means: list[ArmMean]) -> MeanSections:
        names = [x.name for x in self.outcomes if self.has_exposure and x.family.offset_is_exposure]
        problem, rates = estimation.problem, []
        exposures = mean_exposures(problem.first_stage, problem.target) if names else {}
        for mean in (mean for mean in means if mean.outcome in names):
            figures = {
                x: getattr(mean, x)
                for x in ("estimate", "std_error", "conf_low", "conf_high", "plug_in")
            }
            rates.append(
                replace(mean, **{x: y and y / exposures[mean.subgroup] for x, y in figures.items()})
            )
        return MeanSections(
            tuple(rates), () if problem.spec.is_network else tuple(observed_means(problem.trial))
        )

    def in_network(self) -> "NetworkOutcomes":
        from pymim.endpoints.mean.network import MeansInNetwork

        return MeansInNetwork(self.outcomes[0].family.is_binary)

    def plots(self) -> dict[str, "Plot"]:
        from pymim.endpoints.mean.plots import PLOTS

        return PLOTS

    def r_counterpart(self) -> "RCounterpart":
        from pymim.endpoints.mean.r import MeanInR

        if any(outcome.family.r_family is None for outcome in self.outcomes):
            return super().r_counterpart()
        return MeanInR()


def _modelled_rates(first_stage: FirstStage, outcome: int) -> tuple[Array, Array]:
    """Each arm's rate and their covariance, from the same family with the treatment alone."""
    trial, count = first_stage.trial, len(first_stage.trial.arms)
    regression = next(r for r in first_stage.regressions if r.outcome == outcome)
    alone = replace(
        regression, design=1.0 * trial.members.T, basis=np.eye(count), offset=trial.offset,
        y=trial.outcomes[outcome].y, priors=regression.priors[:1] * count, has_qr_priors=False,
    )  # fmt: skip
    if alone.maximum.escape is not None or not alone.maximum.converged:
        raise EstimationError("An arm has no events.")
    rates = np.exp(alone.maximum.whitened)
    return rates, alone.fit.model_covariance() * np.outer(rates, rates)
