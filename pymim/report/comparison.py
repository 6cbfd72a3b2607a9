"""A comparison with R as text and tables."""

from collections.abc import Sequence
from dataclasses import replace

from pymim.bridge.checks import Check
from pymim.bridge.ledger import LedgerEntry
from pymim.report.blocks import Block, Paragraph, TextTable, number, text_table
from pymim.report.cautions import warning_blocks
from pymim.report.effects import estimate_columns, estimated_rows, label_columns
from pymim.report.record import Record

_SHOWN_TEXT = 16


def check_value(value: float | str | None) -> str:
    if isinstance(value, str):
        return value if len(value) <= _SHOWN_TEXT else value[: _SHOWN_TEXT - 3] + "..."
    return number(value, 8)


def _difference(check: Check) -> str:
    if check.difference is not None:
        return number(check.difference, 2)
    if check.passed:
        return "identical"
    return f"{check_value(check.python)} against {check_value(check.r)}"


def _failure_text(check: Check) -> str:
    ours, theirs = (number(value, 8) or "nothing" for value in (check.python, check.r))
    return (
        f"The check {check.name!r} fails at {check.where}: Python has {ours}, and R has {theirs}."
    )


def _check_blocks(checks: Sequence[Check]) -> list[Block]:
    rows, stage = [], None
    for check in checks:
        if check.stage != stage:
            stage = check.stage
            rows.append([stage.upper(), *[""] * 6])
        single = check.kind != "exact"
        name = f"  {check.name}" + (f" ({check.count:,})" if check.count > 1 else "")
        values = [number(check.python), number(check.r)] if single else ["", ""]
        sizes = [number(x, 2) for x in (check.tolerance or None, check.detectable)]
        rows.append([name, *values, _difference(check), *sizes, "pass" if check.passed else "FAIL"])
    return [
        TextTable(["Check", "Python", "R", "Difference", "Tolerance", "Detects", "Result"], rows),
        Paragraph(
            "Exact checks give both engines the same numbers. Each shows how many it compared, and "
            "the largest difference for its tolerance. Monte Carlo checks show each engine's "
            "value, or the known one, and the smallest true difference that they would detect 19 "
            "times in 20."
        ),
        *(Paragraph(_failure_text(check), "fail") for check in checks if check.where),
    ]


_SOURCES = {
    "live": "live",
    "authors": "the authors' functions, live",
    "recorded": "RECORDED output; R did not run here",
}


def comparison_blocks(
    python: Record,
    r: Record | None,
    reference: str,
    checks: Sequence[Check],
) -> list[Block]:
    sides = {"Python": python} | ({"R": r} if r else {})
    pairs = zip(*map(estimated_rows, sides.values()), strict=True)
    rows = [
        replace(row, kind=name) for pair in pairs for name, row in zip(sides, pair, strict=True)
    ]
    labels = label_columns(rows, python) | {"Engine": [row.kind for row in rows]}
    labels |= {"Contrast": [row.contrast for row in rows], "Scale": [str(x.scale) for x in rows]}
    blocks: list[Block] = []
    if r:
        versions = "R {R}, rstanarm {rstanarm}".format_map(r.provenance["r"])
        blocks.append(Paragraph(f"R reference: {_SOURCES[reference]} ({versions})."))
    blocks += [*_check_blocks(checks), text_table(labels | estimate_columns(rows, python.settings))]
    return blocks + warning_blocks(x for x in (r.warnings if r else ()) if x.code == "r-warning")


def _section(entry: LedgerEntry) -> str:
    return entry.field.partition(".")[0]


def unchecked_blocks(steps: Sequence[str], ledger: Sequence[LedgerEntry]) -> list[Block]:
    texts, entries = list(steps), [entry for entry in ledger if not entry.check]
    checked = {_section(entry) for entry in ledger if entry.check} - {"settings", "diagnostics"}
    for reason in dict.fromkeys(entry.reason for entry in entries):
        own = [entry for entry in entries if entry.reason == reason]
        # A section is named whole only if nothing in it was checked.
        names = (x.field if _section(x) in checked else _section(x) for x in own)
        sections = ", ".join(dict.fromkeys(names))
        count = sum(entry.count for entry in own)
        texts.append(
            f"{count:,} number{'' if count == 1 else 's'} in the result's {sections}. {reason}"
        )
    return [Paragraph(f"Not checked: {text}", "not-run") for text in texts]


def verdict(
    reference: str, checks: Sequence[Check], ledger: Sequence[LedgerEntry], given_raw: Sequence[str]
) -> Paragraph:
    if failed := [check.name for check in checks if not check.passed]:
        sentences = [f"FAIL: {len(failed)} of {len(checks)} checks failed: {'; '.join(failed)}."]
    else:
        against = "R's recorded output" if reference == "recorded" else "R"
        sentences = [f"PASS: Python agrees with {against} on all {len(checks)} checks."]
    checked, total = sum(x.count for x in ledger if x.check), sum(x.count for x in ledger)
    sentences.append(f"The checks cover {checked:,} of the {total:,} numbers in the result.")
    if reference == "recorded":
        sentences.append("For those checks, Python computed the numbers from R's recorded draws.")
    if given_raw:
        names = " and ".join(given_raw)
        sentences.append(
            f"R did not read {names} itself, and was given the raw, unfiltered columns."
        )
    else:
        sentences.append("R read the data files itself.")
    return Paragraph(" ".join(sentences), "fail" if failed else "pass")
