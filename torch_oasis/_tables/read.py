"""Recognise a file by its content, and hand it to its reader."""

import re
import zipfile
from pathlib import Path, PurePosixPath

from .._runtime.wording import listing
from . import arrays
from .encoding import as_utf8
from .foreign import refuse_foreign
from .source import TEXT_EXPANSION, Source
from .table import Format, Table

_BINARY_SUFFIX = re.compile(r"\.(np[yz]|pth?|parquet|feather|arrow|xlsx|safetensors)")
_LIBSVM_LINE = re.compile(rb"[-+\d.eE]+(\s+qid:\d+)?(\s+\d+:[-+\w.]+)+\s*(#.*)?")
_LINE_WITH_COLON = re.compile(rb"(?<![^\r\n])(?!#)[^\r\n:]*+:[^\r\n]*")
_JSON = re.compile(rb'(?:\s|(?:#|//).*)*+(\{\s*"|\[\s*[\[{]|\[[-+\d.eE,\s]*\]\s*(\[|$))')


def read_table(path: Path, form: Format, memory_limit: int) -> Table:
    """Open any supported file. `.npy` and Parquet stay on disk; the rest must fit the limit."""
    if path.is_dir():
        from .arrow.parquet import read_folder

        return read_folder(path, form, memory_limit)
    return _read(Source.at(path, memory_limit), form)


def _read(source: Source, form: Format, archives: bool = True) -> Table:
    # The readers that need pyarrow are imported on use, since it is optional.
    head = source.read(16)
    refuse_foreign(source)
    if head.startswith(b"\x93NUMPY"):
        return arrays.read_npy(source)
    if head.startswith(b"PAR1") and (b"\0" in source.read(4096) or source.suffix == ".parquet"):
        from .arrow.parquet import ParquetTable

        return ParquetTable(source.path, [source], form)
    if head.startswith((b"ARROW1\0", b"\xff\xff\xff\xff")):
        from .arrow.typed import read_arrow

        return read_arrow(source, form)
    if head[4:9] == b"\0\0\0\0{":
        return arrays.read_safetensors(source, form)
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")) and archives:
        with source.open() as file, source.unpacking(), zipfile.ZipFile(file) as archive:
            return _read_archive(source, archive, form)
    if _BINARY_SUFFIX.fullmatch(source.suffix):
        raise ValueError(
            f"{source.path} is not a valid {source.suffix} file: it is corrupt or cut short. "
            "Save it again."
        )
    return _read_text(source, form)


def _read_archive(source: Source, archive: zipfile.ZipFile, form: Format) -> Table:
    source.require(sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if not _is_clutter(name)]
    if any(name.endswith("data.pkl") for name in names):
        return arrays.read_torch(source, form)
    if "[Content_Types].xml" in names:
        from .arrow.spreadsheet import read_xlsx

        return read_xlsx(source, form)
    if all(name.endswith(".npy") for name in archive.namelist()):
        return arrays.read_npz(source, archive, form)
    if len(names) != 1:
        raise ValueError(
            f"{source.path} holds {len(names)} files ({listing(names)}); unpack it, and pass "
            "those that you want."
        )
    with archive.open(names[0]) as member:
        inner = Source(source.path / PurePosixPath(names[0]).name, source.memory_limit)
        return _read(inner.filled(member), form, archives=False)


def _is_clutter(name: str) -> bool:
    """Folders, and what macOS adds to an archive."""
    return name.endswith(("/", ".DS_Store")) or name.startswith("__MACOSX/")


def _read_text(source: Source, form: Format) -> Table:
    source.require(TEXT_EXPANSION * source.size)
    text = as_utf8(source, form)
    if source.suffix not in (".csv", ".tsv"):
        first = _LINE_WITH_COLON.search(text) if b":" in text else None
        if first and _LIBSVM_LINE.fullmatch(first[0].strip()):
            return arrays.read_libsvm(source, text)
    if _JSON.match(text) or source.suffix in (".jsonl", ".ndjson"):
        from .arrow.typed import read_json_lines

        return read_json_lines(source, text, form)
    from .arrow.delimited import read_delimited

    return read_delimited(source.path, text, form)
