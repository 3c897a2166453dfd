"""Recognise a file by its content, and read the binary formats and LIBSVM."""

import io
import math
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._runtime import checks, memory, storage
from .delimited import read_delimited
from .dialect import open_text
from .table import Format, Table, arrow, encode_text, listing

_LIBSVM_LINE = re.compile(r"\s*[-+\d.eE]+(\s+qid:\d+)?(\s+\d+:[-+\w.]+)+\s*(#.*)?")
_TEXT_EXPANSION = 4  # bytes in memory for each byte of a text file


def read_table(path: Path, form: Format, memory_limit: int) -> Table:
    """Read any supported file. Only `.npy` stays on disk; the rest must fit `memory_limit`."""
    with path.open("rb") as file:
        magic = file.read(6)
    suffix = path.suffix.lower()

    def fits(size: int) -> None:
        remedy = "raise --memory-limit, or convert it to .npy, which is read in place"
        memory.require(size, memory_limit, f"Reading {path}", remedy)

    if magic == b"\x93NUMPY":
        with path.open("rb") as file:
            _check_header(file, path.stat().st_size, str(path))
        return _from_arrays(path, {"x": np.load(path, mmap_mode="r")}, None)
    if magic.startswith(b"PAR1"):
        return _read_parquet(path, form, fits)
    if magic.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            fits(sum(member.file_size for member in archive.infolist()))
            return _read_archive(path, archive, form)
    if suffix in (".npy", ".npz", ".pt", ".pth", ".parquet"):
        raise ValueError(
            f"{path} is not a valid {suffix} file: it is corrupt or cut short. Save it again."
        )
    fits(_TEXT_EXPANSION * path.stat().st_size)
    with open_text(path, form) as text:
        first = next((line for line in text if ":" in line and line[0] != "#"), "")
        if suffix not in (".csv", ".tsv") and _LIBSVM_LINE.fullmatch(first.strip()):
            text.seek(0)
            return _read_libsvm(path, text.read())
        text.seek(0)
        return read_delimited(path, text, form)


def _check_header(file: Any, size: int, name: str) -> None:
    """Refuse an array that NumPy would unpickle, or allocate for and then fail to fill."""
    try:
        version = np.lib.format.read_magic(file)
        reader = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = reader(file)
    except Exception as error:
        raise ValueError(f"{name} has a corrupt header; save it again.") from error
    if dtype.hasobject:
        raise ValueError(f"{name} holds Python objects, which are never unpickled; save numbers.")
    if (claimed := math.prod(shape) * dtype.itemsize) > size - file.tell():
        raise ValueError(
            f"{name} is cut short: its header claims shape {shape}, or "
            f"{memory.readable(claimed)}, but it holds {memory.readable(size - file.tell())}. "
            "Copy or save it again."
        )


def _read_archive(path: Path, archive: zipfile.ZipFile, form: Format) -> Table:
    names = archive.namelist()
    if any(name.endswith("data.pkl") for name in names):
        content = storage.read_tensors(path, "a file of tensors")
        if isinstance(content, list | tuple):
            content = (
                dict(zip("xy", content, strict=True))
                if len(content) == 2
                else dict(enumerate(content))
            )
        entries = content if isinstance(content, dict) else {"x": content}
        arrays = {str(key): _to_numpy(t) for key, t in entries.items() if isinstance(t, Tensor)}
        return _from_arrays(path, arrays, form.key)
    if not all(name.endswith(".npy") for name in names):
        raise ValueError(
            f"{path} is a spreadsheet or a zip archive; save the table as CSV or Parquet."
        )
    try:
        for member in archive.infolist():
            with archive.open(member) as file:
                _check_header(file, member.file_size, f"{path} ({member.filename})")
        if {"format.npy", "shape.npy", "data.npy"} <= set(names):
            return Table(path, checks.extra("scipy.sparse", "tables").load_npz(path).tocsr())
        with np.load(path) as arrays:
            return _from_arrays(path, dict(arrays), form.key)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is corrupt ({error}); copy or save it again.") from error


def _to_numpy(tensor: Tensor) -> Any:
    tensor = tensor.detach().to_dense()
    return (
        tensor.float() if tensor.is_floating_point() and tensor.itemsize < 4 else tensor
    ).numpy()


def _from_arrays(path: Path, arrays: dict[str, Any], key: str | None) -> Table:
    if key is None:
        matrices = [name for name, array in arrays.items() if array.ndim > 1] or list(arrays)
        likely = [name for name in matrices if name.lower() == "x"] or matrices
        key = likely[0] if len(likely) == 1 else None
    if key not in arrays:
        raise ValueError(f"{path} holds the arrays {listing(list(arrays))}; choose one with --key.")
    values = arrays.pop(key)
    if values.dtype.kind not in "biuf" or not values.ndim:
        raise ValueError(
            f"{path} holds {values.dtype} of shape {values.shape}; save rows of real numbers."
        )
    if values.ndim > 2:
        checks.warn(f"{path} has shape {values.shape}; each item is flattened into one row.")
    extras = {name: array for name, array in arrays.items() if array.shape[:1] == values.shape[:1]}
    return Table(path, values.reshape(len(values), math.prod(values.shape[1:])), extras=extras)


def _read_parquet(path: Path, form: Format, fits: Any) -> Table:
    pa = arrow()
    try:
        file = arrow("pyarrow.parquet").ParquetFile(path)
        fits(16 * file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{path} is corrupt ({error}); copy or save it again.") from error
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names, columns, levels, problems = [], [], {}, {}
    for name, chunks in zip(table.column_names, table.columns, strict=True):
        if name in index:
            continue
        column, kind = chunks.combine_chunks(), chunks.type
        numeric = ("is_integer", "is_floating", "is_boolean", "is_decimal", "is_null")
        names.append(name := name.strip())
        values = np.zeros(len(column))
        if pa.types.is_nested(kind):
            problems[name] = f"holds {kind}; spread it over plain columns"
        elif (
            any(getattr(pa.types, test)(kind) for test in numeric) and name not in form.text_columns
        ):
            values = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
            values = form.without_marks(values)
        else:
            try:
                values, levels[name] = encode_text(column.cast(pa.string()))
            except pa.ArrowException:
                problems[name] = f"holds {kind}, not numbers or text; leave it out with --columns"
        columns.append(values)
    return Table(path, np.column_stack(columns or [np.zeros(0)]), names, levels, problems)


def _read_libsvm(path: Path, text: str) -> Table:
    load = checks.extra("sklearn.datasets", "tables").load_svmlight_file
    try:
        values, labels = load(io.BytesIO(text.replace("\r", "\n").encode()), zero_based=True)
    except ValueError as error:
        raise ValueError(f"{path} is not valid LIBSVM ({error}); mend that entry.") from error
    # Columns are named by their indices in the file, so both ways of counting match up later.
    first = 0 if (values.indices == 0).any() else 1
    names = [str(i) for i in range(first, values.shape[1])]
    return Table(path, values[:, first:].tocsr(), names, extras={"label": labels})
