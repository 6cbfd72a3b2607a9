"""Files appear whole or not at all, and nothing is replaced unasked."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pymim.errors import InputError, WriteError, opt

_LOCK = ".saving"
_LOCK_SECONDS = 10  # it is held only while finished files are renamed


def _cause_and_remedy(error: OSError) -> str:
    # Windows reports a file that another program has open as a lack of permission.
    remedy = (
        "Close the file if a program such as Excel has it open"
        if isinstance(error, PermissionError)
        else "Free some space"
    )
    return f"{error.strerror or error}. {remedy}, or choose another place."


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError(f"Cannot write to {path}: {_cause_and_remedy(error)}") from error


def _beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(4)}-{path.name}")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A temporary path to write, which becomes `path` if the block ends well."""
    temporary = _beside(path)
    with writing(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            if temporary.exists():
                temporary.unlink()


def write_whole(path: Path, content: str | bytes) -> None:
    with whole_file(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def check_not_input(path: Path, *inputs: str) -> None:
    sources = (Path(name).expanduser() for name in inputs)
    if path.exists() and any(x.exists() and x.samefile(path) for x in sources):
        raise InputError(f"{path} is one of the inputs. Choose another name for {opt.out}.")


def check_free(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    """Called before the work as well, so that none is wasted."""
    nearest = next(place for place in (folder, *folder.resolve().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another place.")
    taken = [name for name in names if (folder / name).exists()]
    if folders := [name for name in taken if (folder / name).is_dir()]:
        raise InputError(f"{folder / folders[0]} is a folder. Move it, or choose another place.")
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {taken[0]}. Choose another place, or add {opt.overwrite}."
        )


@contextmanager
def whole_folder(folder: Path, owned: tuple[str, ...], overwrite: bool) -> Iterator[Path]:
    """A staging folder, whose files move into `folder` once all are written.

    `owned` names every file that such a folder can have, so that none from an earlier run is left
    among the new. Its first goes in last, and so marks the folder as complete.
    """
    check_free(folder, owned, overwrite)
    staging = _beside(folder / "staging")
    with writing(folder):
        try:
            staging.mkdir(parents=True)
            yield staging
            try:
                with _sole_writer(folder):
                    check_free(folder, owned, overwrite)  # another run may have saved meanwhile
                    _swap(staging, folder, owned)
            except InputError as error:
                kept = staging.rename(folder / f"unsaved-{secrets.token_hex(4)}")
                raise WriteError(f"{error} This run's files are kept in {kept}.") from error
        finally:
            shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _sole_writer(folder: Path) -> Iterator[None]:
    from filelock import SoftFileLock, Timeout

    try:
        # Unlike the system's locks, this kind works on network drives and leaves no file behind.
        lock = SoftFileLock(folder / _LOCK, timeout=_LOCK_SECONDS).acquire()
    except Timeout as error:
        raise InputError(
            f"Another run is saving to {folder}. If none is, delete {folder / _LOCK}."
        ) from error
    with lock:
        yield


def _swap(staging: Path, folder: Path, owned: tuple[str, ...]) -> None:
    """Nothing is deleted until every new file is in place, so that each move can be undone."""
    earlier = folder / f"earlier-{secrets.token_hex(4)}"
    new = sorted(staging.iterdir(), key=lambda file: file.name == owned[0])
    moves = [(folder / name, earlier / name) for name in owned if (folder / name).exists()]
    moves += [(file, folder / file.name) for file in new]
    begun: list[tuple[Path, Path]] = []
    earlier.mkdir()
    try:
        for source, destination in moves:
            begun.append((source, destination))
            with writing(folder / source.name):
                source.replace(destination)
    except BaseException:
        _undo(begun, earlier)
        raise
    shutil.rmtree(earlier, ignore_errors=True)


def undo_moves(moves: list[tuple[Path, Path]]) -> None:
    """Of those that were made. It can be interrupted, and called again."""
    for source, destination in reversed(moves):
        if not source.exists() and destination.exists():
            destination.replace(source)


def _undo(moves: list[tuple[Path, Path]], earlier: Path) -> None:
    try:
        undo_moves(moves)
        earlier.rmdir()
    except OSError as error:
        raise InputError(
            f"Saving to {earlier.parent} failed half way: {_cause_and_remedy(error)} Earlier "
            f"files that are missing there are in {earlier}."
        ) from error
