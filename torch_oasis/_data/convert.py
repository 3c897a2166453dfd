"""Turn what users hold into arrays and tensors, without ever changing it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.devices import move
from .._runtime.precision import HOST
from .columns import Names, arrangement, is_table, split

_FOR_ROWS = "pass rows of equal length, with any text dropped or encoded, as by pandas.get_dummies"
_FOR_TARGETS = (
    "pass text labels encoded as integers, as by numpy.unique(labels, return_inverse=True), or "
    "use torch_oasis.sklearn.KernelRidgeClassifierCV, which takes text"
)


def as_array(data: Any, what: str = "The data") -> Any:
    """A tensor, or something that slices like a NumPy array. Memory maps stay on disk."""
    if isinstance(data, Tensor):
        array: Any = data
    elif hasattr(data, "tocoo"):
        array = _from_scipy(data)
    elif is_table(data):
        array = from_table(data, None)[0]
    elif isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        floating = np.promote_types(data.dtype, np.float32)
        array = np.ma.filled(data.astype(floating), np.nan) if np.ma.is_masked(data) else data.data
    elif isinstance(getattr(data, "dtype", None), np.dtype) and data.dtype.kind in "biufc":
        array = np.asarray(data) if isinstance(data, np.matrix) or data.ndim < 2 else data
    elif holds_arrays(data):
        array = _from_parts(data, what)
    else:
        array = _numeric(data, f"{what} ({type(data).__name__})")
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind == "c":
        raise TypeError(f"{what} is complex; pass its real and imaginary parts as columns.")
    if isinstance(array, Tensor) and array.layout != torch.strided:
        return array.to_sparse_coo().coalesce() if array.ndim == 2 else array.to_dense()
    return array


def as_named_array(data: Any, names: Names) -> tuple[Any, Names]:
    """`as_array` with a table's columns in the order of `names`, and the names that now hold."""
    if is_table(data):
        return from_table(data, names)
    if holds_arrays(data) and is_table(data[0]):
        parts = []
        for table in data:
            part, names = as_named_array(table, names)
            parts.append(part)
        return as_array(parts), names
    if names and _is_table_row(data, names):
        return from_table(data.to_frame().T, names)[0][0], names
    return as_array(data), names


def as_matrix(data: Any) -> Any:
    """`as_array`, with a point a row."""
    return flattened(as_array(data), None, batches=holds_arrays(data))


def flattened(array: Any, width: int | None, *, batches: bool = False) -> Any:
    """The rows of an array. Leading dimensions are joined if `width` is known, or in `batches`."""
    shape = tuple(array.shape)
    if shape == (0,):
        return array.reshape(0, width or 0)
    if len(shape) == 2:
        return array
    if len(shape) == 3 and batches and width is None:
        width = shape[-1]
    if width is None or not shape or (len(shape) == 1 and shape != (width,)):
        expected = f" of {width} features (in_features)" if width else ""
        raise ValueError(
            f"The data has shape {shape}, but must be a matrix with one point a row{expected}; "
            "reshape it with x.reshape(len(x), -1)."
        )
    checks.width(shape[-1], width)
    return array.reshape(-1, width) if isinstance(array, Tensor | np.ndarray) else _Flat(array)


def as_tensor(data: Any, device: torch.device | None = None) -> Tensor:
    """A floating-point tensor. Tensors keep their device and their place in autograd's graph."""
    array = as_array(data)
    if not isinstance(array, Tensor):
        return move(from_numpy(array[...], float_dtype(array)), device or HOST)
    return array if array.is_floating_point() else move(array, array.device, float_dtype(array))


def holds_arrays(data: Any) -> bool:
    """Whether `data` is a list of rows or of batches, each an array of its own."""
    return isinstance(data, list | tuple) and bool(data) and bool(getattr(data[0], "shape", ()))


def from_table(table: Any, names: Names) -> tuple[Any, Names]:
    """A table's columns side by side, and their names. A column of lists gives several."""
    if hasattr(table, "iloc"):  # pandas converts a numeric table whole, often without a copy
        found = tuple(map(str, table.columns))
        order = arrangement(found, names)
        table = table if order is None else table.iloc[:, order]
        if all(isinstance(each, np.dtype) and each.kind in "iuf" for each in set(table.dtypes)):
            return table.to_numpy(), names or found
        columns = split(table)
    else:
        columns = split(table)
        found = tuple(name for name, _ in columns)
        order = arrangement(found, names)
        columns = columns if order is None else [columns[place] for place in order]
    parts = [_numeric(column, f"Column {name!r}") for name, column in columns]
    if len(parts) == 1 and parts[0].ndim > 1:
        return parts[0], names or found
    return np.column_stack(parts) if parts else np.zeros((0, 0)), names or found


