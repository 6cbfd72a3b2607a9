"""Validation checks and their evidence, and the requirements that they support."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from pymim.bridge.checks import POWER_MULTIPLE, Check
from pymim.report.blocks import Block
from pymim.support.resources import validation_data

SEED = 1


@dataclass(frozen=True)
class Context:
    level: str = "quick"
    jobs: int | None = None
    authors_code: str | None = None

    def replicates(self, quick: int) -> int:
        return quick if self.level == "quick" else 1000


@dataclass(frozen=True, eq=False)
class Evidence:
    """It passes if it has comparisons and all hold. In each, `r` is the reference value."""

    comparisons: list[Check]
    r_source: str | None = None  # "live", "recorded" or "authors", where the reference is R's
    blocks: list[Block] = field(default_factory=list)  # shown in place of the comparisons
    data: Any = None  # for the JSON


@dataclass(frozen=True)
class Validation:
    id: str
    check: Callable[[Context], Evidence | Iterable[Check]]
    description: str = ""  # by default, the first line of the check's docstring
    needs_r: bool = False
    level: str = "quick"
    uses_all_cores: bool = False
    extra_package: str | None = None  # without which it is no part of the dossier

    @property
    def title(self) -> str:
        return self.description or (self.check.__doc__ or self.id).split("\n")[0].removesuffix(".")

    def run(self, context: Context) -> Evidence:
        found = self.check(context)
        return found if isinstance(found, Evidence) else Evidence(list(found))


simulation = partial(Validation, uses_all_cores=True)


def within(
    name: str,
    value: float,
    reference: float,
    tolerance: float,
    reason: str,
    detectable: float | None = None,
) -> Check:
    value, reference, tolerance = float(value), float(reference), float(tolerance)
    size, kind = abs(value - reference), "statistical"
    passed = size <= tolerance
    return Check(name, kind, value, reference, tolerance, passed, reason, size, detectable)


def within_errors(
    name: str, value: float, reference: float, std_error: float, multiple: float
) -> Check:
    reason = f"{multiple:.2f} standard errors."
    detectable = (multiple + POWER_MULTIPLE) * std_error
    return within(name, value, reference, multiple * std_error, reason, detectable)


def holds(name: str, found: Any, expected: Any) -> Check:
    return Check(
        name, "exact", str(found), str(expected), 0.0, found == expected, "They must be identical."
    )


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
