"""Replaces a folder's results by those of a new run, all at once and under a lock.

A run is assembled in a hidden workspace inside the folder, which survives an interruption. Where
the system can exchange two directories in one step, that publishes it. Elsewhere the files are
moved one by one under a journal, and the next command to open the folder undoes an unfinished move.
"""

import contextlib
import ctypes
import json
import os
import shutil
import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from pymim.errors import InputError
from pymim.support.atomic import undo_moves, write_whole, writing

WORKSPACE = ".pymim-run"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def _exchange(first: Path, second: Path) -> bool:
    """Whether it was done. Only Linux has the call, and not every file system supports it."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    paths = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return rename is not None and rename(*paths, _RENAME_EXCHANGE) == 0


def _files(root: Path) -> list[Path]:
    return sorted(path.relative_to(root) for path in root.rglob("*") if path.is_file())


@dataclass
class Workspace:
    folder: Path
    was_exchanged: bool = False

    @property
    def root(self) -> Path:
        return self.folder / WORKSPACE

    @property
    def new(self) -> Path:
        """Where the run's files are written."""
        return self.root / "new"

    @property
    def _journal(self) -> Path:
        return self.root / "moves.json"

    @property
    def _beside(self) -> Path:
        return self.folder.with_name(f".{self.folder.name}{WORKSPACE}")

    def _moves(self, old: list[str], new: list[str]) -> list[tuple[Path, Path]]:
        """Every old file leaves before any new one arrives, so that the two never mix."""
        if any(Path(name).is_absolute() or ".." in Path(name).parts for name in (*old, *new)):
            raise ValueError("a path leaves the folder")
        leaving = [(self.folder / name, self.root / "old" / name) for name in old]
        return leaving + [(self.new / name, self.folder / name) for name in new]

    def recover(self) -> None:
        """Puts back the earlier run, if publishing was cut short."""
        if self._journal.exists():
            try:
                moves = self._moves(**json.loads(self._journal.read_bytes()))
            except (ValueError, TypeError) as error:
                raise InputError(
                    f"{self._journal} is damaged. Any earlier results that are missing from the "
                    f"folder are in {self.root}: move them back, and delete it."
                ) from error
            undo_moves(moves)
            self._journal.unlink()
            self._remove_empty_folders(moves)
        shutil.rmtree(self.root / "old", ignore_errors=True)
        shutil.rmtree(self._beside, ignore_errors=True)

    def _remove_empty_folders(self, moves: list[tuple[Path, Path]]) -> None:
        for place in {path.parent for move in moves for path in move}:
            if place.parent == self.folder:
                with contextlib.suppress(OSError):
                    place.rmdir()

    def _others(self, old: Collection[str]) -> list[Path] | None:
        """The user's own files; None if the folder holds anything that links cannot carry over."""
        ours = {Path(name).parent for name in (*old, *map(str, _files(self.new)))}
        others = []
        for place in ours:
            for path in (self.folder / place).glob("*"):
                name = path.relative_to(self.folder)
                if path.is_symlink() or (path.is_dir() and name not in {*ours, Path(WORKSPACE)}):
                    return None
                if path.is_file() and name.as_posix() not in old:
                    others.append(name)
        return others

    def _publish_by_exchange(self, old: Collection[str]) -> bool:
        others = self._others(old)
        # A process that is working in the folder would be left in the old one.
        if others is None or Path.cwd().is_relative_to(self.folder):
            return False
        sources = [(self.new, name) for name in _files(self.new)]
        with contextlib.suppress(OSError):
            self._beside.mkdir()
            for root, name in sources + [(self.folder, name) for name in others]:
                (self._beside / name).parent.mkdir(exist_ok=True)
                (self._beside / name).hardlink_to(root / name)
            shutil.copystat(self.folder, self._beside)
            before, after = self.folder.stat(), self._beside.stat()
            if (before.st_uid, before.st_gid) == (after.st_uid, after.st_gid):
                self.was_exchanged = _exchange(self._beside, self.folder)
        shutil.rmtree(self._beside, ignore_errors=True)
        return self.was_exchanged

    def _publish_by_moves(self, old: list[str], marker: str) -> None:
        new = sorted((name.as_posix() for name in _files(self.new)), key=marker.__eq__)
        moves = self._moves(old, new)
        write_whole(self._journal, json.dumps({"old": old, "new": new}))
        try:
            for source, destination in moves:
                with writing(source if source.parent == self.folder else destination):
                    destination.parent.mkdir(parents=True, exist_ok=True)
                    source.replace(destination)
        except BaseException:
            self.recover()
            raise
        self._journal.unlink()
        self._remove_empty_folders(moves)
        for path in self.root.iterdir():
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)

    def publish(self, replaced: Collection[str], marker: str) -> None:
        """`replaced` are the files of the earlier run, relative to the folder. The file `marker`
        is the first to leave and the last to arrive."""
        old = sorted((x for x in replaced if (self.folder / x).is_file()), key=marker.__ne__)
        with writing(self.folder):
            if not self._publish_by_exchange(old):
                self._publish_by_moves(old, marker)


@contextlib.contextmanager
def locked_workspace(folder: Path) -> Iterator[Workspace]:
    """The lock is the operating system's, so it ends with the process, however that ends."""
    from filelock import FileLock, Timeout

    workspace = Workspace(folder.resolve())
    lock = FileLock(workspace.root / "lock", timeout=0)
    with writing(folder):
        workspace.root.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except (Timeout, FileNotFoundError) as error:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it to end, or choose another place."
            ) from error
    try:
        with writing(folder):
            workspace.recover()
        yield workspace
    finally:
        # After an exchange, any workspace in the folder is another run's.
        is_spent = not workspace.was_exchanged and len(os.listdir(workspace.root)) == 1
        if is_spent:
            with contextlib.suppress(OSError):  # Windows removes it on release
                (workspace.root / "lock").unlink()
        lock.release()
        if is_spent:
            with contextlib.suppress(OSError):
                workspace.root.rmdir()


def recover(folder: Path) -> None:
    """For a reader of the folder."""
    if (folder / WORKSPACE / "moves.json").exists():
        with locked_workspace(folder):
            pass
