"""Negative controls: deliberately wrong implementations, which the cross-check must catch.

Each replaces one function of the Python engine for the length of a `with` block.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from pymim import engine, problem
from pymim.bridge.r_engine import Answer
from pymim.crosscheck.compare import Comparison, default_problem, judge
from pymim.data.index import follow_up
from pymim.estimators import bayes, mim
from pymim.models.regression import Regression
from pymim.models.sampling import hmc, laplace_mh
from pymim.populations.target import read_target
from pymim.stages import drawing, indirect, pooling, weighting
from pymim.stages.contrasts import Contrasts
from pymim.stages.prediction import Predictor
from pymim.support.arrays import Array
from pymim.support.randomness import Stream


@dataclass(frozen=True)
class Fault:
    description: str
    caught_by: str  # the check that must fail
    owner: Any
    attribute: str
    wrong: Callable[..., Any]  # takes the right function, then its arguments

    def active(self) -> AbstractContextManager[Any]:
        right = getattr(self.owner, self.attribute)

        def wrong(*arguments: Any, **keywords: Any) -> Any:
            return self.wrong(right, *arguments, **keywords)

        return mock.patch.object(self.owner, self.attribute, wrong)


def _rubins_rule(right: Any, between: Array, within: Array, count: int) -> Array:
    return (1 + 1 / count) * between + within


def _conditional_coefficient(right: Any, predictor: Predictor, plan: Any) -> Any:
    first_stage = predictor.first_stage
    kept = np.isin(first_stage.parameter_names, ["(Intercept)", first_stage.spec.treatment])
    return right(replace(predictor, draws=predictor.draws * kept), plan)


def _trial_as_target(right: Any, given: problem.Problem, posterior: Any) -> Any:
    return right(replace(given, target=read_target(None, given.trial, given.spec)), posterior)


def _swapped_arms(right: Any, contrasts: Contrasts, means: Array, *rest: str) -> Array:
    return right(contrasts, means[:, :, ::-1], *rest)


def _wider_priors(right: Any, *arguments: Any) -> Any:
    priors, aux = right(*arguments)
    return tuple(replace(prior, scale=1.1 * prior.scale) for prior in priors), aux


def _no_outcomes(right: Any, predictor: Predictor, plan: Any) -> Any:
    syntheses = right(predictor, plan)
    return replace(syntheses, means=syntheses.expected_means)


def _one_stream(right: Any, seed: int, stream: Stream, group: int, arm: int, block: int) -> Any:
    return right(seed, stream, group, 0, block)


def _accepts_all(right: Any, log_weights: Array, slack: Array) -> Array:
    return np.arange(len(log_weights))


def _accepts_any_path(right: Any, gain: Array, slack: Array) -> Array:
    return np.isfinite(gain)


def _no_priors(right: Any, regression: Regression) -> Any:
    flat = tuple(replace(prior, scale=1e9) for prior in regression.priors)
    return right(replace(regression, priors=flat))


def _narrowed(factor: float, right: Any, first_stage: problem.FirstStage) -> Any:
    posterior = right(first_stage)
    centre = posterior.chains.mean(axis=(0, 1))
    return replace(posterior, chains=centre + factor * (posterior.chains - centre))


FAULTS = {
    "plus-rule": Fault(
        "Rubin's rule, which adds v-bar", "pooling: rules", pooling, "pooled_variance", _rubins_rule
    ),
    "conditional": Fault(
        "The conditional coefficient of treatment",
        "estimate",
        mim,
        "draw_syntheses",
        _conditional_coefficient,
    ),
    "wrong-target": Fault(
        "The trial in place of the target",
        "marginalization of the same draws",
        bayes,
        "predictor_for",
        _trial_as_target,
    ),
    "swapped-arms": Fault(
        "Arms swapped", "second-stage estimates", Contrasts, "effects", _swapped_arms
    ),
    "prior-scale": Fault(
        "Prior scales 10% too wide", "prior scales", problem, "scaled_priors", _wider_priors
    ),
    "no-outcomes": Fault(
        "No outcomes are drawn: arm means are their expectations",
        "synthesis noise: variance",
        mim,
        "draw_syntheses",
        _no_outcomes,
    ),
    "one-stream": Fault(
        "Both arms use one random stream",
        "synthesis noise: correlation of arms",
        drawing,
        "generator",
        _one_stream,
    ),
    "accept-all": Fault(
        "Metropolis accepts every proposal",
        "accept-reject walk",
        laplace_mh,
        "accept_reject_walk",
        _accepts_all,
    ),
    "accept-all-paths": Fault(
        "The Hamiltonian sampler accepts every path",
        "Hamiltonian paths",
        hmc,
        "_accepts",
        _accepts_any_path,
    ),
    "no-priors": Fault(
        "The sampler's density leaves out the priors",
        "log posterior",
        laplace_mh,
        "log_posterior",
        _no_priors,
    ),
    **{
        f"narrow-{percent}": Fault(
            f"Posterior SDs {percent}% too small",
            "draws as sampled",
            bayes,
            "sample_posterior",
            partial(_narrowed, 1 - percent / 100),
        )
        for percent in (5, 10, 15)
    },
}


def _conditional_ratio(right: Any, predictor: Predictor, plan: Any) -> Any:
    (regression,) = predictor.first_stage.regressions
    kept = np.ones(predictor.draws.shape[1], bool)
    kept[1 : len(regression.basis)] = regression.encoding.reads(
        predictor.first_stage.spec.treatment
    )[1:]
    return right(replace(predictor, draws=predictor.draws * kept), plan)


def _known_baseline(right: Any, first_stage: problem.FirstStage) -> Any:
    posterior, columns = right(first_stage), len(first_stage.regressions[0].basis)
    chains = posterior.chains.copy()
    chains[..., columns:] = chains[..., columns:].mean(axis=(0, 1))
    return replace(posterior, chains=chains)


def _reversed_flag(right: Any, *arguments: Any) -> Array:
    return 1 - right(*arguments)


SURVIVAL_FAULTS = {
    "conditional-ratio": Fault(
        "The conditional hazard ratio",
        "synthesis noise: mean",
        mim,
        "draw_syntheses",
        _conditional_ratio,
    ),
    "known-baseline": Fault(
        "A baseline held at its estimate",
        "draws as sampled",
        bayes,
        "sample_posterior",
        _known_baseline,
    ),
    "reversed-flag": Fault(
        "The event flag reversed", "times and events", follow_up, "_events", _reversed_flag
    ),
}


def _square_left_out(right: Any, gaps: Array, counts: Array | None = None) -> Array:
    return right(np.delete(gaps, 1, axis=1), counts)


def _exact_publication(
    right: Any, effect: Any, published: float, added: float, level: float
) -> Any:
    return right(effect, published, 0.0, level)


WEIGHTING_FAULTS = {
    "unmatched-square": Fault(
        "The weights leave out a term", "weights", weighting, "tilting_weights", _square_left_out
    ),
    "exact-publication": Fault(
        "The published effect is taken as exact",
        "indirect comparison",
        indirect,
        "_less_published",
        _exact_publication,
    ),
}


def compare_with_fault(fault: Fault, answer: Answer, reference: str) -> Comparison:
    """The default comparison, against R's answer for it, with the fault in Python's side."""
    with fault.active():
        return judge(engine.run(default_problem()), answer, reference)
