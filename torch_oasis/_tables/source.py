"""A file's bytes: on disk, from a pipe, or unpacked."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, Self

from .._runtime import checks, memory

STANDARD_INPUT = Path("-")
TEXT_EXPANSION = 4  # bytes in memory for each byte of a text file

_CHUNK = 1 << 20
_PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd", ".zip")
_REMEDY = "raise --memory-limit, or convert it to Parquet or .npy, which may exceed memory"


def _zstd(file: IO[bytes]) -> Any:
    return checks.extra("pyarrow", "tables").CompressedInputStream(file, "zstd")


_PACKED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18": _zstd,
}


@dataclass(frozen=True)
class Source:
    """The content is in `data`, or else in the file at `path`."""

    path: Path
    memory_limit: int
    data: bytes | None = None

    @classmethod
    def at(cls, path: Path, memory_limit: int) -> Self:
        """A file or a pipe, unpacked if it is compressed."""
        source = cls(path, memory_limit)
        if path == STANDARD_INPUT:
            source = cls(Path("standard input"), memory_limit).filled(sys.stdin.buffer)
        elif not path.is_file():  # a pipe can be read only once
            with path.open("rb") as pipe:
                source = source.filled(pipe)
        head = source.read(16)
        for magic, unpack in _PACKED.items():
            if re.match(magic, head):
                with source.open() as file, source.unpacking(), unpack(file) as content:
                    return source.filled(content)
        return source

    @property
    def size(self) -> int:
        """In bytes."""
        return self.path.stat().st_size if self.data is None else len(self.data)

    @property
    def suffix(self) -> str:
        """The extension that tells the format: `.csv` in `rows.CSV.gz`."""
        suffixes = [each.lower() for each in self.path.suffixes]
        return next((each for each in reversed(suffixes) if each not in _PACKED_SUFFIXES), "")

    def open(self) -> IO[bytes]:
        """The content, from its start."""
        return self.path.open("rb") if self.data is None else io.BytesIO(self.data)

    def read(self, size: int = -1) -> bytes:
        """The content, or its first bytes."""
        with self.open() as file:
            return file.read(size)

    def require(self, size: int) -> None:
        """Refuse a file that needs more memory than the limit."""
        memory.require(size, self.memory_limit, f"Reading {self.path}", _REMEDY)

    def filled(self, stream: IO[bytes]) -> Self:
        """With the content of a stream, which is given up as soon as it is too long."""
        content = io.BytesIO()
        while content.write(stream.read(_CHUNK)):
            self.require_so_far(TEXT_EXPANSION * content.tell())
        return replace(self, data=content.getvalue())

    def require_so_far(self, size: int) -> None:
        """`require` for a file whose whole size is not known yet."""
        if size > self.memory_limit:
            raise MemoryError(
                f"{self.path} expands past the memory limit of "
                f"{memory.readable(self.memory_limit)}; {_REMEDY}."
            )

    @contextmanager
    def unpacking(self) -> Iterator[None]:
        """Name the file when it turns out to be damaged."""
        try:
            yield
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise corrupt(self.path, error) from error
        except RuntimeError as error:  # a password, or a rare method of compression
            raise ValueError(f"{self.path} cannot be unpacked ({error}); unpack it.") from error


def corrupt(path: Path, cause: object) -> ValueError:
    """The error for a file that its format's own reader rejects."""
    return ValueError(f"{path} is corrupt or cut short ({cause!s:.200}); copy or save it again.")
