"""A published effect that is given as a number, with its standard error or interval."""

import math
from collections.abc import Iterator

from scipy import special

from pymim.errors import InputError, Notice
from pymim.estimands.effects import unadjusted_effects
from pymim.models.first_stage import FirstStage
from pymim.options import opt

_Z = -float(special.ndtri(0.025))  # papers print 95% intervals, whatever level is asked for here


_LOPSIDED = 0.15  # of an interval's half width, beyond what rounding explains


_LARGEST_LOG_RATIO = 5  # a ratio of 150


_LARGEST_DIFFERENCE = 5  # in the outcome's sds


def stated_effect(first_stage: FirstStage, notices: list[Notice]) -> tuple[float, float]:
    spec, scale = first_stage.spec, first_stage.trial.endpoint.measures[0].scale
    ratio = spec.comparator_ratio
    error = spec.comparator_std_error
    interval = spec.comparator_interval
    printed = spec.comparator_estimate if ratio is None else ratio
    is_doubled = ratio is not None and (spec.comparator_estimate is not None or error is not None)
    if printed is None or is_doubled or (error is None) == (not interval):
        raise InputError(
            f"Give {opt.comparator_ratio} with {opt.comparator_interval}; or "
            f"{opt.comparator_estimate} with {opt.comparator_std_error} or the interval, on the "
            "analysis's scale (a log ratio, not a ratio)."
        )
    if ratio is not None and not scale.is_ratio:
        raise InputError(
            f"{opt.comparator_ratio} cannot be set against a {scale.words}. Choose the {opt.scale} "
            f"that the paper used, or give {opt.comparator_estimate}."
        )
    if interval and (not interval[0] < printed < interval[1] or (ratio and interval[0] <= 0)):
        raise InputError(
            f"The interval {interval[0]:g} to {interval[1]:g} cannot be that of {printed:g}. Check "
            "it against the paper."
        )
    to_scale = float if ratio is None else math.log
    estimate = to_scale(printed)
    if error is None:
        low, high = map(to_scale, interval)
        error = (high - low) / (2 * _Z)
        rounding = 0.01 / interval[0] if ratio else 0
        distance = abs((low + high) / 2 - estimate)
        # A ratio typed as an estimate lies nearer the middle on the log scale.
        is_ratio = ratio is None and scale.is_ratio and low > 0
        is_ratio = is_ratio and 2 * abs(math.sqrt(low * high) - estimate) + 0.01 < distance
        if is_ratio or distance > _LOPSIDED * _Z * error + rounding:
            notices.append(
                Notice(
                    "published-interval",
                    f"{printed:g} is not in the middle of {interval[0]:g} to "
                    f"{interval[1]:g}{' on the log scale' if ratio else ''}, so the standard error "
                    "taken from them is unreliable. Check them against the paper, and give a ratio "
                    f"as {opt.comparator_ratio}.",
                )
            )
    if ratio is None:
        notices += _check_stated_scale(estimate, error, first_stage)
    return estimate, error


def _check_stated_scale(
    estimate: float, std_error: float, first_stage: FirstStage
) -> Iterator[Notice]:
    """Refuse, or warn of, a published effect that seems to be on another scale."""
    (measure,) = first_stage.trial.endpoint.measures
    outcome, scale = measure.outcome, measure.scale
    given = (
        f"{opt.comparator_estimate} is {estimate:g} (SE {std_error:g}), and is read as a "
        f"{scale.words}"
    )
    cause = None
    if scale.is_ratio:
        own = [x.estimate for x in unadjusted_effects(first_stage, trusts_variance=False)]
        nearest = min(own, key=lambda effect: abs(effect - estimate), default=0.0)
        distance = abs(estimate - nearest)
        # A ratio exceeds its log by one or more, so that mistake makes a large difference.
        if estimate > 0 and distance > 0.5 and abs(math.log(estimate) - nearest) < distance:
            cause = (
                f"where the trial's own is about {nearest:.2f}. If {estimate:g} is the ratio "
                f"itself, give its log, {math.log(estimate):.3g}, and the SE of that log."
            )
        elif abs(estimate) > _LARGEST_LOG_RATIO:
            cause = "which is implausibly large. If it is a percentage, give the log of the ratio."
    elif scale.of_proportions:
        remedy = f"For percentage points, give {estimate / 100:g} and {std_error / 100:g}."
        if abs(estimate) > 1 or std_error > 1:
            raise InputError(f"{given}, which lies between -1 and 1, as does its SE. {remedy}")
        if std_error > 0.25:
            cause = f"with an SE that only a handful of patients would give. {remedy}"
    elif math.isfinite(measure.limit):
        if max(abs(estimate), std_error) > measure.limit:
            raise InputError(
                f"{given}, which cannot exceed {measure.limit:g}. Give it in the trial's units."
            )
    elif max(abs(estimate), std_error) > _LARGEST_DIFFERENCE * outcome.y.std():
        cause = (
            f"where {outcome.name!r} has an sd of only {outcome.y.std():.3g} in the trial. Give it "
            f"in the trial's units."
        )
    if cause:
        yield Notice("published-scale", f"{given}, {cause}")
