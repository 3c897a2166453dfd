"""Files of arrays: NumPy's, torch's, safetensors, SciPy's sparse matrices and LIBSVM."""

import io
import math
import zipfile
from collections.abc import Iterator, Mapping
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from .._data import tile_height
from .._data.convert import float_dtype
from .._preparation.categories import spelt
from .._runtime import checks, memory, storage
from .._runtime.linalg import spans
from .._runtime.wording import listing
from .schema import Kind
from .source import Source, corrupt
from .table import Coder, Format, Table, Texts

_NAME_BYTES = 300  # for each column, however empty


class ArrayTable(Table):
    """An array, a memory map or a SciPy CSR matrix."""

    is_matrix = True

    def __init__(self, source: Source, values: Any, first: int | None = None) -> None:
        """If the file numbers its columns, they are named from `first` on."""
        what = f"Naming the {values.shape[1]:,} columns of {source.path}"
        remedy = "check its largest column index, or raise --memory-limit"
        memory.require(_NAME_BYTES * values.shape[1], source.memory_limit, what, remedy)
        start = first or 0
        columns = {name: [name] for name in map(str, range(start, start + values.shape[1]))}
        super().__init__(source.path, values.shape[0], columns, first is not None)
        self._values = values
        self.is_sparse = hasattr(values, "tocsr")
        self.entries = values.nnz if self.is_sparse else values.size
        if not isinstance(values, np.memmap):
            index_bytes = 4 if self.is_sparse else 0
            self.held_bytes = self.entries * (values.dtype.itemsize + index_bytes)

    def scan(self, rows: Any, names: list[str], coders: Mapping[str, Coder]) -> Iterator[Any]:
        width = len(self.names)
        whole = names == self.names
        # A sparse file ends at the last column that it happens to use. Others are all zeros.
        positions = [] if whole else [self.positions.get(name, width) for name in names]
        for span in spans(len(rows), tile_height(self.entries // self.count)):
            wanted = rows[span]
            consecutive = wanted[-1] - wanted[0] == len(wanted) - 1  # a slice needs no copy
            part = self._values[slice(wanted[0], wanted[-1] + 1) if consecutive else wanted]
            if self.is_sparse and not whole:
                part.resize(len(wanted), width + 1)
            yield part if whole else part[:, positions]

    def column(self, rows: Any, name: str) -> Any:
        if name not in self.extras:
            return super().column(rows, name)
        return self._extra(rows, name).astype(np.float64)

    def texts(self, rows: Any, name: str, verbatim: bool = False) -> Iterator[Texts]:
        values = self._extra(rows, name) if name in self.extras else self.column(rows, name)
        different, codes = np.unique(values, return_inverse=True)
        yield np.where(values == values, codes, -1), [spelt(value) for value in different.tolist()]

    def kind(self, name: str) -> Kind:
        return "text" if name in self.extras and self.extras[name].dtype.kind in "US" else "numbers"

    def dtype(self, names: list[str]) -> torch.dtype:
        return float_dtype(self._values)

    def _extra(self, rows: Any, name: str) -> Any:
        values = self.extras[name]
        if values.dtype.kind not in "biufUS" or values.size != self.count:
            raise ValueError(f"{self.path}: {name!r} must be one number or label for each row.")
        return values.reshape(-1)[rows]


def read_npy(source: Source) -> Table:
    """One array, which stays on disk if it is there."""
    with source.open() as file:
        _check_header(file, source.size, str(source.path))
        file.seek(0)
        values = np.load(source.path, mmap_mode="r") if source.data is None else np.load(file)
    return _from_arrays(source, {"x": values}, Format())


def read_npz(source: Source, archive: zipfile.ZipFile, form: Format) -> Table:
    """Several arrays, or one sparse matrix."""
    for member in archive.infolist():
        with archive.open(member) as file:
            _check_header(file, member.file_size, f"{source.path} ({member.filename})")
    with source.open() as file:
        if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            matrix = checks.extra("scipy.sparse", "tables").load_npz(file)
            return ArrayTable(source, matrix.tocsr())
        with np.load(file) as arrays:
            return _from_arrays(source, dict(arrays), form)


def read_torch(source: Source, form: Format) -> Table:
    """A tensor, or several in a dict or a list."""
    if source.data is not None:
        raise ValueError(f"{source.path} holds a .pt file, which is only read from disk as it is.")
    content = storage.read_tensors(source.path, "a file of tensors")
    if isinstance(content, list | tuple):
        content = dict(zip("xy", content, strict=True) if len(content) == 2 else enumerate(content))
    return _from_tensors(source, content if isinstance(content, dict) else {"x": content}, form)


def read_safetensors(source: Source, form: Format) -> Table:
    """Named tensors."""
    library = checks.extra("safetensors.torch", "tables")
    source.require(source.size)
    try:
        data = source.data
        tensors = library.load_file(source.path) if data is None else library.load(data)
    except checks.extra("safetensors", "tables").SafetensorError as error:
        raise corrupt(source.path, error) from error
    return _from_tensors(source, tensors, form)


def read_libsvm(source: Source, text: bytes) -> Table:
    """Sparse rows, each after its label."""
    load = checks.extra("sklearn.datasets", "tables").load_svmlight_file
    try:
        values, labels = load(io.BytesIO(text.replace(b"\r", b"\n")), zero_based=True)
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{source.path} is not valid LIBSVM ({error!s:.200}); mend it.") from error
    # Columns are named by their indices in the file, so both ways of counting match up later.
    first = 0 if (values.indices == 0).any() else 1
    table = ArrayTable(source, values[:, first:].tocsr(), first)
    table.extras = {"label": labels}
    return table


def _check_header(file: IO[bytes], size: int, name: str) -> None:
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


def _from_tensors(source: Source, entries: dict[Any, Any], form: Format) -> Table:
    arrays = {}
    for key, tensor in entries.items():
        if isinstance(tensor, Tensor):
            tensor = tensor.to_dense()
            narrow = tensor.is_floating_point() and tensor.itemsize < 4  # NumPy lacks bfloat16
            arrays[str(key)] = (tensor.float() if narrow else tensor).numpy(force=True)
    return _from_arrays(source, arrays, form)


def _from_arrays(source: Source, arrays: dict[str, Any], form: Format) -> Table:
    path = source.path
    key = form.key or form.usual("key")
    if form.key is None and key not in arrays:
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
    table = ArrayTable(source, values.reshape(len(values), math.prod(values.shape[1:])))
    table.extras = {name: each for name, each in arrays.items() if each.shape[:1] == (len(values),)}
    return table
