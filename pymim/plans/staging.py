"""The analyses that an unfinished run has kept, and the files that a new run replaces."""

import contextlib
import hashlib
import json
import shutil
from dataclasses import asdict
from pathlib import Path

from pymim.errors import InputError
from pymim.plans.plan_file import Planned
from pymim.plans.plan_results import PLAN_FILES, folder_hashes
from pymim.records.inputs import file_hash
from pymim.records.layout import ANALYSIS_FILES, PLAN_RECORD
from pymim.records.reading_back import stored_document
from pymim.support.atomic import write_whole, writing
from pymim.support.display import Document, json_text
from pymim.support.publishing import Workspace
from pymim.version import __version__


def _in_folders(folders: set[str]) -> list[str]:
    return [f"{folder}/{name}" for folder in sorted(folders) for name in ANALYSIS_FILES]


def owned_files(folder: Path, analyses: list[Planned]) -> list[str]:
    """Every file that this plan, or the one that the folder holds, can have written there."""
    folders, hashed = {analysis.folder for analysis in analyses}, []
    with (
        contextlib.suppress(InputError),
        stored_document(folder / PLAN_RECORD, "plan", PLAN_RECORD) as earlier,
    ):
        listed = {Path(entry["folder"]).name for entry in earlier["analyses"]} - {"", ".."}
        if "files" in earlier:
            hashed = [name for name in _in_folders(listed) if name in earlier["files"]]
        else:  # a folder from before 0.3.0 does not say which files it wrote
            folders |= listed
    return list(dict.fromkeys([*PLAN_FILES, *_in_folders(folders), *hashed]))


def fingerprint(analysis: Planned, compare: bool, folder: Path) -> str:
    """Of everything that decides an analysis's files, the contents of its inputs included."""
    inputs = {key: file_hash(x) for key, x in analysis.options.items() if isinstance(x, Path)}
    text = json.dumps([__version__, asdict(analysis), inputs, compare, folder], default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def changed_inputs(entries: list[Document]) -> list[str]:
    """The files that are no longer as these analyses read them."""
    read = {
        (Path(file["path"]), file["sha256"])
        for entry in entries
        if entry["record"]
        for file in entry["record"]["provenance"]["inputs"].values()
    }
    return sorted({x.name for x, sha256 in read if not x.is_file() or file_hash(x) != sha256})


def _receipt(workspace: Workspace, name: str) -> Path:
    return workspace.root / "finished" / f"{name}.json"


def keep(workspace: Workspace, entry: Document, key: str) -> None:
    """Notes that an analysis's folder is complete, with its fingerprint."""
    files = folder_hashes(workspace.new, entry["folder"])
    receipt = {"fingerprint": key, "files": files, "entry": entry}
    write_whole(_receipt(workspace, entry["folder"]), json_text(receipt))


def kept_entries(workspace: Workspace, keys: dict[str, str]) -> dict[str, Document]:
    """By folder, the finished analyses that still have these fingerprints. All else is cleared."""
    entries = {}
    for name, key in keys.items():
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            receipt = json.loads(_receipt(workspace, name).read_bytes())
            is_whole = receipt["files"] == folder_hashes(workspace.new, name)
            if (
                receipt["fingerprint"] == key
                and is_whole
                and not changed_inputs([receipt["entry"]])
            ):
                entries[name] = receipt["entry"]
    with writing(workspace.folder):
        workspace.new.mkdir(exist_ok=True)
        for path in workspace.new.iterdir():
            if path.is_file():
                path.unlink()
            elif path.name not in entries:
                shutil.rmtree(path)
    return entries
