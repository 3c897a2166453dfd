"""Turn what users hold into arrays and tensors, without ever changing it."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.precision import HOST, working


def as_array(data: Any) -> Any:
    """A tensor, or something that slices like a NumPy array. Memory maps stay on disk."""
    if isinstance(data, Tensor):
        array: Any = data
    elif hasattr(data, "tocoo"):
        array = _from_scipy(data)
    elif hasattr(data, "columns") and hasattr(data, "to_numpy"):
        array = _from_frame(data)
    elif isinstance(data, np.ma.MaskedArray):
        array = np.ma.filled(data.astype(np.promote_types(data.dtype, np.float32)), np.nan)
    elif isinstance(getattr(data, "dtype", None), np.dtype) and data.dtype.kind in "biufc":
        array = np.asarray(data) if isinstance(data, np.matrix) or data.ndim < 2 else data
    else:
        array = _numeric(data, f"The data ({type(data).__name__})")
    if array.is_complex() if isinstance(array, Tensor) else array.dtype.kind == "c":
        raise TypeError("The data is complex; pass its real and imaginary parts as columns.")
    if isinstance(array, Tensor) and array.layout != torch.strided:
        return array.to_sparse_coo().coalesce()
    return array


def as_matrix(data: Any, width: int | None = None) -> Any:
    """`as_array`, with a point a row. A known `width` lets leading dimensions be flattened."""
    array = as_array(data)
    shape = tuple(array.shape)
    if shape == (0,):
        return array.reshape(0, width or 0)
    if len(shape) > 2 and width is not None:
        checks.width(shape[-1], width)
        return array.reshape(-1, width)
    if len(shape) != 2:
        raise ValueError(
            f"The data has shape {shape}, but must be a matrix with one point a row; "
            "reshape it with x.reshape(len(x), -1)."
        )
    return array


def as_tensor(data: Any, device: torch.device | None = None) -> Tensor:
    """A floating-point tensor. Tensors keep their device and their place in autograd's graph."""
    array = as_array(data)
    if not isinstance(array, Tensor):
        return from_numpy(array[...], float_dtype(array)).to(device)
    return array if array.is_floating_point() else array.to(float_dtype(array))


def as_targets(targets: Any, rows: int, device: torch.device) -> Tensor:
    """Integer labels or real values, one entry or one row for each row of data."""
    if not isinstance(targets, Tensor):
        values = np.asarray(targets)
        if values.dtype.kind not in "biuf":
            raise TypeError(
                f"targets must be integer labels or real values, got dtype {values.dtype}; "
                "encode them, for example with numpy.unique(y, return_inverse=True)."
            )
        exact = np.promote_types(values.dtype, "f4") if values.dtype.kind == "f" else np.int64
        targets = torch.from_numpy(values.astype(exact))
    if targets.ndim not in (1, 2) or len(targets) != rows:
        raise ValueError(
            f"targets has shape {tuple(targets.shape)}, but the data has {rows} rows; "
            "pass one label, value or row of values for each."
        )
    if not targets.isfinite().all():
        row = int((~targets.isfinite()).nonzero()[0, 0])
        raise ValueError(f"targets has NaN or inf at row {row}; drop that row or fill it in.")
    dtype = working(targets.dtype) if targets.is_floating_point() else torch.int64
    return targets.detach().to(device, dtype)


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


def _from_scipy(matrix: Any) -> Tensor:
    ordered = matrix.tocsr(copy=True)
    ordered.sum_duplicates()
    entries = ordered.tocoo()
    indices = torch.as_tensor(np.stack([entries.row, entries.col]), device=HOST).long()
    return sparse(indices, as_tensor(entries.data), entries.shape)


def _from_frame(frame: Any) -> Any:
    values = frame.to_numpy()
    if values.dtype.kind in "biuf":
        return values
    columns = []
    for name in frame.columns:
        column = frame[name]
        if hasattr(column, "isna"):  # pandas' own missing value does not convert to a float
            column = column.astype(object).mask(column.isna(), np.nan)
        columns.append(_numeric(column, f"Column {name!r}"))
    return np.column_stack(columns)


def _numeric(data: Any, what: str) -> Any:
    try:
        array = np.asarray(data)
        if array.ndim == 0 or array.dtype.kind in "USMmV":
            raise TypeError(f"found {array.dtype}")
        return array if array.dtype.kind in "biufc" else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{what} is not a regular array of numbers ({error}); pass rows of equal length, "
            "with any text encoded or dropped."
        ) from error
