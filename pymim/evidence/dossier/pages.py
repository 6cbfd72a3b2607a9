"""The dossier's text and tables."""

from collections.abc import Iterator

from pymim.bridge.checks import Check
from pymim.evidence.dossier.catalogue import Outcome
from pymim.evidence.dossier.validation import read_scope
from pymim.report.blocks import Block, Heading, Paragraph, TextTable, as_text, number, text_table
from pymim.report.comparison import check_value
from pymim.support.display import Document

_SECTIONS = {
    "installation": "Installation",
    "arithmetic": "Single stages",
    "analysis": "Whole analyses",
    "r": "Agreement with R",
    "study": "Long-run behaviour",
    "published": "A published result",
    "sampler": "The samplers",
    "control": "Negative controls",
}
_SOURCES = {
    "live": "R's figures are live: R ran during this validation.",
    "recorded": (
        "R's figures are recorded: real R made them earlier, from data that were checked to be "
        "the same."
    ),
    "authors": "R's figures come from the authors' own code, run during this validation.",
}


def _verdict(document: Document) -> Paragraph:
    counts, total = document["counts"], len(document["checks"])
    if document["passed"] and document["only"]:
        return Paragraph(
            f"PASSED: {total} of {total} selected checks ({', '.join(document['only'])}), at the "
            f"{document['level']} level. The others were not run, so this is not a whole "
            "validation.",
            "pass",
        )
    if document["passed"]:
        return Paragraph(
            f"PASSED: all {total} checks and all {len(document['requirements'])} requirements, at "
            f"the {document['level']} level.",
            "pass",
        )
    failed = [item["id"] for item in document["requirements"] if item["status"] == "fail"]
    words = (
        f"NOT PASSED: of {total} checks, {counts['pass']} passed, {counts['fail']} failed and "
        f"{counts['not-run']} were not run."
    )
    return Paragraph(
        words + (f" Failed requirements: {', '.join(failed)}." if failed else ""),
        "fail" if failed or counts["fail"] else "not-run",
    )


def _check_list(document: Document, titles: bool) -> TextTable:
    checks = document["checks"]
    return text_table(
        {
            "Check": [check["id"] for check in checks],
            "What it checks": [check["title"] if titles else "" for check in checks],
            "Comparisons": [str(len(check["comparisons"]) or "") for check in checks],
            "R's figures": [check["r_source"] or "" for check in checks],
            "Result": [check["status"] for check in checks],
        }
    )


def dossier_summary(document: Document) -> str:
    notes: dict[str, list[str]] = {}
    for check in (check for check in document["checks"] if check["note"]):
        notes.setdefault(f"[{check['status']}] {check['note']}", []).append(check["id"])
    failed = [
        Paragraph(f"{item['id']} failed: {item['text']}")
        for item in document["requirements"]
        if item["status"] == "fail"
    ]
    reasons = [Paragraph(f"{', '.join(ids)}: {note}") for note, ids in notes.items()]
    return as_text([_check_list(document, titles=False), *reasons, *failed, _verdict(document)])


def _comparison_blocks(comparisons: list[Check], reference: str) -> list[Block]:
    reasons = list(dict.fromkeys(check.reason for check in comparisons))
    columns = {
        "Quantity": [c.name + (f" ({c.count:,})" if c.count > 1 else "") for c in comparisons],
        "Python": [check_value(c.python) for c in comparisons],
        reference: [check_value(c.r) for c in comparisons],
        "Difference": [number(c.difference, 2) for c in comparisons],
        "Tolerance": [number(c.tolerance, 2) for c in comparisons],
        "Detects": [number(c.detectable, 2) for c in comparisons],
        "Reason": [chr(97 + reasons.index(c.reason)) for c in comparisons],
        "Result": ["pass" if c.passed else "fail" for c in comparisons],
    }
    return [
        text_table(columns),
        Paragraph(" ".join(f"({chr(97 + at)}) {reason}" for at, reason in enumerate(reasons))),
    ]


def _outcome_blocks(outcome: Outcome) -> Iterator[Block]:
    evidence = outcome.evidence
    yield Heading(f"{outcome.id}: {outcome.title}", 3)
    words = {"pass": "Passed.", "fail": "FAILED.", "not-run": "NOT RUN."}[outcome.status]
    yield Paragraph(
        " ".join(filter(None, [words, outcome.note, _SOURCES.get(evidence.r_source or "")])),
        outcome.status,
    )
    yield from evidence.blocks
    shown = [c for c in evidence.comparisons if not (evidence.blocks and c.passed)]
    if shown:
        yield from _comparison_blocks(
            shown, f"R ({evidence.r_source})" if outcome.id.startswith("r.") else "Reference"
        )


def _matrix(document: Document) -> TextTable:
    statuses = {check["id"]: check["status"] for check in document["checks"]}

    def check_text(name: str) -> str:
        status = statuses.get(name, "not selected" if document["only"] else "not at this level")
        return name if status == "pass" else f"{name} ({status})"

    return TextTable(
        ["No.", "Requirement", "Risk", "Paper's equation", "Functions", "Checks", "Result"],
        [
            [
                r["id"],
                r["text"],
                r["risk"],
                r["equations"],
                ", ".join(r["functions"]),
                ", ".join(map(check_text, r["checks"])) or "none",
                r["status"],
            ]
            for r in document["requirements"]
        ],
    )


def dossier_blocks(document: Document, outcomes: list[Outcome]) -> list[Block]:
    scope = read_scope()
    blocks: list[Block] = [
        _verdict(document),
        TextTable(
            [],
            [
                ("Version", document["versions"]["pymim"]),
                ("Level", document["level"]),
                ("Run at", document["created"]),
                ("Seed", f"{document['seed']}, from which each check derives its own"),
            ],
        ),
        Heading("Intended use, scope and limits"),
        *map(Paragraph, scope["paragraphs"]),
        Heading("Signatures"),
        TextTable(
            ["Role", "Name", "Signature", "Date"],
            [[role, "", "", ""] for role in ("Executed by", "Reviewed by", "Approved by")],
            blank=True,
        ),
        Heading("Requirements and traceability"),
        *map(Paragraph, scope["risk"]),
        _matrix(document),
        Heading("All checks"),
        _check_list(document, titles=True),
    ]
    for prefix, title in _SECTIONS.items():
        own = [outcome for outcome in outcomes if outcome.id.startswith(f"{prefix}.")]
        if not own:
            continue
        blocks.append(Heading(title))
        if prefix == "r":
            blocks.append(
                Paragraph(
                    "Exact checks repeat R's steps on R's random numbers; where a check covers "
                    "many numbers, the pair that agrees least is shown. Monte Carlo checks "
                    "compare independent runs, and would catch a difference of the size under "
                    "Detects 19 times in 20."
                )
            )
        blocks += [block for outcome in own for block in _outcome_blocks(outcome)]
    columns = {
        "id": "No.",
        "with": "With",
        "what": "Discrepancy",
        "size": "Size",
        "pymim": "What pymim does",
    }
    blocks += [
        Heading("Known discrepancies"),
        TextTable(
            list(columns.values()),
            [[item[key] for key in columns] for item in document["discrepancies"]],
        ),
    ]
    files = next((o.evidence.data for o in outcomes if o.id == "installation.files"), None)
    if files:
        blocks += [Heading("Installed files"), TextTable(["File", "SHA-256"], list(files.items()))]
    return blocks
