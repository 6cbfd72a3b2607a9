"""MIM and Bayesian G-computation, with a network meta-regression as the first stage."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from pymim.estimands.arms import ArmDraws
from pymim.estimands.effects import Effect, Effects, summarize_draws
from pymim.estimands.estimand import Estimand
from pymim.estimators.base import EndpointWords, Estimation
from pymim.estimators.bayesian import Bayes, BayesianEstimation, Mim, MimEstimation
from pymim.estimators.checks.network import NetworkSummary, network_checks, network_summary
from pymim.estimators.linearization import Linearization
from pymim.models.model_check import ModelCheck
from pymim.models.sampling import laplace_gibbs
from pymim.models.sampling.posterior import Posterior, from_chains
from pymim.options import Settings
from pymim.problem import Problem
from pymim.stages.analyze import Analyses, analyze
from pymim.stages.internals.tiles import Predictor
from pymim.stages.pool import pool
from pymim.stages.synthesize import synthesize
from pymim.support.arrays import Array
from pymim.support.randomness import Stream, generator

if TYPE_CHECKING:  # it is slow to import, and most analyses have no network
    from pymim.published.network.model import Network, NetworkFirstStage, NetworkPredictions

# Summarizes the effects of some pairs, from their estimand and their positions among all effects.
Summarize = Callable[[Estimand, Array], Effects]


def network_of(problem: Problem) -> "Network":
    return cast("NetworkFirstStage", problem.first_stage).network


def sample_network(problem: Problem) -> Posterior:
    network, spec = network_of(problem), problem.spec
    fit, rng = network.fit, generator(spec.seed, Stream.SAMPLER)
    run = laplace_gibbs.sample(fit.model, fit.mode, fit.covariance, spec.syntheses, rng)
    posterior = from_chains(laplace_gibbs.NAME, network.parameters_at(run.points), spec.syntheses)
    details = {"acceptance": run.acceptance, "thinning": run.thinning}
    return replace(posterior, details=details, log_density=run.log_density)


def predictions_of(problem: Problem, posterior: Posterior) -> "NetworkPredictions":
    return network_of(problem).predictions(problem.spec.target_study, posterior.draws)


def every_pair(problem: Problem) -> Problem:
    """Those with the reference come first. In the rest, a published treatment is the control."""
    arms, network = problem.trial.arms, network_of(problem)
    ranks = [(x == network.compared, at not in problem.trial.arm) for at, x in enumerate(arms)]
    pairs = (
        (second, first) if first and ranks[second] > ranks[first] else (first, second)
        for first, second in itertools.combinations(range(len(arms)), 2)
    )
    return replace(problem, pairs=tuple(pairs))


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkEstimation(BayesianEstimation):
    league: tuple[Effect, ...]  # of every pair
    league_draws: Array

    @classmethod
    def of_pairs(
        cls,
        problem: Problem,
        posterior: Posterior,
        arms: ArmDraws,
        summarize: Summarize,
        **parts: Any,
    ) -> Self:
        """The effects of all pairs have a singular covariance, so they are split by control."""
        pairs, measures = every_pair(problem).estimand.pairs, len(problem.estimand.measures)
        controls, tables = np.repeat([control for control, _ in pairs], measures), {}
        league: dict[int, Effect] = {}
        for control in np.unique(controls).tolist():
            own = Estimand(problem.trial, chosen=tuple(x for x in pairs if x[0] == control))
            positions = np.flatnonzero(controls == control)
            tables[problem.trial.arms[control]] = table = summarize(own, positions)
            league |= dict(zip(positions.tolist(), table.effects, strict=True))
        return cls.of(
            posterior, (), problem=problem, effects=tables[problem.trial.arms[0]],
            arms=replace(arms, effect_draws=arms.effect_draws[:, controls == 0]),
            indirect=tables.get(network_of(problem).compared or ""),
            league=tuple(league[at] for at in sorted(league)), league_draws=arms.effect_draws,
            **parts,
        )  # fmt: skip

    @cached_property
    def summary(self) -> NetworkSummary:
        model = cast("NetworkPredictions", self.model)
        return network_summary(model.network, model.draws, self.problem.spec.conf_level)

    def balance_checks(self, problem: Problem) -> list[ModelCheck]:
        return list(network_checks(network_of(problem), self.posterior))

    def population_effects(self, linear: Linearization | None) -> None:
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkMimEstimation(NetworkEstimation, MimEstimation):
    pass


class NetworkBayes(Bayes):
    title = "Bayesian G-computation after multilevel network meta-regression"
    credit = "Phillippo and others"
    assumptions = (
        "the outcome model is right, that each treatment's conditional effect is the same in every "
        "study, and that the model includes"
    )

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        posterior, paired = posterior or sample_network(problem), every_pair(problem)
        model = predictions_of(problem, posterior)
        arms = ArmDraws.of(
            paired.estimand, problem.trial.endpoint.standardize(Predictor(model, paired))
        )

        def summarize(own: Estimand, at: Array) -> Effects:
            return summarize_draws(own, arms.effect_draws[:, at], problem.spec.conf_level, "linear")

        return NetworkEstimation.of_pairs(problem, posterior, arms, summarize, model=model)

    def describe(self, settings: Settings, words: EndpointWords) -> list[str]:
        words = replace(words, default_priors="weakly informative normal priors")
        return super().describe(settings, words)


class NetworkMim(NetworkBayes, Mim):
    title = "multiple imputation marginalization after multilevel network meta-regression"
    credit = "Remiro-Azócar, Heath and Baio; Phillippo and others"

    def estimate(self, problem: Problem, posterior: Posterior | None = None) -> Estimation:
        spec, posterior = problem.spec, posterior or sample_network(problem)
        model = predictions_of(problem, posterior)
        syntheses = synthesize(model, every_pair(problem))
        found, arms = analyze(syntheses)

        def summarize(own: Estimand, at: Array) -> Effects:
            parts = found.estimates[:, at], found.variances[:, at], found.within[np.ix_(at, at)]
            return pool(Analyses(own.labels, *parts), spec.pooling, spec.conf_level, spec.seed)

        return NetworkMimEstimation.of_pairs(
            problem, posterior, arms, summarize, model=model, design=syntheses.chosen_design,
            analyses=found, syntheses=syntheses,
        )  # fmt: skip
