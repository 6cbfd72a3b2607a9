"""Whether another seed could move an interval's bound to the other side of the null."""

from collections.abc import Iterable, Iterator

from pymim.errors import Notice
from pymim.stages.effects import Effect

SEED_SENSITIVE = "seed-sensitive"
_MONTE_CARLO_ERRORS = 3


def _close_bounds(effects: Iterable[Effect], null: float | None) -> Iterator[str]:
    for effect in effects:
        bounds = {
            "lower": (effect.conf_low, effect.conf_low_mcse),
            "upper": (effect.conf_high, effect.conf_high_mcse),
        }
        for value in dict.fromkeys([0.0, null or 0.0]):  # the p-value against zero is always shown
            for side, (bound, error) in bounds.items():
                if abs(bound - value) < _MONTE_CARLO_ERRORS * error:
                    yield (
                        f"for {effect.in_brief()[0]}, the {side} bound of an interval is "
                        f"{bound:.2g}, with a Monte Carlo error of {error:.2g}, and the null "
                        f"value is {value:g}"
                    )


def seed_notices(effects: Iterable[Effect], null: float | None, remedy: str) -> list[Notice]:
    if (close := next(_close_bounds(effects, null), None)) is None:
        return []
    return [
        Notice(SEED_SENSITIVE, f"Another seed could change the significance: {close}. {remedy}")
    ]
