"""A plan's fixed testing sequence."""

from collections.abc import Mapping
from dataclasses import dataclass

from pymim.report.record import Record

SEQUENCE_RULE = (
    "The analyses of the sequence are tested in its order, each at the full level, until one is "
    "not significant. A step is significant if every comparison in it favours the active arm, or "
    "is non-inferior where there is a margin."
)


@dataclass(frozen=True)
class SequenceStep:
    """`p_value` is two-sided, and is the largest so far. It is None after a failed analysis."""

    position: int
    result: str  # "significant", "not significant" or "not tested"
    p_value: float | None

    @property
    def words(self) -> str:
        return f"{self.position}: {self.result}"


def _p_value(record: Record) -> float:
    """Of the weakest comparison, with any adjustment. One that favours the control has 1."""
    if record.non_inferiority:
        return min(1.0, 2 * max(test.p_value for test in record.non_inferiority))
    effects = [row.effect for row in record.adjusted] or record.indirect or record.effects
    is_lower = record.settings.better == "lower"
    return max(
        x.p_value
        if x.scale
        and x.p_value is not None
        and (x.estimate < 0) == (is_lower != x.scale.is_reversed)
        else 1.0
        for x in effects
    )


def sequence_results(records: Mapping[str, Record | None]) -> dict[str, SequenceStep]:
    """`records` are in the order of the sequence, with None for an analysis that failed."""
    steps: dict[str, SequenceStep] = {}
    largest: float | None = 0.0
    is_open = True
    for position, (name, record) in enumerate(records.items(), 1):
        result = "not tested"
        largest = max(largest, _p_value(record)) if record and largest is not None else None
        if is_open and record and largest is not None:
            result = (
                "significant" if largest < 1 - record.settings.conf_level else "not significant"
            )
        is_open = result == "significant"
        steps[name] = SequenceStep(position, result, largest)
    return steps
