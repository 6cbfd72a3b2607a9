"""Multiple imputation marginalization: the paper's four stages."""

from typing import Any

from pymim.estimators.bayes import Bayes, BayesianEstimator
from pymim.estimators.estimator import Estimation
from pymim.models.sampling.posterior import Posterior
from pymim.outcomes.measures import MEASURES
from pymim.problem import Problem
from pymim.stages.analysis import Analyses
from pymim.stages.contrasts import contrasts_of
from pymim.stages.effects import with_cluster_df
from pymim.stages.planning import Plan, plan_synthesis
from pymim.stages.pooling import pool_analyses
from pymim.stages.prediction import Predictor
from pymim.stages.synthesis import Syntheses, draw_syntheses
from pymim.support.threads import one_blas_thread

_RULES = "the combining rules for synthetic data, (1 + 1/M) b − v̄"
_POOLING = {
    "rules": f"{_RULES}, with a t interval",
    "normal": f"{_RULES}, with a normal interval",
    "satterthwaite": f"{_RULES}, with a t interval on Satterthwaite's degrees of freedom",
    "simulation": "posterior simulation",
}


def synthesize_and_analyse(predictor: Predictor) -> tuple[Syntheses, Analyses]:
    contrasts = contrasts_of(predictor.first_stage.trial, predictor.target)
    syntheses = draw_syntheses(predictor, plan_synthesis(predictor, contrasts))
    return syntheses, syntheses.analysed(contrasts)


class Mim(BayesianEstimator):
    name = r_function = "mim"
    title = "multiple imputation marginalization"
    options = (*Bayes.options, "synthesis", "synthesis_size", "pooling")
    has_syntheses = True

    def estimate(self, problem: Problem, posterior: Posterior | None) -> Estimation:
        spec = problem.spec
        posterior, predictor, notices = self.first_stage(problem, posterior)
        syntheses, analyses = synthesize_and_analyse(predictor)
        pooled = pool_analyses(analyses, spec.pooling, spec.conf_level, spec.seed)
        return Estimation(
            with_cluster_df(pooled, problem.trial.cluster_df, spec.conf_level),
            syntheses.expected_means,
            syntheses.means,
            posterior,
            syntheses.plan,
            analyses,
            syntheses,
            predictor,
            effect_draws=syntheses.plan.expected.effects if syntheses.plan.expected else None,
            notices=notices,
        )

    def plan(self, problem: Problem) -> Plan:
        """The synthesis design that `estimate` would use."""
        with one_blas_thread():
            _, predictor, _ = self.first_stage(problem, None)
            return plan_synthesis(predictor, contrasts_of(problem.trial, problem.target))

    def resolve_for_r(self, problem: Problem) -> tuple[Problem, Plan | None]:
        """`auto` synthesis is pymim's own addition."""
        plan = self.plan(problem)
        return problem.with_settings(synthesis=plan.design, synthesis_size=plan.size), plan

    def describe(self, settings: dict[str, Any]) -> list[str]:
        rows = "every target row"
        if settings["synthesis"] != "fixed":
            rows = f"{settings['synthesis_size']} rows drawn from the target with replacement"
        is_fit = any(MEASURES[name].is_fit for name in settings["scale"].split(","))
        cox = ", for the hazard ratio by Cox's model with a robust variance" if is_fit else ""
        return [
            *super().describe(settings),
            f"For each draw, outcomes were synthesized under each treatment for {rows}, and "
            f"regressed on treatment{cox}. The analyses were pooled by "
            f"{_POOLING[settings['pooling']]}.",
        ]
