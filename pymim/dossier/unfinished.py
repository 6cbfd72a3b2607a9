"""Keeps the studies that have passed, so that an interrupted validation can resume."""

import base64
import contextlib
import hashlib
import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from pymim.crosscheck.checks import Check
from pymim.dossier.catalogue import Outcome
from pymim.dossier.doctor import required_packages
from pymim.dossier.evidence import Evidence
from pymim.dossier.qualification import installed_files
from pymim.report.blocks import Block, Grid, Heading, Paragraph, Picture
from pymim.results.provenance import software
from pymim.support.atomic import write_whole

FOLDER = ".unfinished"
_BLOCKS = {kind.__name__: kind for kind in (Heading, Paragraph, Grid, Picture)}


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
