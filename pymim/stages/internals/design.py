"""Chooses the synthesis design from the posterior draws, before any outcome is simulated.

The combining rule subtracts v-bar, which treats an arm's synthetic outcomes as identically
distributed. With each target row used once (`fixed`), their real noise is smaller by the spread of
the conditional means, and the pooled variance falls short by as much. Sampling rows at random
(`resampled`) makes the outcomes identically distributed, and the rule exact.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymim.errors import EstimationError, InputError, Notice, opt
from pymim.estimands.arms import ArmDraws
from pymim.problem import Problem
from pymim.stages.internals.tiles import BLOCK, Predictor
from pymim.support.arrays import Array

_UNDERSTATEMENT = 0.01  # of the standard error
_FIXED_NOISE = 1.0  # the most that v-bar may be, in posterior variances
_EVENTS = 30  # expected in every arm of every synthesis, so that a log ratio is all but unbiased
_PILOT = 2 * BLOCK
_PILOT_MARGIN = 1.7  # over three standard errors of a variance from the pilot's draws
_FEWEST_ROWS = 1000
_LARGEST_COUNT = 10**15  # an arm of categories is one set of counts, at any size


@dataclass(frozen=True, eq=False)
class SynthesisNoise:
    """An endpoint's forecast of each effect's variance in a synthesis with one row in each arm."""

    arms: ArmDraws
    resampled: Array
    fixed: Array  # as the second stage would estimate it
    overstated: Array  # by how much that is more than the fixed design's real noise


@dataclass(frozen=True, eq=False)
class SynthesisDesign:
    size: int | None  # rows in each arm when resampled; None for the fixed design
    reason: str
    understatement: float  # of the standard error, under the fixed design
    notices: tuple[Notice, ...]
    arms: ArmDraws | None  # the draws without synthesis noise, unless only a pilot was run

    @property
    def name(self) -> str:
        return "fixed" if self.size is None else "resampled"

    @property
    def diagnostics(self) -> dict[str, Any]:
        return {"synthesis_reason": self.reason, "fixed_understatement": self.understatement}

    @property
    def settings(self) -> dict[str, Any]:
        return {"synthesis": self.name, "synthesis_size": self.size}


class _Forecast:
    """The worst effect's synthesis noise, in posterior variances."""

    def __init__(self, predictor: Predictor) -> None:
        estimand, groups = predictor.problem.estimand, predictor.problem.target.groups
        noise = estimand.trial.endpoint.synthesis_noise(predictor)
        posterior = noise.arms.effect_draws.var(axis=0, ddof=1)
        if not posterior.all():
            raise EstimationError(
                f"The model leaves the effect {estimand.labels[posterior.argmin()].contrast!r} no "
                "room to vary in this target. Give the treatment a main effect in the formula."
            )
        sizes = np.array([len(group.rows) for group in groups])
        rows, rates = np.repeat(sizes, len(posterior) // len(sizes)), np.full(len(sizes), np.inf)
        for measure in estimand.measures:
            for margin in (
                measure.margins(noise.arms.values) if measure.outcome.family.has_events else ()
            ):
                rates = np.minimum(rates, margin.min(axis=(0, 2)))
        self.arms, self.rarest = noise.arms, float(rates.min())
        self.fewest_events = float((rates * sizes).min()) if sizes.min() > 1 else 0.0
        self.unit_noise = float((noise.resampled / posterior).max())
        self.fixed_noise = float((noise.fixed / posterior / rows).max())
        # The share of the variance, and then of the SE, by which the fixed design falls short.
        self.shortfall = float((noise.overstated / posterior / rows).max())
        self.understatement = float(1 - np.sqrt(max(1 - self.shortfall, 0)))

    def objection(self, count: int, margin: float = 1.0) -> str | None:
        """What the fixed design would do wrong with `count` syntheses, if anything."""
        if self.shortfall * margin > 1 - (1 - _UNDERSTATEMENT) ** 2:
            return (
                f"understate the standard error by {self.understatement:.1%}, because covariates "
                "explain part of the outcome"
            )
        if self.fixed_noise * margin > min(_FIXED_NOISE, _safe_noise(count)):
            return (
                f"have synthesis noise of {self.fixed_noise:.2g} times the posterior variance, too "
                f"much for M = {count}"
            )
        if self.fewest_events < _EVENTS * margin**2:
            return f"expect as few as {self.fewest_events:.2g} events in a synthetic arm"
        return None


def _safe_noise(count: int) -> float:
    """The v-bar, in posterior variances, at which a negative variance is five SEs away."""
    return float(np.sqrt(1 + (count - 1) / 50) - 1)


def choose_design(predictor: Predictor) -> SynthesisDesign:
    problem, count = predictor.problem, predictor.shape[0]
    spec, preference = problem.spec, problem.trial.endpoint.resampling_reason
    is_weighted = problem.target.weights is not None or spec.target_uncertainty
    if spec.synthesis == "fixed" and (is_weighted or spec.synthesis_size):
        raise InputError(
            "Fixed synthesis uses each target row once, so it takes no weights, target uncertainty "
            f"or synthesis size. Use {opt.synthesis('resampled')}."
        )
    reason = None  # why it must be resampled, if it must
    if spec.synthesis == "resampled" or spec.synthesis_size:
        reason = "It was asked for."
    elif is_weighted:
        reason = "The target's rows are weighted, which the fixed design does not support."
    elif spec.synthesis == "auto":
        reason = preference
    if count > _PILOT and not (reason or preference):
        pilot = _Forecast(replace(predictor, most_draws=_PILOT))
        if pilot.objection(count, _PILOT_MARGIN) is None:
            return replace(_fixed(pilot, problem, None), arms=None)
    forecast = _Forecast(predictor)
    objection = forecast.objection(count)
    if reason is None and (objection is None or spec.synthesis == "fixed"):
        return _fixed(forecast, problem, objection)
    reason = reason or f"Using every target row once ({opt.synthesis('fixed')}) would {objection}."
    size, notices = _resampled_size(predictor, forecast), []
    if size * forecast.rarest < 0.99 * _EVENTS:
        message = (
            f"A synthetic arm expects as few as {size * forecast.rarest:.2g} events, which biases "
            f"a ratio. Raise {opt.synthesis_size}, or leave it out."
        )
        notices.append(Notice("small-syntheses", message))
    return SynthesisDesign(size, reason, forecast.understatement, tuple(notices), forecast.arms)


def _fixed(forecast: _Forecast, problem: Problem, objection: str | None) -> SynthesisDesign:
    if min(len(group.rows) for group in problem.target.groups) < 2:
        raise InputError(
            f"Fixed synthesis needs two target rows or more. Use {opt.synthesis('resampled')}."
        )
    reason, notices = "It was asked for.", []
    if problem.spec.synthesis != "fixed":
        reason = (
            "Each synthesis uses every target row once. That understates the standard error by "
            f"about {forecast.understatement:.1%}, and pymim resamples the rows only above "
            f"{_UNDERSTATEMENT:.0%}."
        )
    if objection:
        message = f"Fixed synthesis is expected to {objection}. Use {opt.synthesis('auto')}."
        if forecast.understatement > _UNDERSTATEMENT:
            notices.append(Notice("fixed-understates", message))
        else:
            notices.append(Notice("fixed-noisy", message))
    return SynthesisDesign(None, reason, forecast.understatement, tuple(notices), forecast.arms)


def _resampled_size(predictor: Predictor, forecast: _Forecast) -> int:
    spec, endpoint = predictor.problem.spec, predictor.problem.trial.endpoint
    most = _LARGEST_COUNT if predictor.is_categorical else endpoint.largest_synthesis
    safe = _safe_noise(predictor.shape[0])
    if spec.synthesis_size:
        if spec.synthesis_size > most:
            raise InputError(
                f"{opt.synthesis_size} is past the limit of {most} rows in each arm. Lower it."
            )
        return spec.synthesis_size
    for_events = _EVENTS / max(forecast.rarest, 1e-300)
    if for_events > most or not forecast.unit_noise / most <= safe:
        cause = (
            f"events are so rare under some arm of {spec.treatment!r}"
            if for_events > most
            else "the effect is so precise beside the outcome's spread"
        )
        raise EstimationError(
            f"A synthesis would need over {most} rows in each arm, because {cause}. Use "
            f"{opt.method('bayes')}, which gives the same posterior without synthesis."
        )
    size = max(_FEWEST_ROWS, for_events, forecast.unit_noise / min(endpoint.noise_goal, safe))
    unit = 10 ** (int(np.log10(size)) - 1)
    return min(int(np.ceil(size / unit)) * unit, most)
