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
from pymim.api.compare import default_problem
from pymim.api.comparison import Comparison
from pymim.api.judging import judge
from pymim.bridge.engine import Answer
from pymim.bridge.recorded import recorded_answer
from pymim.endpoints.averaged import AveragedEndpoint
from pymim.endpoints.competing import endpoint as competing
from pymim.endpoints.mean import reading as mean_reading
from pymim.endpoints.ordinal import endpoint as ordinal
from pymim.endpoints.survival import extrapolation, reading
from pymim.estimands import effects
from pymim.estimands.estimand import Estimand
from pymim.estimators import weights
from pymim.estimators.propensity import PropensityModel
from pymim.evidence.dossier.validation import Context, Evidence, Validation, holds
from pymim.models.first_stage import FirstStage
from pymim.models.fitted import RegressionModel
from pymim.models.kernels import causes
from pymim.models.network import PublishedStudy
from pymim.models.priors import Prior
from pymim.models.regression import Regression
from pymim.models.sampling import hmc, laplace_mh
from pymim.populations.target import Target, read_target
from pymim.published.comparison import Anchored
from pymim.published.network.arms import arm_averages
from pymim.published.network.model import Network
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


FAULTS: dict[str, Fault] = {}
SURVIVAL_FAULTS: dict[str, Fault] = {}
WEIGHTING_FAULTS: dict[str, Fault] = {}
CATEGORY_FAULTS: dict[str, Fault] = {}
CAUSE_FAULTS: dict[str, Fault] = {}
PROPENSITY_FAULTS: dict[str, Fault] = {}
NETWORK_FAULTS: dict[str, Fault] = {}
CURVE_FAULTS: dict[str, Fault] = {}


def _fault(group: dict[str, Fault], name: str, owner: Any, attribute: str, caught_by: str) -> Any:
    def register(wrong: Callable[..., Any]) -> Callable[..., Any]:
        group[name] = Fault((wrong.__doc__ or name).rstrip("."), caught_by, owner, attribute, wrong)
        return wrong

    return register


@_fault(FAULTS, "plus-rule", pool, "pooled_variance", "pooling: rules")
def _rubins_rule(right: Any, between: Array, within: Array, count: int) -> Array:
    """Rubin's rule, which adds v-bar."""
    return (1 + 1 / count) * between + within


@_fault(FAULTS, "conditional", fit.OutcomeModel, "for_target", "estimate")
def _conditional(right: Any, *arguments: Any) -> Any:
    """The conditional coefficient of treatment."""
    model, notices = right(*arguments)
    is_kept = np.isin(model.first_stage.parameter_names, ["(Intercept)", "trt"])
    return replace(model, draws=model.draws * is_kept), notices


@_fault(FAULTS, "wrong-target", RegressionModel, "predict", "marginalization of the same draws")
def _trial_as_target(
    right: Any, model: RegressionModel, target: Target, rows: Array, *rest: Any
) -> Any:
    """The trial in place of the target."""
    own = read_target(None, model.first_stage.trial, model.first_stage.spec)
    return right(model, own, rows % len(own), *rest)


@_fault(FAULTS, "swapped-arms", Estimand, "effects", "second-stage estimates")
def _swapped_arms(right: Any, estimand: Estimand, values: Array, *rest: str) -> Array:
    """Arms swapped."""
    return right(estimand, values[:, :, ::-1], *rest)


@_fault(FAULTS, "prior-scale", Prior, "scaled", "prior scales")
def _wider_prior(right: Any, *arguments: Any) -> Prior:
    """Prior scales 10% too wide."""
    prior = right(*arguments)
    return replace(prior, scale=1.1 * prior.scale)


@_fault(FAULTS, "no-outcomes", AveragedEndpoint, "sample_moments", "synthesis noise: variance")
def _no_outcomes(right: Any, *arguments: Any) -> Any:
    """No outcomes are drawn: arm means are their expectations."""
    _, covariances, expected = right(*arguments)
    return expected, covariances, expected


