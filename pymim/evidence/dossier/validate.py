"""Runs the validation checks, and writes the dossier."""

import base64
import contextlib
import datetime
import hashlib
import json
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from pymim.api.provenance import software
from pymim.bridge.checks import Check
from pymim.errors import InputError, listing, suggest
from pymim.evidence.dossier.agreement import AUTHORS
from pymim.evidence.dossier.catalogue import VALIDATIONS, Outcome, run_validation
from pymim.evidence.dossier.installation import installed_files, required_packages
from pymim.evidence.dossier.validation import (
    SEED,
    Context,
    Evidence,
    Validation,
    read_discrepancies,
    read_requirements,
    read_scope,
)
from pymim.report.blocks import (
    Block,
    Heading,
    Paragraph,
    Picture,
    TextTable,
    as_text,
    number,
    text_table,
)
from pymim.report.comparison import check_value
from pymim.report.formats import as_html
from pymim.report.pdf import as_pdf
from pymim.specification import check_choice, whole_number
from pymim.support import display
from pymim.support.atomic import check_free, whole_folder, write_whole
from pymim.support.progress import hidden_progress, progress_bar
from pymim.support.workers import run_tasks, shared_workers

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


def _verdict(document: display.Document) -> Paragraph:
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


def _check_list(document: display.Document, titles: bool) -> TextTable:
    checks = document["checks"]
    columns = {
        "Check": [check["id"] for check in checks],
        "What it checks": [check["title"] if titles else "" for check in checks],
        "Comparisons": [str(len(check["comparisons"]) or "") for check in checks],
        "R's figures": [check["r_source"] or "" for check in checks],
        "Result": [check["status"] for check in checks],
    }
    return text_table(columns)


def dossier_summary(document: display.Document) -> str:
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


def _matrix(document: display.Document) -> TextTable:
    statuses = {check["id"]: check["status"] for check in document["checks"]}

    def check_text(name: str) -> str:
        status = statuses.get(name, "not selected" if document["only"] else "not at this level")
        return name if status == "pass" else f"{name} ({status})"

    rows = []
    for r in document["requirements"]:
        functions = ", ".join(r["functions"])
        checks = ", ".join(map(check_text, r["checks"])) or "none"
        rows.append([r["id"], r["text"], r["risk"], r["equations"], functions, checks, r["status"]])
    header = ["No.", "Requirement", "Risk", "Paper's equation", "Functions", "Checks", "Result"]
    return TextTable(header, rows)


