"""Whether another seed could change the significance of an effect or a test."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from scipy import special

from pymim.errors import Notice
from pymim.estimands.decisions import Decisions
from pymim.estimands.effects import Effect, JointTest
from pymim.estimands.measures import null_of

SEED_SENSITIVE = "seed-sensitive"


_MONTE_CARLO_ERRORS = 3


def close_bounds(effects: Iterable[Effect], tested: float | None) -> Iterator[str]:
    """Describes each bound that is close to no effect, whose p-value is always shown, or to the
    value that the user chose to test."""
    for effect in effects:
        bounds = {
            "lower": (effect.conf_low, effect.conf_low_mcse),
            "upper": (effect.conf_high, effect.conf_high_mcse),
        }
        for value in dict.fromkeys(x for x in (null_of(effect.scale), tested) if x is not None):
            for side, (bound, error) in bounds.items():
                if abs(bound - value) < _MONTE_CARLO_ERRORS * error:
                    yield (
                        f"for {effect.in_brief()[0]}, the {side} bound of an interval is "
                        f"{bound:.3g}, with a Monte Carlo error of {error:.2g}, and the null "
                        f"value is {value:g}"
                    )


def close_adjusted(effects: Sequence[Effect], found: Decisions, conf_level: float) -> Iterator[str]:
    """Describes each p-value that is close to the level once it is adjusted for multiplicity."""
    two_sided = [row.effect.p_value or 0.0 for row in found.adjusted]
    two_sided += [min(2 * row.p_value, 1) for row in found.non_inferiority if found.adjusted]
    for effect, p_value in zip(itertools.cycle(effects), two_sided):
        error = max(effect.conf_low_mcse, effect.conf_high_mcse) / effect.std_error
        distance = abs(special.ndtri(p_value / 2) - special.ndtri((1 - conf_level) / 2))
        if distance < _MONTE_CARLO_ERRORS * error:
            yield f"for {effect.in_brief()[0]}, an adjusted p-value is close to its level"


def close_test(
    name: str, test: JointTest | None, effects: Sequence[Effect], conf_level: float
) -> Iterator[str]:
    """The root of Wald's statistic is a distance in standard errors. Its Monte Carlo error is taken
    from the least precise of the effects that it tests."""
    if test is None or not any(effect.mcse for effect in effects):
        return
    if test.df_residual is None:
        critical = math.sqrt(special.chdtri(test.df, 1 - conf_level))
    else:
        critical = math.sqrt(test.df * special.fdtri(test.df, test.df_residual, conf_level))
    error = max(
        math.hypot(e.mcse / e.std_error, critical * e.variance_mcse / (2 * e.variance))
        for e in effects
    )
    if abs(math.sqrt(test.statistic * test.df) - critical) < _MONTE_CARLO_ERRORS * error:
        yield f"the {name} has p = {test.p_value:.3g}, against a level of {1 - conf_level:g}"


def seed_notices(close: Iterator[str], remedy: str) -> list[Notice]:
    if (first := next(close, None)) is None:
        return []
    return [
        Notice(SEED_SENSITIVE, f"Another seed could change the significance: {first}. {remedy}")
    ]
