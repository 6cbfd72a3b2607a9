"""The estimators that weight the trial to the target: MAIC, and the doubly robust estimator."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from pymim.errors import EstimationError, InputError, opt, refuse_unsupported
from pymim.estimands.arms import ArmDraws, ArmFit, ObservedArms
from pymim.estimands.effects import summarize_draws, wald_effects, with_plug_in
from pymim.estimators import bootstrap
from pymim.estimators.base import EndpointWords, Estimation, Estimator
from pymim.estimators.checks.balance import matching_checks, weighting_checks
from pymim.estimators.linearization import linearize
from pymim.estimators.weights import Weighting, weighting_of
from pymim.models.model_check import ModelCheck
from pymim.models.sampling.posterior import Posterior
from pymim.models.sampling.robust import check_sandwich_applies
from pymim.options import Settings
from pymim.populations.target import Group
from pymim.problem import Problem
from pymim.reading.expressions.syntax import Name, deparse
from pymim.reading.expressions.values import take_rows
from pymim.specification import Specification
from pymim.stages.internals.design import SynthesisDesign
from pymim.support.arrays import Array
from pymim.support.progress import progress_bar

# From a resample's balancing weights to the arms' values, their summaries, and the effects.
Reanalysis = Callable[[Array], tuple[Array, Array, Array]]
_LONG_JOB = 2_000_000  # resamples times rows times values


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedEstimation(Estimation):
    estimator: "WeightingEstimator"
    weighting: Weighting
    published: Array  # the covariance that a published arm adds to the effects

    def published_covariance(self) -> Array:
        return self.published

    def balance_checks(self, problem: Problem) -> list[ModelCheck]:
        weights, has_model = self.weighting.weights, self.estimator.has_outcome_model
        of_arms = self.estimator.arm_checks(problem, self.weighting)
        return [*of_arms, *weighting_checks(problem, weights, has_model)]


class WeightingEstimator(Estimator):
    options: ClassVar[tuple[str, ...]] = (
        "variance", "cluster", "balance", "balance_arms", "resamples", "target_mcse",
    )  # fmt: skip
    uses_weights, trusts_variance = True, False
    draws_title = "Bootstrap"
    default_variance = "robust"

    @abstractmethod
    def analyse(self, problem: Problem, weighting: Weighting) -> ObservedArms: ...

    @abstractmethod
    def resampled(self, problem: Problem, counts: Array) -> Iterable[Reanalysis]:
        """One for each row of `counts`, which says how often a resample has each patient."""

    def weighting(self, problem: Problem) -> Weighting:
        return weighting_of(problem)

    def arm_checks(self, problem: Problem, weighting: Weighting) -> Iterator[ModelCheck]:
        return matching_checks(problem, self.has_outcome_model, weighting.weights)

    def samples_target(self, spec: Settings) -> bool:
        return bool(spec.target_arm)

    def draw_count_option(self, variance: str | None) -> str | None:
        return "resamples" if variance == "bootstrap" else None

    def with_defaults(self, spec: Specification) -> Specification:
        self.check_imputation(spec)
        is_own, variance = self.samples_target(spec), opt.variance(spec.variance)
        refuse_unsupported(
            opt.method(self.name), {variance: spec.variance in ("model", "ye")}, "Remove it"
        )
        conflicts = {
            opt.strata: spec.strata,
            opt.by: spec.by,
            opt.target_uncertainty: spec.target_uncertainty and not is_own,
            opt.missing("impute"): spec.missing == "impute",
            "a prior": spec.has_own_priors,
        }
        refuse_unsupported(
            opt.method(self.name), conflicts, f"Remove it, or use {opt.method('mim')}"
        )
        if is_own:  # and then the target's sampling error is always included
            conflicts = {
                opt[name]: getattr(spec, name) for name in ("target_subset", "target_weights")
            }
            refuse_unsupported(
                "Weighting to the study's own patients", conflicts, f"Choose them with {opt.subset}"
            )
            by_arm = spec.balance_arms or "balance_arms" in self.options
            spec = replace(spec, target_uncertainty=False, balance_arms=by_arm)
        return replace(spec, variance=spec.variance or self.default_variance)

    def check(self, problem: Problem) -> None:
        if len(problem.trial.outcomes) > 1:
            raise InputError(
                f"{opt.method(self.name)} does not support several outcomes. Analyse each alone."
            )
        if len(problem.trial.arms) > 1 and not problem.estimand.reference_arms:
            raise InputError(
                f"With {opt.unanchored}, {opt.method(self.name)} weights one arm, and this trial "
                f"has {len(problem.trial.arms)}. Choose it with {opt.subset}."
            )
        if problem.target.trial_rows is None:
            return
        if not self.samples_target(problem.spec):
            raise InputError(
                f"{opt.method(self.name)} weights the trial to another population. Give "
                f"{opt.target_summary}, {opt.target} or {opt.target_arm}; or for all the study's "
                f"patients, use {opt.method('ipw')} or aipw."
            )
        if lacking := len(problem.trial.table) - len(problem.trial.fitted):
            outcomes = (deparse(Name(x)) for x in problem.trial.formula.response_columns)
            raise InputError(
                f"Weighting to the study's own patients needs every outcome, and {lacking} are "
                f"missing. Use {opt.method('mim')}; or leave those patients out of the target too, "
                f"with {opt.subset(' & '.join(f'!is.na({x})' for x in outcomes))}."
            )

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        trial, level, weighting = problem.trial, problem.spec.conf_level, self.weighting(problem)
        full = self.analyse(problem, weighting)
        covariance = trial.covariance(full.influence)
        if not (np.diag(covariance) > 0).all():
            raise EstimationError(
                f"The outcome does not vary in the weighted trial. Use {opt.method('mim')}."
            )
        effects = wald_effects(
            problem.estimand.labels, full.effects, covariance, trial.cluster_df, level
        )
        analytic = WeightedEstimation(
            problem=problem,
            effects=effects,
            arms=ArmFit.of(
                full.values, full.summaries, trial.covariance(full.value_influence), effects
            ),
            estimator=self,
            weighting=weighting,
            published=full.published_covariance,
            notices=tuple(weighting.notices),
        )
        return self._bootstrap(analytic, full) if problem.spec.variance == "bootstrap" else analytic

    def _bootstrap(self, analytic: WeightedEstimation, full: ObservedArms) -> Estimation:
        """The weights are found again in each resample."""
        problem, found, succeeded = analytic.problem, [], []
        is_long = problem.spec.resamples * full.value_influence.size > _LONG_JOB
        with progress_bar("Bootstrapping", problem.spec.resamples, show=is_long) as advance:
            for counts in bootstrap.resample_weights(problem, None):
                for own, reanalyse in zip(counts, self.resampled(problem, counts), strict=True):
                    succeeded.append(False)
                    with suppress(EstimationError), np.errstate(all="ignore"):
                        found.append(reanalyse(analytic.weighting.balancing.weights(own)))
                        succeeded[-1] = True
                advance(len(counts))
        notices = bootstrap.resample_notices(np.array(succeeded))
        values, summaries, draws = map(np.concatenate, zip(*found, strict=True))
        effects = summarize_draws(problem.estimand, draws, problem.spec.conf_level, "weibull")
        return replace(
            analytic,
            effects=with_plug_in(effects, full.effects),
            arms=ArmDraws(values, summaries, draws, full.summaries, full.values),
            diagnostics=bootstrap.resample_diagnostics(np.array(succeeded)),
            notices=analytic.notices + notices,
        )

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, SynthesisDesign | None]:
        # R would answer where no weights exist.
        self.estimate(problem.with_settings(variance="robust"))
        return problem, None

    def weights_words(self, settings: Settings, terms: str) -> str:
        where = "in each arm" if settings.balance_arms else "in the whole trial"
        return (
            f"Patients were weighted by the method of moments, so that {where} the means of "
            f"{terms} matched the target's."
        )

    def in_brief(self, settings: Settings, words: EndpointWords) -> list[str]:
        return self.describe(settings, words)

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        sentences = [self.weights_words(settings, words.balance)]
        if self.draw_count_option(settings.variance):
            sentences.append(
                "The estimate is the mean, and the interval is from the percentiles, of "
                f"{settings.resamples} resamples of the trial, with the weights found again in "
                "each."
            )
        return sentences


class Maic(WeightingEstimator):
    """Matching-adjusted indirect comparison: the observed arms, weighted to the target's means."""

    name: ClassVar[str] = "maic"
    r_function = "maic"
    title = "matching-adjusted weighting (MAIC)"
    credit = "Signorovitch and others"
    assumptions = "the terms that were matched account for"
    has_outcome_model = False
    default_variance = "fitted-weights"

    def with_defaults(self, spec: Specification) -> Specification:
        models = spec.arm_models if spec.is_set("arm_models") else "shared"
        return replace(super().with_defaults(spec), arm_models=models)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        spec, measures = problem.spec, problem.estimand.measures
        if problem.trial.formula.offsets and not all(
            x.outcome.family.link == "log" and x.scale.is_ratio for x in measures
        ):
            raise InputError(
                f"With an offset, {opt.method(self.name)} supports only a ratio of rates. Use "
                f"{opt.method('mim')}."
            )
        if spec.knots or spec.arm_models != "shared" or spec.link[0] in ("probit", "cloglog"):
            raise InputError(
                f"{opt.method(self.name)} fits no outcome model. Remove {opt.knots}, {opt.link} "
                f"and {opt.arm_models}."
            )

    def analyse(self, problem: Problem, weighting: Weighting) -> ObservedArms:
        found = problem.trial.endpoint.observe(problem.estimand, problem.spec, weighting.weights)
        if problem.spec.variance != "fitted-weights":
            return found
        net = partial(weighting.net_of_fitting, leverage_adjusted=not problem.trial.clusters)
        return replace(
            found, influence=net(found.influence), value_influence=net(found.value_influence)
        )

    def resampled(self, problem: Problem, counts: Array) -> Iterable[Reanalysis]:
        def reanalyse(weights: Array) -> tuple[Array, Array, Array]:
            found = problem.trial.endpoint.observe(problem.estimand, problem.spec, weights)
            return found.values, found.summaries, found.effects[None]

        return [reanalyse] * len(counts)

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        sentences = super().describe(settings, words)
        if words.weighted_comparison:
            sentences.insert(1, words.weighted_comparison)
        if settings.variance != "bootstrap":
            sandwich = "sandwich" if settings.cluster else words.weighted_sandwich
            weights = "allowing for the fitting of the weights"
            if settings.variance == "robust":
                weights = "with the weights taken as fixed"
            sentences.append(f"The variance is the {sandwich}, {weights}.")
        return sentences


