"""The estimators that start from posterior draws: MIM and Bayesian G-computation."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from pymim.errors import InputError, Notice
from pymim.estimands.arms import ArmDraws
from pymim.estimands.effects import Effects, summarize_draws
from pymim.estimators.base import EndpointWords, Estimation, Estimator, check_rows_can_be_reweighted
from pymim.estimators.linearization import Linearization, linearize, linearize_draws
from pymim.models.fitted import RegressionModel
from pymim.models.sampling.density import points_at
from pymim.models.sampling.posterior import Posterior, check_samplable
from pymim.options import Settings
from pymim.populations.measurement_error import check_target_errors
from pymim.problem import Problem
from pymim.reading.expressions.syntax import calls
from pymim.specification import PRIOR_OPTIONS
from pymim.stages.analyze import Analyses, analyze
from pymim.stages.fit import fit
from pymim.stages.impute import outcome_model_draws
from pymim.stages.internals.design import SynthesisDesign
from pymim.stages.internals.tiles import Predictor
from pymim.stages.pool import pool
from pymim.stages.synthesize import Syntheses, synthesize
from pymim.support.arrays import Array
from pymim.support.threads import one_blas_thread

# The samplers themselves are named among a report's diagnostics.
_SOURCES = {"given": "supplied by the analyst", None: "taken with the authors' R function"}
_SCALINGS = {
    "qr": "The coefficients' default priors were set on the centred, orthonormalized design (QR "
    "scaling), so they did not depend on any covariate's origin or unit.",
    "rstanarm": "Each coefficient's default prior was scaled by the standard deviation of its "
    "column, as in rstanarm.",
}
_RULES = "the combining rules for synthetic data, (1 + 1/M) b − v̄"
_POOLING = {
    "rules": f"{_RULES}, with a t interval",
    "normal": f"{_RULES}, with a normal interval",
    "satterthwaite": f"{_RULES}, with a t interval on Satterthwaite's degrees of freedom",
    "simulation": "posterior simulation",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class BayesianEstimation(Estimation):
    posterior: Posterior
    model: RegressionModel  # the posterior, ready to predict for the target

    @classmethod
    def of(cls, posterior: Posterior, notices: Iterable[Notice], **parts: Any) -> Self:
        """With the diagnostics, choices and warnings of the sampler and of any synthesis design."""
        diagnostics, resolved = posterior.diagnostics(), {"sampler": posterior.sampler}
        gathered = list(posterior.notices)
        if design := parts.get("design"):
            diagnostics |= design.diagnostics
            resolved |= design.settings
            gathered += design.notices
        parts |= {"diagnostics": diagnostics, "resolved": resolved}
        return cls(posterior=posterior, notices=(*gathered, *notices), **parts)

    def population_effects(self, linear: Linearization | None) -> Effects | None:
        if linear is None or self.imputations:
            first_stage = self.problem.first_stage
            centres = first_stage.by_regression(self.posterior.draws.mean(axis=0, keepdims=True))
            pairs = zip(first_stage.regressions, centres, strict=True)
            linear = linearize(self.problem, [points_at(r, x)[0, : r.width] for r, x in pairs])
        return super().population_effects(linear)


@dataclass(frozen=True, eq=False, kw_only=True)
class MimEstimation(BayesianEstimation):
    design: SynthesisDesign
    analyses: Analyses
    syntheses: Syntheses | None = None  # R's, and those of averaged models, cannot be replayed


def _with_shifted_draws(estimation: Estimation, shifts: Array) -> BayesianEstimation:
    """With the model and the arms of other shifts. Its effects are still the old ones."""
    assert isinstance(estimation, BayesianEstimation)
    assert estimation.imputations
    problem, steps = estimation.problem, estimation.diagnostics["thinning"]
    draws = outcome_model_draws(estimation.imputations, shifts, steps)[0]
    model = replace(estimation.model, draws=draws)
    values: Iterable[Array] = problem.trial.endpoint.standardize(Predictor(model, problem))
    regression, *others = problem.first_stage.regressions
    if regression.family.is_quadratic and not (others or problem.spec.target_uncertainty):
        # A linear model needs only the target's mean row, which is much faster.
        values = [linearize_draws(problem, [regression.split(points_at(regression, draws))[0]])[0]]
    return replace(estimation, model=model, arms=ArmDraws.of(problem.estimand, values))


class Bayes(Estimator):
    """Averages each posterior draw's predictions over the target, with no outcome simulated."""

    name, r_function = "bayes", "bayes_gcomp"
    title = "Bayesian G-computation"
    options: ClassVar[tuple[str, ...]] = (
        "variance", "cluster", "sampler", "syntheses", "target_mcse", "prior_scaling",
        *PRIOR_OPTIONS,
    )  # fmt: skip
    draws_option = "syntheses"
    has_posterior = imputes_outcomes = True

    def check(self, problem: Problem) -> None:
        check_samplable(problem.first_stage)
        check_rows_can_be_reweighted(problem)
        is_summary = "target_summary" in problem.tables
        check_target_errors(problem.trial, problem.target, problem.spec, is_summary)

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        fitted = fit(problem.first_stage, posterior)
        model, notices = fitted.for_target(problem)
        draws = problem.trial.endpoint.standardize(Predictor(model, problem))
        arms = ArmDraws.of(problem.estimand, draws)
        effects = summarize_draws(
            problem.estimand, arms.effect_draws, problem.spec.conf_level, "linear"
        )
        return BayesianEstimation.of(
            fitted.posterior, notices, problem=problem, effects=effects, arms=arms, model=model,
            imputations=fitted.imputations,
        )  # fmt: skip

    def shifted(self, estimation: Estimation, shifts: Array) -> Estimation:
        problem, found = estimation.problem, _with_shifted_draws(estimation, shifts)
        draws, level = found.arms.effect_draws, problem.spec.conf_level
        return replace(found, effects=summarize_draws(problem.estimand, draws, level, "linear"))

    def in_brief(self, settings: Settings, words: EndpointWords) -> list[str]:
        return ["Intervals are Bayesian credible intervals."]

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        priors = words.default_priors
        if settings.sampler == "given":
            priors = "the user's priors"
        elif any(getattr(settings, name) for name in PRIOR_OPTIONS):
            priors = "the priors given below"
        source = _SOURCES.get(settings.sampler, "taken by Markov chain Monte Carlo")
        if settings.imputes_outcomes:
            source += ", one from each of as many completed trials"
        sentences = [f"Under {priors}, {settings.syntheses} posterior draws were {source}."]
        if settings.sampler != "given" and not settings.prior:
            sentences.append(_SCALINGS["qr" if settings.prior_scaling == "qr" else "rstanarm"])
        if calls(settings.formula, "s"):
            sentences.append(
                "Each s() was a thin plate regression spline (Wood): a line, and curves whose "
                "coefficients were normal with a standard deviation that had an exponential prior "
                "scaled to the outcome."
            )
        if settings.variance == "robust":
            sentences.append(
                "The draws were stretched about their mean, from the model's covariance to the "
                f"{words.sandwich}'s, so that the result does not rely on the family's variance."
            )
        return sentences


