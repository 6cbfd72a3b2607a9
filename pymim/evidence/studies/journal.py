"""A simulation folder: its settings, and a journal with one line for each finished task."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from pymim.errors import InputError
from pymim.evidence.studies.replicate import Row
from pymim.options import opt
from pymim.support.atomic import write_whole, writing

FORMAT = 1
_SETTINGS, _JOURNAL, _LOCK = "settings.json", "journal.jsonl", ".lock"


class Journal:
    """Without a file, it only remembers."""

    def __init__(
        self, file: IO[bytes] | None = None, versions: dict[str, str] | None = None
    ) -> None:
        self.file, self.versions = file, versions  # the versions that began it
        self.tasks: dict[tuple[str, int, str], list[Row]] = {}

    def remember(self, rows: list[Row]) -> None:
        self.tasks.setdefault((rows[0]["scenario"], rows[0]["replicate"], rows[0]["engine"]), rows)

    def add(self, rows: list[Row]) -> None:
        self.remember(rows)
        if self.file:
            self.file.write(json.dumps(rows, allow_nan=False).encode() + b"\n")
            self.file.flush()


def _claim(folder: Path, settings: dict[str, Any], versions: dict[str, str]) -> dict[str, str]:
    """Makes the folder ours, or checks that it is. Gives the versions that began it."""
    path = folder / _SETTINGS
    if not path.exists():
        if any(not item.name.startswith(".") for item in folder.iterdir()):
            raise InputError(
                f"{folder} holds other files and no simulation. Choose a new {opt.out} folder."
            )
        write_whole(
            path,
            json.dumps({"format": FORMAT, "settings": settings, "versions": versions}, indent=2),
        )
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["format"] > FORMAT:
            raise InputError(f"{folder} was written by a later pymim. Upgrade pymim to open it.")
        differing = [
            name
            for name, value in json.loads(json.dumps(settings)).items()
            if stored["settings"][name] != value
        ]
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not the settings of a simulation. Choose a new {opt.out} folder."
        ) from error
    if differing:
        raise InputError(
            f"{folder} holds a simulation with other settings ({', '.join(differing)}; see "
            f"{_SETTINGS}). Repeat its command to resume, or choose a new {opt.out} folder."
        )
    return stored.get("versions", {})


@contextmanager
def open_journal(
    out: str | os.PathLike[str] | None, settings: dict[str, Any], versions: dict[str, str]
) -> Iterator[Journal]:
    if out is None:
        yield Journal()
        return
    folder = Path(out).expanduser()
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(folder / _LOCK, blocking=False).acquire()
        except Timeout as error:
            raise InputError(
                f"Another simulation is writing to {folder}. Wait for it, or stop it."
            ) from error
        with lock:
            began = _claim(folder, settings, versions)
            with (folder / _JOURNAL).open("a+b") as file:
                file.seek(0)
                whole, _, torn = file.read().rpartition(b"\n")
                journal = Journal(file, began)
                for number, line in enumerate(whole.splitlines(), 1):
                    try:
                        journal.remember(json.loads(line))
                    except (ValueError, KeyError, TypeError, IndexError) as error:
                        raise InputError(
                            f"Line {number} of {folder / _JOURNAL} is damaged. Delete that line, "
                            "and its replicate will be run again."
                        ) from error
                file.truncate(file.tell() - len(torn))  # what a kill left half written
                yield journal