class DoublyRobust(WeightingEstimator):
    """G-computation, plus each arm's weighted mean residual. Either the outcome model or the
    weights may be wrong."""

    name, r_function = "dr", "doubly_robust"
    title = "doubly robust G-computation"
    credit = "an outcome model augmented with MAIC's weights"
    assumptions = "the outcome model or the weights are right, and that they account for"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        check_sandwich_applies(problem.first_stage)
        if problem.trial.formula.offsets:
            raise InputError(
                f"{opt.method(self.name)} does not support an offset. Use {opt.method('mim')}."
            )

    def analyse(self, problem: Problem, weighting: Weighting) -> ObservedArms:
        trial, weights = problem.trial, weighting.weights
        in_target, in_trial = linearize(problem), linearize(_in_weighted_arms(problem, weights))
        own_arm = partial(_own_arm, arms=len(trial.arms))
        observed, of_observed = trial.endpoint.weighted_values(trial, weights)
        residuals = observed.ravel() - own_arm(in_trial.values)[0]
        influence = of_observed - own_arm(in_trial.target_influence())
        clusters = trial.clusters.codes if trial.clusters else None
        shares, scales = weights / (trial.members @ weights)[trial.fitted_arm], np.ones(1)
        if (totals := weighting.balancing.totals()) is None:
            influence = weighting.net_of_fitting(influence)
        else:  # the residuals are summed with the weights as they are, and not normalized
            scales = np.repeat(totals, trial.endpoint.width)
            is_target = weighting.balancing.in_target
            influence += (
                np.repeat(shares * trial.members, trial.endpoint.width, axis=0).T * residuals
            )
            influence = weighting.net_of_fitting(influence) - np.outer(
                is_target / is_target.sum(), residuals
            )
        influence *= scales
        if clusters is None:  # the HC3 correction
            influence /= np.maximum(1 - shares, 1e-8)[:, None]
        if (own_rows := problem.target.trial_rows) is not None:
            influence[own_rows] += in_target.target_influence()
        through_fit = in_target.fit_influence(clusters)
        through_fit -= scales * own_arm(in_trial.fit_influence(clusters))
        values = in_target.values + (scales * residuals).reshape(observed.shape)
        return ObservedArms.of(problem.estimand, values, influence + through_fit[trial.fitted])

    def resampled(self, problem: Problem, counts: Array) -> Iterable[Reanalysis]:
        parameters, estimand = bootstrap.refitter(problem)(counts)[0], problem.estimand
        own_rows, balancing = problem.target.trial_rows, self.weighting(problem).balancing
        in_fixed_target = bootstrap.standardized(problem, parameters) if own_rows is None else None

        def in_target(at: int) -> Array:
            if in_fixed_target is not None:
                return in_fixed_target[at]
            resampled = replace(problem.target, weights=counts[at, own_rows])
            return bootstrap.standardized(replace(problem, target=resampled), parameters[[at]])[0]

        def reanalyse(at: int, weights: Array) -> tuple[Array, Array, Array]:
            observed = problem.trial.endpoint.weighted_values(problem.trial, weights)[0]
            fitted = _fitted_values(problem, parameters[at], weights).reshape(observed.shape)
            totals = balancing.totals(counts[at])
            values = in_target(at) + (observed - fitted) * (
                1 if totals is None else totals[:, None]
            )
            return values, estimand.summarize(values), estimand.effects(values)

        return [partial(reanalyse, at) for at in range(len(counts))]

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        sentences = super().describe(settings, words)
        sentences.insert(
            1,
            "Each arm's weighted mean residual was added to the model's maximum-likelihood "
            "prediction for the target.",
        )
        if not self.draw_count_option(settings.variance):
            sentences.append(
                "The variance is the sandwich, allowing for the fitting of the model and of the "
                "weights."
            )
        return sentences


