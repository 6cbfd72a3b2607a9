"""A plan's fixed testing sequence."""

from collections.abc import Mapping
from dataclasses import dataclass

from pymim.report.record import Record

SEQUENCE_RULE = (
    "The analyses of the sequence are tested in its order, each at the full level, until one is "
    "not significant. Every comparison in a step must be significant in the active arm's favour, "
    "or non-inferior where there is a margin."
)


@dataclass(frozen=True)
class SequenceStep:
    """`p_value` is two-sided, and is the largest so far. It is None after a failed analysis."""

    position: int
    result: str  # "significant", "not significant", "favours the reference" or "not tested"
    p_value: float | None

    @property
    def words(self) -> str:
        return f"{self.position}: {self.result}"


def _tests(record: Record) -> list[tuple[float, bool]]:
    """Each comparison's two-sided p-value, with any adjustment, and if it is on the good side."""
    if record.non_inferiority:
        return [(min(1.0, 2 * test.p_value), True) for test in record.non_inferiority]
    effects = [row.effect for row in record.adjusted] or record.indirect or record.effects
    is_lower = record.settings.better == "lower"
    return [
        (1.0, True)
        if x.p_value is None or not x.scale
        else (x.p_value, (x.estimate < x.scale.null) == (is_lower != x.scale.is_reversed))
        for x in effects
    ]


def _p_value(record: Record) -> float:
    """Of the weakest comparison. One that favours the reference has 1."""
    return max(p if is_good else 1.0 for p, is_good in _tests(record))


def _result(record: Record) -> str:
    alpha = 1 - record.settings.conf_level
    if any(p < alpha and not is_good for p, is_good in _tests(record)):
        return "favours the reference"
    return "significant" if _p_value(record) < alpha else "not significant"


def sequence_results(records: Mapping[str, Record | None]) -> dict[str, SequenceStep]:
    """`records` are in the order of the sequence, with None for an analysis that failed."""
    steps: dict[str, SequenceStep] = {}
    largest: float | None = 0.0
    is_open = True
    for position, (name, record) in enumerate(records.items(), 1):
        result = _result(record) if is_open and record else "not tested"
        largest = max(largest, _p_value(record)) if record and largest is not None else None
        is_open = result == "significant"
        steps[name] = SequenceStep(position, result, largest)
    return steps