class Mim(Bayes):
    """Multiple imputation marginalization: the paper's four stages, in order."""

    name = r_function = "mim"
    title = "multiple imputation marginalization"
    options = (*Bayes.options, "synthesis", "synthesis_size", "pooling")
    has_syntheses = True

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        spec = problem.spec
        fitted = fit(problem.first_stage, posterior)
        model, notices = fitted.for_target(problem)
        syntheses = synthesize(model, problem)
        analyses, arms = analyze(syntheses)
        effects = pool(analyses, spec.pooling, spec.conf_level, spec.seed)
        return MimEstimation.of(
            fitted.posterior, notices, problem=problem, effects=effects, arms=arms, model=model,
            design=syntheses.chosen_design, analyses=analyses, syntheses=syntheses,
            imputations=fitted.imputations,
        )  # fmt: skip

    def shifted(self, estimation: Estimation, shifts: Array) -> Estimation:
        """Each synthesis keeps its noise, and moves with its expected effect."""
        spec, found = estimation.problem.spec, _with_shifted_draws(estimation, shifts)
        assert isinstance(found, MimEstimation)
        moved = found.analyses.estimates + found.arms.effect_draws - estimation.arms.effect_draws
        analyses = replace(found.analyses, estimates=moved)
        effects = pool(analyses, spec.pooling, spec.conf_level, spec.seed)
        return replace(found, effects=effects, analyses=analyses)

    @one_blas_thread()
    def resolve_for_r(self, problem: Problem) -> tuple[Problem, SynthesisDesign]:
        """R has no `auto` design, so Python chooses it."""
        design = synthesize(fit(problem.first_stage).for_target(problem)[0], problem).chosen_design
        return problem.with_settings(**design.settings), design

    def in_brief(self, settings: Settings, words: EndpointWords) -> list[str]:
        return (
            ["Outcomes were synthesized once for each row of the target."]
            if settings.synthesis == "fixed"
            else []
        )

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        rows = "every target row"
        if settings.synthesis != "fixed":
            rows = f"{settings.synthesis_size} rows drawn from the target with replacement"
        return [
            *super().describe(settings, words),
            f"For each draw, outcomes were synthesized under each treatment for {rows}, and "
            f"{words.second_stage}. The analyses were pooled by {_POOLING[settings.pooling]}.",
        ]


def posterior_of(estimation: Estimation) -> Posterior:
    if not isinstance(estimation, BayesianEstimation):
        raise InputError("This result has no posterior draws. Use method 'mim' or 'bayes'.")
    return estimation.posterior


def syntheses_of(estimation: Estimation) -> Syntheses:
    if not isinstance(estimation, MimEstimation) or estimation.syntheses is None:
        raise InputError(
            "This result has no syntheses. Use method 'mim' in the Python engine, with one model."
        )
    return estimation.syntheses