def _in_weighted_arms(problem: Problem, weights: Array) -> Problem:
    """With the trial's own patients as the target, and each arm as a subgroup."""
    trial = problem.trial
    target = replace(
        problem.target,
        table=trial.table.take(trial.fitted),
        columns=take_rows({name: trial.columns[name] for name in trial.covariates}, trial.fitted),
        weights=weights,
        groups=tuple(map(Group, trial.arms, map(np.flatnonzero, trial.members))),
        people_per_row=1.0,
    )
    return replace(problem, target=target)


def _own_arm(values: Array, arms: int) -> Array:
    """Of every arm's patients under every arm, keep each arm's under its own."""
    own = np.arange(arms)
    return values.reshape(len(values), arms, arms, -1)[:, own, own].reshape(len(values), -1)


def _fitted_values(problem: Problem, parameters: Array, weights: Array) -> Array:
    """Each arm's weighted mean of its own patients' predictions."""
    trial, first_stage, values = problem.trial, problem.first_stage, []
    blocks = first_stage.by_regression(parameters)
    for arm, own_weights in enumerate(weights * trial.members):
        predictions = []
        for at in first_stage.in_arm(arm):
            regression = first_stage.regressions[at]
            coefficients, aux = regression.split(blocks[at])
            eta = regression.design[trial.arm[regression.rows] == arm] @ coefficients
            predictions.append((regression.family.in_arm(arm), regression.family.mean(eta), aux))
        shares = own_weights[trial.members[arm]] / own_weights.sum()
        values.append(trial.endpoint.arm_values(predictions) @ shares)
    return np.concatenate(values)
