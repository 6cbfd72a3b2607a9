"""The analyses that an unfinished run has kept, and the files that a new run replaces."""

import contextlib
import hashlib
import json
import shutil
from dataclasses import asdict
from pathlib import Path

from pymim.errors import InputError
from pymim.plans.plan_file import Planned
from pymim.plans.plan_results import PLAN_FILES, PLAN_RECORD, content_hash
from pymim.records.inputs import file_hash
from pymim.records.layout import ANALYSIS_FILES, RECORD
from pymim.records.reading_back import stored_document
from pymim.support.atomic import write_whole, writing
from pymim.support.document import Document, json_text
from pymim.support.publishing import Workspace
from pymim.version import __version__


def owned_files(folder: Path, analyses: list[Planned]) -> list[str]:
    """Every file that this plan, or the one that the folder holds, can have written there."""
    folders = {analysis.folder for analysis in analyses}
    with (
        contextlib.suppress(InputError),
        stored_document(folder / PLAN_RECORD, "plan", PLAN_RECORD) as earlier,
    ):
        folders |= {Path(entry["folder"]).name for entry in earlier["analyses"]} - {"", ".."}
    return [*PLAN_FILES, *(f"{x}/{name}" for x in sorted(folders) for name in ANALYSIS_FILES)]


def fingerprint(analysis: Planned, compare: bool, folder: Path) -> str:
    """Of everything that decides an analysis's files, the contents of its inputs included."""
    inputs = {key: file_hash(x) for key, x in analysis.options.items() if isinstance(x, Path)}
    text = json.dumps([__version__, asdict(analysis), inputs, compare, folder], default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _receipt(workspace: Workspace, name: str) -> Path:
    return workspace.root / "finished" / f"{name}.json"


def keep(workspace: Workspace, entry: Document, key: str) -> None:
    """Notes that an analysis's folder is complete, with its fingerprint."""
    record = content_hash(workspace.new / entry["folder"] / RECORD)
    receipt = {"fingerprint": key, "record": record, "entry": entry}
    write_whole(_receipt(workspace, entry["folder"]), json_text(receipt))


def kept_entries(workspace: Workspace, keys: dict[str, str]) -> dict[str, Document]:
    """By folder, the finished analyses that still have these fingerprints. All else is cleared."""
    entries = {}
    for name, key in keys.items():
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            receipt = json.loads(_receipt(workspace, name).read_bytes())
            record = content_hash(workspace.new / name / RECORD)
            if (receipt["fingerprint"], receipt["record"]) == (key, record):
                entries[name] = receipt["entry"]
    with writing(workspace.folder):
        workspace.new.mkdir(exist_ok=True)
        for path in workspace.new.iterdir():
            if path.is_file():
                path.unlink()
            elif path.name not in entries:
                shutil.rmtree(path)
    return entries
