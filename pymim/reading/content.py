"""A file's bytes, unpacked if need be, as a stream whose size is known to be within the limits."""

import bz2
import gzip
import hashlib
import io
import lzma
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from pymim import limits
from pymim.errors import InputError, suggest

Opener = Callable[[], AbstractContextManager[IO[bytes]]]
ZIP = b"PK\x03\x04"
BLOCK = 1 << 20
# Unpacked bytes after which the start of a text file tells how large the whole will be.
_TELLING = 16 * BLOCK
_MARGIN = 1.25  # how far past the limit such a forecast must be
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda packed: io.BufferedReader(
        pa.CompressedInputStream(packed, "zstd")
    ),
}


@dataclass(frozen=True)
class Content:
    """It can be opened any number of times, so a large file need never be in memory."""

    name: str
    size: int
    open: Opener

    def read(self, count: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(count)

    def sha256(self) -> str:
        digest = hashlib.sha256()
        with self.open() as stream:
            while block := stream.read(BLOCK):
                digest.update(block)
        return digest.hexdigest()


def in_memory(name: str, data: bytes) -> Content:
    return Content(name, len(data), lambda: io.BytesIO(data))


def gigabytes(size: float) -> str:
    return f"{size / 1e9:.3g} GB"


def stored(path: Path) -> Content:
    """The bytes as they lie in the file."""
    try:
        with path.open("rb") as file:
            if not path.is_file():
                return _piped(file, path.name)
        size = path.stat().st_size
    except FileNotFoundError as error:
        nearby = [file.name for file in path.parent.glob(f"*{path.suffix}")] if path.suffix else []
        hint = suggest(path.name, nearby) if nearby else "Check the path."
        raise InputError(f"There is no file {str(path)!r}. {hint}") from error
    except InputError:
        raise
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        is_locked = isinstance(error, PermissionError) and path.is_file()
        remedy = "Close it in other programs, or check your rights." if is_locked else None
        raise InputError(
            f"Cannot open {str(path)[:200]!r}: {cause}. {remedy or 'Give a data file.'}"
        ) from error
    if size > limits.FILE_BYTES:
        raise InputError(
            f"{path.name} is {gigabytes(size)}, past the limit of {gigabytes(limits.FILE_BYTES)} "
            f"for a file. Save only the rows and columns that the analysis needs."
        )
    return Content(path.name, size, lambda: path.open("rb"))


def _piped(file: IO[bytes], name: str) -> Content:
    """A pipe can be read only once, so it has to be held."""
    held = io.BytesIO()
    while block := file.read(BLOCK):
        held.write(block)
        if held.tell() > limits.PIPED_BYTES:
            raise InputError(
                f"{name} gives over {gigabytes(limits.PIPED_BYTES)}, past the limit for a pipe. "
                f"Save the data in a file."
            )
    return in_memory(name, held.getvalue())


def unpacked(packed: Content, is_text: Callable[[bytes], bool]) -> Content:
    """`is_text` tells, from the first unpacked bytes, whether the rest will be much like them."""
    start = packed.read(16)
    if start.startswith(ZIP):
        return _only_member(packed, is_text)
    unpack = next((f for magic, f in _UNPACKERS.items() if re.match(magic, start)), None)
    if unpack is None:
        return packed

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with packed.open() as file, unpack(file) as stream:
            yield stream

    with packed.open() as file, unpack(source := _SmallReads(file, packed.size)) as stream:
        first = stream.read(BLOCK)
        block, size, is_even = first, 0, is_text(first)
        limit = _limit(is_even)
        while block:
            size += len(block)
            # bzip2 would take a minute to reach the limit itself.
            forecast = size * packed.size / source.taken if is_even and size >= _TELLING else 0
            if size > limit:
                raise _unpacks_too_far(packed.name, limit, "more than that")
            if forecast > _MARGIN * limit:
                amount = f"{gigabytes(forecast)} or so, to judge by its start"
                raise _unpacks_too_far(packed.name, limit, amount)
            block = stream.read(BLOCK)
    if size == len(first):
        return in_memory(packed.name, first)
    return Content(packed.name, size, opened)


class _SmallReads(io.RawIOBase):
    """Gives a file out in small pieces, so that what was taken is close to what was unpacked."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.most, self.taken = file, max(size // 2000, 16), 0

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        piece = self.file.read(self.most if size < 0 else min(size, self.most))
        self.taken += len(piece)
        return piece


def _limit(is_text: bool) -> int:
    return limits.UNPACKED_TEXT_BYTES if is_text else limits.UNPACKED_OTHER_BYTES


def _unpacks_too_far(name: str, limit: int, amount: str) -> InputError:
    return InputError(
        f"{name} unpacks past the limit of {gigabytes(limit)}: it holds {amount}. Save only the "
        f"rows and columns that the analysis needs, or give it uncompressed, up to "
        f"{gigabytes(limits.FILE_BYTES)}."
    )


def _members(packed: Content) -> list[zipfile.ZipInfo]:
    """None of them can be read past the size that it states."""
    with packed.open() as file, zipfile.ZipFile(file) as archive:
        return [m for m in archive.infolist() if not m.is_dir() and "__MACOSX" not in m.filename]


def check_parts(workbook: Content) -> None:
    size = sum(member.file_size for member in _members(workbook))
    if size > limits.UNPACKED_OTHER_BYTES:
        raise _unpacks_too_far(workbook.name, limits.UNPACKED_OTHER_BYTES, gigabytes(size))


def _only_member(packed: Content, is_text: Callable[[bytes], bool]) -> Content:
    members = _members(packed)
    if len(members) != 1:
        return packed

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with packed.open() as file, zipfile.ZipFile(file) as zipped, zipped.open(members[0]) as one:
            yield one

    member = Content(packed.name, members[0].file_size, opened)
    limit = _limit(is_text(member.read(BLOCK)))
    if member.size > limit:
        raise _unpacks_too_far(packed.name, limit, gigabytes(member.size))
    return member


def file_hash(path: Path) -> str:
    return stored(path).sha256()
