"""Files that are written whole or not at all, and read without running anything in them."""

import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch

from . import checks

FORMAT_VERSION = 2
_SAFE_TORCH = "2.10"  # before it, a crafted file can defeat weights_only (CVE-2026-24747)

FilePath = str | os.PathLike[str]


@contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is complete."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file; give a file name.")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise type(error)(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged; "
            "check the folder, its permissions and the free space."
        ) from error
    finally:
        partial.unlink(missing_ok=True)


def write(path: FilePath, kind: str, content: dict[str, Any]) -> None:
    """Store primitives and tensors, marked with their kind and the format version."""
    with atomic_write(path) as file:
        try:
            torch.save({"kind": kind, "format_version": FORMAT_VERSION, **content}, file)
        except RuntimeError as error:  # torch's writer hides a full disk behind this
            raise error.__context__ or OSError(str(error)) from None


def read(path: FilePath, kind: str, content: Any = None) -> dict[str, Any]:
    """The content that `write` stored. One that was read already is only checked."""
    if content is None:
        content = read_tensors(path, f"a saved {kind}")
    found = content.get("kind") if isinstance(content, dict) else None
    if found != kind:
        holds = f"a {found}" if isinstance(found, str) else "something else"
        raise ValueError(
            f"{path} is not a saved {kind}: it holds {holds}. Pass a file from save()."
        )
    check_version(content.get("format_version"), str(path))
    return dict(content)


def read_tensors(path: FilePath, expected: str) -> Any:
    """A `torch.save` file of primitives and tensors. Any other object in it is refused."""
    with Path(path).open("rb") as file:
        # Versions compare by release number. Any file but a zip is refused unread.
        if torch.__version__ < _SAFE_TORCH and zipfile.is_zipfile(file):
            checks.warn(
                f"Under torch {torch.__version__}, a crafted file can run code as it is loaded "
                f"(CVE-2026-24747); open only files that you trust, or use torch {_SAFE_TORCH}."
            )
        try:
            with zipfile.ZipFile(file) as archive:  # torch does not verify the checksums
                claimed = sum(member.file_size for member in archive.infolist())
                if claimed > os.fstat(file.fileno()).st_size or archive.testzip():
                    raise zipfile.BadZipFile
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is not {expected}: it is corrupt, or holds Python objects, which are "
                "never unpickled. Restore it from a copy, or save it again with tensors only."
            ) from error


def check_version(version: Any, source: str) -> None:
    """Refuse state that a later release wrote."""
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade torch-oasis to open newer files."
        )
