"""Negative controls: deliberately wrong implementations, which the comparison with R must catch.

Each replaces one public function or method for the length of a `with` block. Only the dossier and
the tests import this module.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from pymim.api import engine
from pymim.api.compare import Comparison, default_problem, judge
from pymim.bridge.engine import Answer
from pymim.endpoints.averaged import AveragedEndpoint
from pymim.endpoints.survival import reading
from pymim.estimands.estimand import Estimand
from pymim.estimators import weights
from pymim.models.first_stage import FirstStage
from pymim.models.fitted import RegressionModel
from pymim.models.priors import Prior
from pymim.models.regression import Regression
from pymim.models.sampling import hmc, laplace_mh
from pymim.populations.target import Target, read_target
from pymim.published.comparison import Anchored
from pymim.stages import fit, pool, synthesize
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


def _with_zeros(is_kept: Callable[[Regression], Array], right: Any, *arguments: Any) -> Any:
    model, notices = right(*arguments)
    return replace(model, draws=model.draws * is_kept(model.first_stage.regressions[0])), notices


def _intercept_and_treatment(regression: Regression) -> Array:
    return np.isin(regression.parameter_names, ["(Intercept)", "trt"])


def _all_but_covariates(regression: Regression) -> Array:
    is_kept = np.ones(len(regression.parameter_names), bool)
    is_kept[1 : len(regression.basis)] = regression.encoding.reads("trt")[1:]
    return is_kept


def _trial_as_target(
    right: Any, model: RegressionModel, target: Target, rows: Array, *rest: Any
) -> Any:
    own = read_target(None, model.first_stage.trial, model.first_stage.spec)
    return right(model, own, rows % len(own), *rest)


def _swapped_arms(right: Any, estimand: Estimand, values: Array, *rest: str) -> Array:
    return right(estimand, values[:, :, ::-1], *rest)


def _wider_prior(right: Any, *arguments: Any) -> Prior:
    prior = right(*arguments)
    return replace(prior, scale=1.1 * prior.scale)


def _no_outcomes(right: Any, *arguments: Any) -> Any:
    _, covariances, expected = right(*arguments)
    return expected, covariances, expected


def _one_stream(right: Any, seed: int, stream: Stream, group: int, arm: int, block: int) -> Any:
    return right(seed, stream, group, 0, block)


def _accepts_all(right: Any, log_weights: Array, slack: Array) -> Array:
    return np.arange(len(log_weights))


def _accepts_any_path(right: Any, gain: Array, slack: Array) -> Array:
    return np.isfinite(gain)


def _no_priors(right: Any, regression: Regression) -> Any:
    flat = tuple(replace(prior, scale=1e9) for prior in regression.priors)
    return right(replace(regression, priors=flat))


def _narrowed(factor: float, right: Any, first_stage: FirstStage) -> Any:
    posterior = right(first_stage)
    centre = posterior.chains.mean(axis=(0, 1))
    return replace(posterior, chains=centre + factor * (posterior.chains - centre))


def _known_baseline(right: Any, first_stage: FirstStage) -> Any:
    posterior, columns = right(first_stage), len(first_stage.regressions[0].basis)
    chains = posterior.chains.copy()
    chains[..., columns:] = chains[..., columns:].mean(axis=(0, 1))
    return replace(posterior, chains=chains)


def _reversed_flag(right: Any, *arguments: Any) -> Array:
    return 1 - right(*arguments)


def _square_left_out(right: Any, deviations: Array, counts: Array | None = None) -> Array:
    return right(np.delete(deviations, 1, axis=1), counts)


def _exact_publication(right: Any, comparison: Anchored, *rest: Any) -> Any:
    return right(replace(comparison, comparator=replace(comparison.comparator, std_error=0)), *rest)


FAULTS = {
    "plus-rule": Fault(
        "Rubin's rule, which adds v-bar", "pooling: rules", pool, "pooled_variance", _rubins_rule
    ),
    "conditional": Fault(
        "The conditional coefficient of treatment",
        "estimate",
        fit.OutcomeModel,
        "for_target",
        partial(_with_zeros, _intercept_and_treatment),
    ),
    "wrong-target": Fault(
        "The trial in place of the target",
        "marginalization of the same draws",
        RegressionModel,
        "predict",
        _trial_as_target,
    ),
    "swapped-arms": Fault(
        "Arms swapped", "second-stage estimates", Estimand, "effects", _swapped_arms
    ),
    "prior-scale": Fault(
        "Prior scales 10% too wide", "prior scales", Prior, "scaled", _wider_prior
    ),
    "no-outcomes": Fault(
        "No outcomes are drawn: arm means are their expectations",
        "synthesis noise: variance",
        AveragedEndpoint,
        "sample_moments",
        _no_outcomes,
    ),
    "one-stream": Fault(
        "Both arms use one random stream",
        "synthesis noise: correlation of arms",
        synthesize,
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
        "accepts",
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
            fit,
            "sample_posterior",
            partial(_narrowed, 1 - percent / 100),
        )
        for percent in (5, 10, 15)
    },
}
SURVIVAL_FAULTS = {
    "conditional-ratio": Fault(
        "The conditional hazard ratio",
        "synthesis noise: mean",
        fit.OutcomeModel,
        "for_target",
        partial(_with_zeros, _all_but_covariates),
    ),
    "known-baseline": Fault(
        "A baseline held at its estimate",
        "draws as sampled",
        fit,
        "sample_posterior",
        _known_baseline,
    ),
    "reversed-flag": Fault(
        "The event flag reversed", "times and events", reading, "read_events", _reversed_flag
    ),
}
WEIGHTING_FAULTS = {
    "unmatched-square": Fault(
        "The weights leave out a term", "weights", weights, "tilting_weights", _square_left_out
    ),
    "exact-publication": Fault(
        "The published effect is taken as exact",
        "indirect comparison",
        Anchored,
        "effects",
        _exact_publication,
    ),
}


def compare_with_fault(fault: Fault, answer: Answer, reference: str) -> Comparison:
    """The default comparison, against R's answer for it, with the fault in Python's side."""
    with fault.active():
        return judge(engine.run(default_problem()), answer, reference)
