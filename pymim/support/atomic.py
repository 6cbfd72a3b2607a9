"""Files appear whole or not at all, and nothing is replaced unasked."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pymim.errors import InputError


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror or error}. Free some space, or choose "
            "another place."
        ) from error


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


def check_free(folder: Path, names: tuple[str, ...], overwrite: bool) -> None:
    """Called before the work as well, so that none is wasted."""
    nearest = next(place for place in (folder, *folder.resolve().parents) if place.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written to. Choose another place.")
    taken = [name for name in names if (folder / name).exists()]
    if taken and not overwrite:
        raise InputError(
            f"{folder} already holds {taken[0]}. Choose another place, or add --overwrite."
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
            for name in owned:
                (folder / name).unlink(missing_ok=True)
            for file in sorted(staging.iterdir(), key=lambda file: file.name == owned[0]):
                file.replace(folder / file.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