def float_dtype(array: Any) -> torch.dtype:
    """float32 if that holds the array's values exactly, or else float64."""
    dtype = array.dtype
    floating = dtype.is_floating_point if isinstance(dtype, torch.dtype) else dtype.kind == "f"
    return torch.float32 if dtype.itemsize <= (4 if floating else 2) else torch.float64


def from_numpy(array: Any, dtype: torch.dtype) -> Tensor:
    """Share memory where torch can. Read-only, reversed and byte-swapped arrays are copied."""
    array = np.require(array, f"f{dtype.itemsize}", ["C", "W", "E", "A"])
    return torch.from_numpy(array if min(array.strides, default=0) >= 0 else array.copy())


def sparse(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A COO matrix from entries that are already distinct and in row order."""
    return torch.sparse_coo_tensor(
        indices, values, shape, device=values.device, is_coalesced=True, check_invariants=False
    )


class _Flat:
    """The rows of a stored array that cannot reshape itself, such as HDF5's or zarr's."""

    ndim = 2

    def __init__(self, array: Any) -> None:
        self._array = array
        self._per_item = math.prod(array.shape[1:-1])
        self.shape = (array.shape[0] * self._per_item, array.shape[-1])
        self.dtype = array.dtype

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, np.ndarray):
            key = np.arange(*(slice(None) if key is ... else key).indices(self.shape[0]))
        if not len(key):
            return np.zeros((0, self.shape[1]), self.dtype)
        items, places = np.unique(key // self._per_item, return_inverse=True)
        adjacent = items[-1] - items[0] == len(items) - 1
        block = np.asarray(self._array[slice(items[0], items[-1] + 1) if adjacent else items])
        return block.reshape(len(items), self._per_item, -1)[places, key % self._per_item]


def _is_table_row(data: Any, names: tuple[str, ...]) -> bool:
    """Whether `data` is a pandas Series of numbers whose index holds the names."""
    if not hasattr(data, "iloc") or not set(names) <= set(map(str, data.index)):
        return False
    return np.ndim(data.iloc[0]) == 0


def _from_scipy(matrix: Any) -> Tensor:
    if matrix.ndim != 2:
        return torch.from_numpy(matrix.toarray())
    ordered = matrix.tocsr(copy=True)
    ordered.sum_duplicates()
    entries = ordered.tocoo()
    indices = torch.as_tensor(np.stack([entries.row, entries.col]), device=HOST).long()
    return sparse(indices, as_tensor(entries.data), entries.shape)


def _from_parts(parts: Any, what: str) -> Any:
    """Arrays of one shape are stacked. Batches of unequal lengths are joined end to end."""
    arrays = [as_array(part, what) for part in parts]
    shapes = {tuple(each.shape) for each in arrays}
    if len(shapes) > 1 and (len({shape[1:] for shape in shapes}) > 1 or arrays[0].ndim < 2):
        raise TypeError(
            f"{what} is not a regular array of numbers (its parts have shapes "
            f"{sorted(shapes)[:3]}); pass rows of equal length."
        )
    if not any(isinstance(each, Tensor) for each in arrays):
        return np.stack(arrays) if len(shapes) == 1 else np.concatenate(arrays)
    tensors = [each if isinstance(each, Tensor) else as_tensor(each) for each in arrays]
    stacked = len(shapes) == 1 and not tensors[0].is_sparse
    return torch.stack(tensors) if stacked else torch.cat(tensors)


def _numeric(data: Any, what: str) -> Any:
    try:
        if hasattr(data, "isna") and data.isna().any():  # pandas' own missing value is no float
            data = data.astype(object).mask(data.isna(), np.nan)
        array = np.asarray(data)
        if array.dtype == object and array.ndim == 1 and len(array):
            cells = np.array(array.tolist())  # integers stay integers, and lists become rows
            array = cells if cells.dtype.kind in "biufc" else array
        if array.ndim == 0 or array.dtype.kind in "USMmV":
            raise TypeError(f"found {array.dtype}")
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        remedy = _FOR_TARGETS if what.startswith("targets") else _FOR_ROWS
        raise TypeError(f"{what} is not a regular array of numbers ({error}); {remedy}.") from error
