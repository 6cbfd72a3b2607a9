"""Negative controls: each deliberately wrong implementation must be caught, at the right check."""

from functools import partial

from pymim.api import engine
from pymim.api.compare import default_problem, judge
from pymim.bridge.recorded import recorded_answer
from pymim.evidence.dossier.faults import FAULTS, Fault, compare_with_fault
from pymim.evidence.dossier.validation import Context, Evidence, Validation, holds


def _caught(fault: Fault, context: Context) -> Evidence:
    sound = engine.run(default_problem())
    answer = recorded_answer(sound.estimation.resolved_problem)
    before = judge(sound, answer, "recorded").failures
    after = compare_with_fault(fault, answer, "recorded").failures
    outcomes = {"without": (before, "passes"), "with": (after, "fails")}
    return Evidence(
        [
            holds(
                f"'{fault.caught_by}' {when} the fault",
                "fails" if fault.caught_by in failures else "passes",
                expected,
            )
            for when, (failures, expected) in outcomes.items()
        ],
        "recorded",
        data={"failed_checks": after},
    )


VALIDATIONS = [
    Validation(f"control.{name}", fault.description, partial(_caught, fault))
    for name, fault in FAULTS.items()
]