def dossier_blocks(document: display.Document, outcomes: list[Outcome]) -> list[Block]:
    scope = read_scope()
    facts = [
        ("Version", document["versions"]["pymim"]),
        ("Level", document["level"]),
        ("Run at", document["created"]),
        ("Seed", f"{document['seed']}, from which each check derives its own"),
    ]
    signers = [[role, "", "", ""] for role in ("Executed by", "Reviewed by", "Approved by")]
    blocks: list[Block] = [
        _verdict(document),
        TextTable([], facts),
        Heading("Intended use, scope and limits"),
        *map(Paragraph, scope["paragraphs"]),
        Heading("Signatures"),
        TextTable(["Role", "Name", "Signature", "Date"], signers, blank=True),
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
            words = (
                "Exact checks repeat R's steps on R's random numbers; where a check covers "
                "many numbers, the pair that agrees least is shown. Monte Carlo checks "
                "compare independent runs, and would catch a difference of the size under "
                "Detects 19 times in 20."
            )
            blocks.append(Paragraph(words))
        blocks += [block for outcome in own for block in _outcome_blocks(outcome)]
    columns = {
        "id": "No.",
        "with": "With",
        "what": "Discrepancy",
        "size": "Size",
        "pymim": "What pymim does",
    }
    known = [[item[key] for key in columns] for item in document["discrepancies"]]
    blocks += [Heading("Known discrepancies"), TextTable(list(columns.values()), known)]
    files = next((o.evidence.data for o in outcomes if o.id == "installation.files"), None)
    if files:
        blocks += [Heading("Installed files"), TextTable(["File", "SHA-256"], list(files.items()))]
    return blocks


FILES = ("MANIFEST.sha256", "validation.html", "validation.pdf", "validation.json")


FOLDER = ".unfinished"


_BLOCKS = {kind.__name__: kind for kind in (Heading, Paragraph, TextTable, Picture)}


def _plain(block: Block) -> list[Any]:
    values = asdict(block)
    if isinstance(block, Picture):
        values["png"] = base64.b64encode(block.png).decode()
    return [type(block).__name__, values]


def _block(kind: str, values: dict[str, Any]) -> Block:
    if "png" in values:
        values["png"] = base64.b64decode(values["png"])
    return _BLOCKS[kind](**values)  # type: ignore[no-any-return]


class Unfinished:
    """What is kept counts only at the same level, with the same files and packages."""

    def __init__(self, out: Path, level: str) -> None:
        self.folder = out / FOLDER
        self.installation = json.dumps([level, installed_files(), software(), required_packages()])

    def _seal(self, name: str, text: str) -> str:
        return hashlib.sha256(f"{self.installation}{name}{text}".encode()).hexdigest()

    def keep(self, outcome: Outcome) -> None:
        if outcome.status != "pass":
            return
        evidence = outcome.evidence
        parts = vars(evidence) | {
            "comparisons": list(map(asdict, evidence.comparisons)),
            "blocks": list(map(_plain, evidence.blocks)),
        }
        text = json.dumps(vars(outcome) | {"evidence": parts})
        write_whole(self.folder / outcome.id, f"{self._seal(outcome.id, text)}\n{text}")

    def kept(self, name: str) -> Outcome | None:
        with contextlib.suppress(OSError, ValueError):
            seal, text = (self.folder / name).read_text(encoding="utf-8").split("\n")
            if seal == self._seal(name, text):
                stored = json.loads(text)
                parts = stored["evidence"]
                parts["comparisons"] = [Check(**check) for check in parts["comparisons"]]
                parts["blocks"] = [_block(*block) for block in parts["blocks"]]
                note = "Kept from an interrupted run of this same installation."
                return Outcome(**stored | {"evidence": Evidence(**parts), "note": note})
        return None

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@dataclass(frozen=True, eq=False, repr=False)
class Dossier(display.Documented):
    """The validation checks that were run, and the requirements that they support.

    Examples
    --------
    >>> [(x.id, x.status) for x in pymim.validate(only="arithmetic.pooling", jobs=1).outcomes]
    [('arithmetic.pooling', 'pass')]
    """

    level: str
    created: str
    outcomes: list[Outcome]
    requirements: list[dict[str, Any]]
    only: tuple[str, ...] = ()  # if given, the dossier is about these checks alone

    @property
    def passed(self) -> bool:
        """A check that could not run bars a pass."""
        met = ("pass", "partial") if self.only else ("pass",)
        return all(o.status == "pass" for o in self.outcomes) and all(
            r["status"] in met for r in self.requirements
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "schema": display.SCHEMA,
            "passed": self.passed,
            "level": self.level,
            "only": list(self.only),
            "created": self.created,
            "seed": SEED,
            "versions": software(),
            "counts": {"pass": 0, "fail": 0, "not-run": 0}
            | Counter(outcome.status for outcome in self.outcomes),
            "requirements": self.requirements,
            "checks": [outcome.to_dict() for outcome in self.outcomes],
            "discrepancies": read_discrepancies(),
        }

    def _card(self) -> display.Card:
        counts = Counter(outcome.status for outcome in self.outcomes)
        scope = ", selected checks only" if self.only else ""
        title = f"Dossier ({self.level}{scope}): {'passed' if self.passed else 'not passed'}"
        return display.Card(
            title, [(status, str(n)) for status, n in counts.items()], display.SEE_SUMMARY
        )

    def summary(self) -> str:
        return display.Text(dossier_summary(self.to_dict()))

    def save(self, folder: display.Folder, *, overwrite: bool = False) -> None:
        document = self.to_dict()
        title, blocks = "pymim validation dossier", dossier_blocks(document, self.outcomes)
        footer = (
            f"pymim {document['versions']['pymim']}, {self.level} validation"
            f"{' (SELECTED CHECKS ONLY)' if self.only else ''}, {self.created}: "
            f"{'passed' if self.passed else 'NOT PASSED'}"
        )
        text = display.json_text(document).encode()
        contents = [as_html(title, blocks).encode(), as_pdf(title, blocks, footer), text]
        files = dict(zip(FILES[1:], contents, strict=True))
        manifest = "".join(
            f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items()
        )
        with whole_folder(Path(folder).expanduser(), FILES, overwrite) as staging:
            for name, content in (files | {FILES[0]: manifest.encode()}).items():
                write_whole(staging / name, content)


def _run_quietly(task: tuple[Validation, Context]) -> Outcome:
    with hidden_progress():
        return run_validation(*task)


def _study(validation: Validation, context: Context, unfinished: Unfinished | None) -> Outcome:
    if unfinished and (kept := unfinished.kept(validation.id)):
        return kept
    outcome = run_validation(validation, context)
    if unfinished:
        unfinished.keep(outcome)
    return outcome


def validate(
    level: str = "quick",
    out: display.Folder | None = None,
    *,
    jobs: int | None = None,
    only: Sequence[str] = (),
    authors_code: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Dossier:
    """Run the validation checks.

    Parameters
    ----------
    level : {"quick", "full"}
        The full level has more simulations, and more replicates of each.
    out, overwrite : path and bool
        A folder for the dossier's files. With one, an interrupted run resumes.
    jobs : int
        The number of processes. Default: all cores.
    only : sequence of str
        Run only the checks whose ids start with one of these.
    authors_code : path
        A checkout of the authors' repository, to compare with their functions too.

    Returns
    -------
    Dossier

    Examples
    --------
    >>> pymim.validate(only="arithmetic.pooling", jobs=1).passed
    True
    """
    check_choice("level", level, ("quick", "full"))
    jobs = whole_number("jobs", jobs, 1, 1024)
    if out is not None:
        check_free(Path(out).expanduser(), FILES, overwrite)
    code = None if authors_code is None else str(Path(authors_code).expanduser().resolve())
    context = Context(level, jobs, code)
    chosen = [v for v in VALIDATIONS.values() if level == "full" or v.level == "quick"]
    chosen = [v for v in chosen if v.extra_package is None or find_spec(v.extra_package)]
    if authors_code is not None:
        chosen.append(AUTHORS)
    prefixes = (only,) if isinstance(only, str) else tuple(only)
    wanted = [v for v in chosen if v.id.startswith(prefixes or "")]
    if unknown := [x for x in prefixes if not any(v.id.startswith(x) for v in wanted)]:
        raise InputError(
            f"No check at the {level} level has an id that starts with {listing(unknown)}. "
            f"{suggest(unknown[0], (v.id for v in chosen))}"
        )
    outcomes: dict[str, Outcome] = {}
    # The slowest come last in the catalogue, and should start first.
    single = [(v, context) for v in wanted[::-1] if not v.uses_all_cores]
    with progress_bar("Checking", len(single)) as advance:
        for outcome in run_tasks(_run_quietly, single, jobs):
            outcomes[outcome.id] = outcome
            advance(1)
    unfinished = None if out is None else Unfinished(Path(out).expanduser(), level)
    with shared_workers(jobs):
        outcomes |= {v.id: _study(v, context, unfinished) for v in wanted if v.uses_all_cores}
    statuses = {name: outcome.status for name, outcome in outcomes.items()}
    skipped = frozenset(VALIDATIONS.keys() - {v.id for v in chosen})
    statuses |= {v.id: "left-out" for v in chosen if v.id not in outcomes}
    requirements = [
        asdict(item) | {"status": item.status(statuses, skipped)}
        for item in read_requirements()
        if not prefixes or outcomes.keys() & set(item.checks)
    ]
    created = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M UTC")
    dossier = Dossier(level, created, [outcomes[v.id] for v in wanted], requirements, prefixes)
    if out is not None:
        dossier.save(out, overwrite=overwrite)
    if unfinished:
        unfinished.clear()
    return dossier