@_fault(FAULTS, "one-stream", synthesize, "generator", "synthesis noise: correlation of arms")
def _one_stream(right: Any, seed: int, stream: Stream, group: int, arm: int, block: int) -> Any:
    """Both arms use one random stream."""
    return right(seed, stream, group, 0, block)


@_fault(FAULTS, "accept-all", laplace_mh, "accept_reject_walk", "accept-reject walk")
def _accepts_all(right: Any, log_weights: Array, slack: Array) -> Array:
    """Metropolis accepts every proposal."""
    return np.arange(len(log_weights))


@_fault(FAULTS, "accept-all-paths", hmc, "accepts", "Hamiltonian paths")
def _accepts_any_path(right: Any, gain: Array, slack: Array) -> Array:
    """The Hamiltonian sampler accepts every path."""
    return np.isfinite(gain)


@_fault(FAULTS, "no-priors", laplace_mh, "log_posterior", "log posterior")
def _no_priors(right: Any, regression: Regression) -> Any:
    """The sampler's density leaves out the priors."""
    flat = tuple(replace(prior, scale=1e9) for prior in regression.priors)
    return right(replace(regression, priors=flat))


@_fault(FAULTS, "other-event", mean_reading, "event_level", "trial: family and event")
def _other_event(right: Any, *arguments: Any) -> str:
    """The other level is taken for the event."""
    return "0"


@_fault(FAULTS, "one-sided", effects, "two_sided_p", "p-values")
def _one_sided(right: Any, *arguments: Any) -> float:
    """p-values are one-sided."""
    return right(*arguments) / 2


def _narrowed(factor: float, right: Any, first_stage: FirstStage) -> Any:
    posterior = right(first_stage)
    centre = posterior.chains.mean(axis=(0, 1))
    return replace(posterior, chains=centre + factor * (posterior.chains - centre))


for _percent in (5, 10, 15):
    _words, _wrong = f"Posterior SDs {_percent}% too small", partial(_narrowed, 1 - _percent / 100)
    FAULTS[f"narrow-{_percent}"] = Fault(
        _words, "draws as sampled", fit, "sample_posterior", _wrong
    )


@_fault(
    SURVIVAL_FAULTS, "conditional-ratio", fit.OutcomeModel, "for_target", "synthesis noise: mean"
)
def _conditional_ratio(right: Any, *arguments: Any) -> Any:
    """The conditional hazard ratio."""
    model, notices = right(*arguments)
    draws, regression = model.draws.copy(), model.first_stage.regressions[0]
    draws[:, 1 : len(regression.basis)] *= regression.encoding.reads("trt")[1:]
    return replace(model, draws=draws), notices


@_fault(SURVIVAL_FAULTS, "known-baseline", fit, "sample_posterior", "draws as sampled")
def _known_baseline(right: Any, first_stage: FirstStage) -> Any:
    """A baseline held at its estimate."""
    posterior, columns = right(first_stage), len(first_stage.regressions[0].basis)
    chains = posterior.chains.copy()
    chains[..., columns:] = chains[..., columns:].mean(axis=(0, 1))
    return replace(posterior, chains=chains)


@_fault(SURVIVAL_FAULTS, "reversed-flag", reading, "read_events", "trial: outcomes")
def _reversed_flag(right: Any, *arguments: Any) -> Array:
    """The event flag reversed."""
    return 1 - right(*arguments)


@_fault(WEIGHTING_FAULTS, "unmatched-square", weights, "tilting_weights", "weights")
def _square_left_out(right: Any, deviations: Array, counts: Array | None = None) -> Array:
    """The weights leave out a term."""
    return right(np.delete(deviations, 1, axis=1), counts)


@_fault(WEIGHTING_FAULTS, "exact-publication", Anchored, "effects", "indirect comparison")
def _exact_publication(right: Any, comparison: Anchored, *rest: Any) -> Any:
    """The published effect is taken as exact."""
    return right(replace(comparison, covariance=0 * comparison.covariance), *rest)


