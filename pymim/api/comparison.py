"""The result of running one analysis in Python and in R."""

from dataclasses import dataclass, field

from pymim.api.result import Result
from pymim.bridge.checks import Check
from pymim.bridge.ledger import LedgerEntry
from pymim.report.blocks import Block, Heading, Paragraph, TextTable, as_text
from pymim.report.cautions import warning_blocks
from pymim.report.comparison import comparison_blocks, unchecked_blocks, verdict
from pymim.report.summary import fact_rows
from pymim.support.display import SEE_SUMMARY, Card, Document, Documented, Folder, Text


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Documented):
    """One analysis in both engines, as returned by `compare`.

    If rstanarm cannot fit the model, `r` holds R's later stages, run on Python's draws. The
    `ledger` says of each number in Python's result whether it was checked.

    Examples
    --------
    >>> comparison = pymim.compare(recorded=True)
    >>> comparison.reference, comparison.failures
    ('recorded', [])
    """

    reference: str  # "live", "authors" or "recorded"
    python: Result
    r: Result | None
    checks: list[Check]
    unchecked: list[str]  # the steps that R did not repeat
    ledger: list[LedgerEntry] = field(default_factory=list)
    given_raw: list[str] = field(default_factory=list)  # the tables that R did not open itself
    json_fields = (
        "passed", "reference", "python", "r", "checks", "unchecked", "ledger", "numbers_checked",
        "numbers_not_checked", "given_raw",
    )  # fmt: skip

    @property
    def passed(self) -> bool:
        return bool(self.checks) and all(check.passed for check in self.checks)

    @property
    def failures(self) -> list[str]:
        return [check.name for check in self.checks if not check.passed]

    @property
    def numbers_checked(self) -> int:
        return sum(entry.count for entry in self.ledger if entry.check)

    @property
    def numbers_not_checked(self) -> int:
        return sum(entry.count for entry in self.ledger if not entry.check)

    def _card(self) -> Card:
        counts = f"{len(self.checks) - len(self.failures)} of {len(self.checks)} passed"
        rows = [("Checks", counts), ("Reference", self.reference)]
        rows.append(("Numbers", f"{self.numbers_checked} checked, {self.numbers_not_checked} not"))
        if self.unchecked:
            rows.append(("Steps not checked", str(len(self.unchecked))))
        rows += [("Failed", name) for name in self.failures]
        return Card(
            f"Comparison with R: {'passed' if self.passed else 'not passed'}", rows, SEE_SUMMARY
        )

    @property
    def _blocks(self) -> list[Block]:
        r = self.r.record if self.r else None
        return [
            *comparison_blocks(self.python.record, r, self.reference, self.checks),
            *unchecked_blocks(self.unchecked, self.ledger),
            verdict(self.reference, self.checks, self.ledger, self.given_raw),
        ]

    def summary(self) -> str:
        """Every check, and the verdict, as text."""
        record = self.python.record
        facts = TextTable([], fact_rows(record))
        start: list[Block] = [Heading("Python beside R"), Paragraph(record.estimand), facts]
        return Text(as_text([*start, *warning_blocks(record.warnings), *self._blocks]))

    @property
    def for_report(self) -> tuple[Document, list[Block]]:
        return self.to_dict(), self._blocks

    def save(
        self, folder: Folder, *, overwrite: bool = False, export: tuple[str, ...] = ()
    ) -> None:
        """As `Result.save`, with the checks in the report and in comparison.json."""
        from pymim.report.folder import save_result

        save_result(
            self.python.estimation, self.python.record, folder, overwrite, export, self.for_report
        )
