"""Chooses the synthesis design from the posterior draws, before any outcome is drawn.

The combining rule subtracts v-bar, which treats an arm's synthetic outcomes as identically
distributed. With each target row used once (`fixed`), their real noise is smaller by the spread of
the conditional means, and the pooled variance falls short by as much. Drawing rows at random
(`resampled`) makes the outcomes identically distributed, and the rule exact.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymim import limits
from pymim.errors import EstimationError, InputError, Notice, worded
from pymim.stages.averaging import Expectations, expectations, expected_effects
from pymim.stages.contrasts import Contrasts, CurveContrasts
from pymim.stages.prediction import BLOCK, Predictor
from pymim.support.arrays import Array

_UNDERSTATEMENT = 0.01  # of the standard error
_FIXED_NOISE = 1.0  # the most that v-bar may be, in posterior variances
_RESAMPLED_NOISE = 0.2  # what v-bar is made to be
_TIMED_NOISE = 1 / 3  # and for event times, which cost ten times as much to draw and analyse
_EVENTS = 30  # expected in every arm of every synthesis, so that a log ratio is all but unbiased
_PILOT = 2 * BLOCK
_PILOT_MARGIN = 1.7  # over three standard errors of a variance from the pilot's draws
_FEWEST_ROWS = 1000
_LARGEST_COUNT = 10**15


@dataclass(frozen=True, eq=False)
class Plan:
    design: str
    size: int | None  # rows an arm, when resampled
    reason: str
    understatement: float  # of the standard error, under the fixed design
    notices: tuple[Notice, ...] = ()
    expected: Expectations | None = None  # always there when resampled, and for event times


@dataclass(frozen=True, eq=False)
class _Forecast:
    shortfall: float  # of the fixed design's pooled variance, in posterior variances
    fixed_noise: float  # v-bar of the fixed design, in posterior variances
    unit_noise: float  # and of one resampled row an arm
    fewest_events: float  # expected under the fixed design
    rarest: float  # the smallest risk or rate that enters a log

    @property
    def understatement(self) -> float:
        return float(1 - np.sqrt(max(1 - self.shortfall, 0)))


def counts_suffice(predictor: Predictor) -> bool:
    """Whether an arm of resampled rows is just a binomial count, which costs the same at any
    size."""
    return [family.is_binary for family in predictor.families] == [True]


def _rates(contrasts: Contrasts, mean: Array) -> Array:
    """For each subgroup, the smallest risk or rate that enters a log."""
    rates = np.full(mean.shape[1], np.inf)
    for at, outcome, scale in zip(
        contrasts.sources, contrasts.outcomes, contrasts.scales, strict=True
    ):
        if scale.is_fit or (scale.is_ratio and outcome.family.is_discrete):
            own = contrasts.summaries(mean)[..., at]
            own = 1 - own if scale.is_fit else np.minimum(own, 1 - own) if scale.is_of_odds else own
            rates = np.minimum(rates, own.min(axis=(0, 2)))
    return rates


def _timed_noise(predictor: Predictor, contrasts: CurveContrasts, curves: Array) -> Array:
    """(2, effects): the variance of one row an arm, and the part that covariates explain. Both are
    at the posterior's mean, and the second is from the target's first chunk."""
    centre = curves.mean(axis=0)
    slopes = contrasts.jacobian(centre[None]).reshape(-1, *centre.shape)
    typical = replace(predictor, draws=predictor.draws.mean(axis=0, keepdims=True))
    variances = np.zeros((2, len(slopes)))
    for group, arm in predictor.cells:
        curve, own, tile = (
            centre[group, arm],
            slopes[:, group, arm],
            next(typical.tiles(group, arm)),
        )
        covariance = np.minimum.outer(curve, curve) - np.outer(curve, curve)
        kind = next(typical.fitted(arm))[0].survival.in_arm(arm)
        rows = kind.conditional_curves(contrasts.grid.times, tile.means[0][0], tile.aux[0][0])
        variances += [((own @ covariance) * own).sum(axis=1), (rows @ own.T).var(axis=0)]
    return variances


def _forecast(predictor: Predictor, contrasts: Contrasts, expected: Expectations) -> _Forecast:
    effects = contrasts.effects(expected.mean) if expected.effects is None else expected.effects
    posterior = effects.var(axis=0, ddof=1)
    if not posterior.all():
        label = contrasts.labels[int(posterior.argmin())]
        raise EstimationError(
            f"The model leaves the effect {label.contrast!r} no room to vary in this target. Give "
            f"the treatment a main effect in the formula."
        )
    sizes = np.array([len(group.rows) for group in predictor.target.groups])

    rates = _rates(contrasts, expected.mean)
    fewest_events = float((rates * sizes).min()) if sizes.min() > 1 else 0.0
    if isinstance(contrasts, CurveContrasts):
        unit, explained = _timed_noise(predictor, contrasts, expected.mean) / posterior
        rows = np.repeat(sizes, len(posterior) // len(sizes))
        figures = [float(x.max()) for x in (explained / rows, unit / rows, unit)]
        return _Forecast(figures[0], figures[1], figures[2], fewest_events, float(rates.min()))

    def relative(variances: Array) -> float:
        return float((contrasts.variances(expected.mean, variances).mean(axis=0) / posterior).max())

    counted = expected.spread / sizes[:, None, None]
    if predictor.families[0].sums_keep_variance:
        counted[...] = 0  # its second stage estimates the real noise of fixed rows
    return _Forecast(
        shortfall=relative(counted),
        fixed_noise=relative(counted + expected.noise / sizes[:, None, None]),
        unit_noise=relative(expected.spread + expected.noise),
        fewest_events=fewest_events,
        rarest=float(rates.min()),
    )


def _pilot_forecast(pilot: Predictor, contrasts: Contrasts) -> _Forecast:
    if counts_suffice(pilot):
        # Single precision is enough, unless a risk lies so near 0 or 1 that it rounds there.
        rough = expectations(pilot, variances=True, dtype=np.float32)
        if np.abs(rough.mean - 0.5).max() < 0.499:
            return _forecast(pilot, contrasts, rough)
    return _forecast(pilot, contrasts, expectations(pilot, variances=True))


def _safe_noise(count: int) -> float:
    """The v-bar, in posterior variances, at which a negative variance is five SEs away."""
    return float(np.sqrt(1 + (count - 1) / 50) - 1)


def _objection(forecast: _Forecast, count: int, margin: float = 1.0) -> str | None:
    """Why the fixed design will not do."""
    if forecast.shortfall * margin > 1 - (1 - _UNDERSTATEMENT) ** 2:
        return (
            f"would understate the standard error by {forecast.understatement:.1%}, because "
            f"covariates explain part of the outcome"
        )
    if forecast.fixed_noise * margin > min(_FIXED_NOISE, _safe_noise(count)):
        return (
            f"would have synthesis noise of {forecast.fixed_noise:.2g} times the posterior "
            f"variance, too much for M = {count}"
        )
    if forecast.fewest_events < _EVENTS * margin**2:
        return f"would expect as few as {forecast.fewest_events:.2g} events in a synthetic arm"
    return None


def plan_synthesis(predictor: Predictor, contrasts: Contrasts) -> Plan:
    spec, count = predictor.first_stage.spec, len(predictor.draws)
    weighted = predictor.target.weights is not None or spec.target_uncertainty
    if spec.synthesis == "fixed" and (weighted or spec.synthesis_size):
        raise InputError(
            "Fixed synthesis uses each target row once, so it takes no weights, target uncertainty "
            "or synthesis size. Use --synthesis resampled."
        )
    resampled = spec.synthesis == "resampled" or spec.synthesis_size is not None
    is_timed = isinstance(contrasts, CurveContrasts)
    if (
        is_timed
        and spec.synthesis == "fixed"
        and len(predictor.target) > limits.SURVIVAL_SYNTHESIS_ROWS
    ):
        raise InputError(
            f"Fixed synthesis of event times is built for up to {limits.SURVIVAL_SYNTHESIS_ROWS:,} "
            "target rows. Use --synthesis resampled."
        )
    if count > _PILOT and not (resampled or weighted or is_timed):
        forecast = _pilot_forecast(predictor.head(_PILOT), contrasts)
        if _objection(forecast, count, _PILOT_MARGIN) is None:
            return _fixed(forecast, spec.synthesis)
    expected = (
        expected_effects(predictor, contrasts)
        if is_timed
        else expectations(predictor, variances=True)
    )
    forecast = _forecast(predictor, contrasts, expected)
    objection = _objection(forecast, count)
    if resampled:
        reason = "It was asked for."
    elif weighted:
        reason = "The target's rows are weighted, which the paper's fixed design cannot express."
    elif is_timed and spec.synthesis != "fixed":
        reason = "Event times are resampled by default, which makes the combining rule exact."
    elif objection is None or spec.synthesis == "fixed":
        return replace(
            _fixed(forecast, spec.synthesis, objection), expected=expected if is_timed else None
        )
    else:
        reason = worded(f"The paper's fixed design {objection}. Force it with --synthesis fixed.")
    size = _resampled_size(predictor, forecast)
    notices = []
    if size * forecast.rarest < 0.99 * _EVENTS:
        message = (
            f"A synthetic arm expects as few as {size * forecast.rarest:.2g} events, which biases "
            "a ratio. Raise --synthesis-size, or leave it out."
        )
        notices.append(Notice("small-syntheses", message))
    return Plan("resampled", size, reason, forecast.understatement, tuple(notices), expected)


def _fixed(forecast: _Forecast, asked: str, objection: str | None = None) -> Plan:
    reason = (
        "It was asked for."
        if asked == "fixed"
        else (
            "The paper's design is forecast to understate the standard error by "
            f"{forecast.understatement:.1%}, within the {_UNDERSTATEMENT:.0%} allowed."
        )
    )
    notices = []
    if objection:
        code = "fixed-understates" if forecast.understatement > _UNDERSTATEMENT else "fixed-noisy"
        forecast_text = objection.replace("would", "is forecast to", 1)
        notices.append(Notice(code, f"Fixed synthesis {forecast_text}. Use --synthesis auto."))
    return Plan("fixed", None, reason, forecast.understatement, tuple(notices))


def _resampled_size(predictor: Predictor, forecast: _Forecast) -> int:
    spec, safe = predictor.first_stage.spec, _safe_noise(len(predictor.draws))
    most = _LARGEST_COUNT if counts_suffice(predictor) else limits.SYNTHESIS_ROWS
    noise = _RESAMPLED_NOISE
    if predictor.first_stage.trial.grid:
        most, noise = limits.SURVIVAL_SYNTHESIS_ROWS, _TIMED_NOISE
    if spec.synthesis_size:
        if spec.synthesis_size > most:
            raise InputError(f"--synthesis-size is past the limit of {most} rows an arm. Lower it.")
        return spec.synthesis_size
    for_events = _EVENTS / max(forecast.rarest, 1e-300)
    if for_events > most or not forecast.unit_noise / most <= safe:
        cause = (
            f"events are so rare under some arm of {spec.treatment!r}"
            if for_events > most
            else "the effect is so precise beside the outcome's spread"
        )
        raise EstimationError(
            f"A synthesis would need over {most} rows an arm, because {cause}. Use --method bayes, "
            f"which gives the same posterior without synthesis."
        )
    size = max(_FEWEST_ROWS, for_events, forecast.unit_noise / min(noise, safe))
    unit = 10 ** (int(np.log10(size)) - 1)
    return min(int(np.ceil(size / unit)) * unit, most)