@_fault(CATEGORY_FAULTS, "reversed-order", ordinal, "read_categories", "trial: family and event")
def _reversed_order(right: Any, *arguments: Any) -> Any:
    """The categories are in reverse order."""
    found, positions = right(*arguments)
    reverse = replace(found, levels=found.levels[::-1], codes=found.codes[::-1])
    return reverse, len(found.levels) - 1 - positions


@_fault(CAUSE_FAULTS, "censored-causes", competing, "read_causes", "trial: family and event")
def _censored_causes(right: Any, *arguments: Any) -> Any:
    """Competing events are read as censoring."""
    labels, status = right(*arguments)
    return labels[:2], 1 * (status == 1)


@_fault(CAUSE_FAULTS, "no-competition", causes, "incidences", "effects by adaptive quadrature")
def _no_competition(right: Any, forms: Array, shifts: Array, rows: Array, *rest: Any) -> Array:
    """The incidence is that of a world without the competing causes."""
    return right(forms, shifts, np.where(np.arange(len(forms))[:, None], -100, rows), *rest)


@_fault(PROPENSITY_FAULTS, "odds-weights", PropensityModel, "weights_by_arm", "weights")
def _odds_weights(right: Any, model: PropensityModel, scores: Array) -> Array:
    """The weights are those for the treated, whatever the target."""
    return scores[:, 1:] / scores


@_fault(
    PROPENSITY_FAULTS, "known-scores", PropensityModel, "net_of_fitting",
    "estimate, variance and interval",
)  # fmt: skip
def _known_scores(right: Any, model: Any, weights: Array, influence: Array, *rest: Any) -> Array:
    """The variance takes the propensity scores as known."""
    return influence


@_fault(NETWORK_FAULTS, "aggregation", PublishedStudy, "split", "log posterior")
def _at_mean_covariates(right: Any, study: PublishedStudy, points: Array) -> tuple[Array, Array]:
    """A published arm is predicted at its mean covariates, and not averaged over them."""
    eta, aux = right(study, points)
    return np.repeat(arm_averages(study, eta), list(map(len, study.arms)), axis=1), aux


@_fault(NETWORK_FAULTS, "baseline", Network, "predictions", "each treatment's values in the target")
def _first_baseline(right: Any, network: Network, study: str, parameters: Array) -> Any:
    """The target is given the first study's intercept."""
    return right(network, network.design.studies[0], parameters)


@_fault(
    CURVE_FAULTS, "inverted", extrapolation, "published_log_ratio",
    "draws of the extrapolated curves",
)  # fmt: skip
def _inverted_ratio(right: Any, problem: Any) -> tuple[float, float]:
    """The comparator's curve takes the inverse of its hazard ratio."""
    estimate, error = right(problem)
    return -estimate, error


def compare_with_fault(fault: Fault, answer: Answer, reference: str) -> Comparison:
    """The default comparison, against R's answer for it, with the fault in Python's side."""
    with fault.active():
        return judge(engine.run(default_problem()), answer, reference)


def _caught(fault: Fault, context: Context) -> Evidence:
    sound = engine.run(default_problem())
    answer = recorded_answer(sound.estimation.resolved_problem)
    before = judge(sound, answer, "recorded").failures
    after = compare_with_fault(fault, answer, "recorded").failures
    outcomes = {"without": (before, "passes"), "with": (after, "fails")}
    checks = []
    for when, (failures, expected) in outcomes.items():
        found = "fails" if fault.caught_by in failures else "passes"
        checks.append(holds(f"'{fault.caught_by}' {when} the fault", found, expected))
    return Evidence(checks, "recorded", data={"failed_checks": after})


VALIDATIONS = [
    Validation(f"control.{name}", partial(_caught, fault), fault.description)
    for name, fault in FAULTS.items()
]
