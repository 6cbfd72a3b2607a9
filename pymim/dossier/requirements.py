"""The numbered requirements and the register of discrepancies, which are data in validation/."""

from collections.abc import Mapping
from dataclasses import dataclass

from pymim.support.resources import validation_data


@dataclass(frozen=True)
class Requirement:
    id: str
    text: str
    risk: str
    equations: str = ""
    functions: tuple[str, ...] = ()
    checks: tuple[str, ...] = ()

    def status(self, statuses: Mapping[str, str], skipped: frozenset[str]) -> str:
        """`skipped` checks belong to a higher level. No check, or an unknown one, is a failure."""
        found = {statuses.get(check, "fail") for check in self.checks if check not in skipped}
        if "fail" in found or not found:
            return "fail"
        if "not-run" in found:
            return "not-run"
        return "partial" if "left-out" in found else "pass"


def read_requirements() -> list[Requirement]:
    return [Requirement(**item) for item in validation_data("requirements")["requirement"]]


def read_discrepancies() -> list[dict[str, str]]:
    return validation_data("discrepancies")["discrepancy"]


def read_scope() -> dict[str, list[str]]:
    return validation_data("requirements")["scope"]
