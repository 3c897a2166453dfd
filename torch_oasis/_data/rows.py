"""Sources of rows that allow random access, and the interface that streams share with them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime import memory
from .._runtime.devices import move, supported
from .._runtime.linalg import spans
from .._runtime.precision import HOST
from .convert import float_dtype, from_numpy, sparse

# Entries in a tile of rows and their features: enough to hide Python, few enough to stay in cache.
_TILE_ENTRIES = 1 << 21
# An accelerator needs far more to keep its cores busy between launches.
_ACCELERATOR_SCALE = 16
# A view costs no memory however tall it is, and threads wait for each other after each tile.
_VIEW_SCALE = 32


def tile_height(entries_per_row: int, device: torch.device = HOST) -> int:
    """How many rows to handle at once on `device`."""
    scale = 1 if device.type == "cpu" else _ACCELERATOR_SCALE
    return min(max(scale * _TILE_ENTRIES // max(entries_per_row, 1), 256), scale * 16384)


class Rows(ABC):
    """Rows that can be read again and again. They arrive in `dtype`, on `device`, read-only."""

    count: int
    width: int
    dtype: torch.dtype
    device: torch.device
    is_sparse = False
    held_bytes = 0  # of copies that were made to read the source, on its own device

    @property
    def entries_per_row(self) -> int:
        """The numbers that a row takes in memory."""
        return self.width

    def tallest(self, height: int) -> int:
        """The height for work that needs no scratch space, if copies may be `height` rows high."""
        return height

    def known_sums(self) -> Tensor | None:
        """A shift, and each column's sums of x − shift and its square, if they take no pass."""
        return None

    def whole(self, copy_up_to: int) -> Tensor | None:
        """All rows as one dense matrix, unless that takes a copy of more entries than this."""
        if self.is_sparse or self.count * self.width > copy_up_to:
            return None
        whole = torch.empty(self.count, self.width, dtype=self.dtype, device=self.device)
        for span, x in self.tiles(tile_height(self.width, self.device)):
            whole[span] = x
        return whole

    @abstractmethod
    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        """All rows in order, at most `height` at a time, each tile with its place."""

    @abstractmethod
    def take(self, positions: Tensor) -> Tensor:
        """The rows at ascending `positions`."""


class StoredRows(Rows):
    """Rows of which any stretch can be read."""

    @abstractmethod
    def between(self, span: slice) -> Tensor:
        """The rows from `span.start` up to `span.stop`."""

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self.between(span)) for span in spans(self.count, height))


class DenseRows(StoredRows):
    """A tensor or array, converted a tile at a time so that a memory map is never loaded whole."""

    def __init__(self, array: Any) -> None:
        self._array = array.detach() if isinstance(array, Tensor) else array
        self.count, self.width = array.shape
        self.device = array.device if isinstance(array, Tensor) else HOST
        self.dtype = supported(float_dtype(array), self.device)

    def tallest(self, height: int) -> int:
        return height * _VIEW_SCALE if self._tiles_are_views() else height

    def whole(self, copy_up_to: int) -> Tensor | None:
        if self._tiles_are_views() and (view := self.between(slice(None))).stride(1) == 1:
            return view
        return super().whole(copy_up_to)

    def _tiles_are_views(self) -> bool:
        source = self._array
        if isinstance(source, Tensor):
            return (source.dtype, source.device) == (self.dtype, self.device)
        if not isinstance(source, np.ndarray) or self.device != HOST:
            return False
        return source.flags.carray and source.dtype == f"f{self.dtype.itemsize}"

    def between(self, span: slice) -> Tensor:
        return self._convert(self._array[span])

    def take(self, positions: Tensor) -> Tensor:
        source = self._array
        if not isinstance(source, Tensor):
            return self._convert(source[positions.cpu().numpy() if len(positions) else slice(0, 0)])
        large = len(positions) * self.width * source.dtype.itemsize >= memory.HUGE
        room = (
            memory.zeros(len(positions), self.width, source.dtype, source.device) if large else None
        )
        return self._convert(torch.index_select(source, 0, positions.to(source.device), out=room))

    def _convert(self, part: Any) -> Tensor:
        tensor = part if isinstance(part, Tensor) else from_numpy(part, self.dtype)
        return move(tensor, self.device, self.dtype)


class SparseRows(StoredRows):
    """A sparse matrix, whose tiles are COO tensors."""

    is_sparse = True

    def __init__(self, matrix: Tensor) -> None:
        matrix = matrix.detach().coalesce()
        self.count, self.width = matrix.shape
        self.dtype = float_dtype(matrix)
        self.device = matrix.device
        rows, self._columns = matrix.indices()
        self._values = matrix.values()
        every_row = torch.arange(self.count + 1, device=matrix.device)
        self._starts = torch.searchsorted(rows.contiguous(), every_row)

    @property
    def entries_per_row(self) -> int:
        return 1 + 3 * len(self._values) // max(self.count, 1)

    def between(self, span: slice) -> Tensor:
        return self.take(torch.arange(span.start, span.stop, device=self._starts.device))

    def take(self, positions: Tensor) -> Tensor:
        positions = positions.to(self._starts.device)
        first = self._starts[positions]
        lengths = self._starts[positions + 1] - first
        rows = torch.repeat_interleave(lengths)
        entries = (first - lengths.cumsum(0) + lengths)[rows]
        entries += torch.arange(len(rows), device=rows.device)
        indices = torch.stack([rows, self._columns[entries]]).to(self.device)
        values = move(self._values[entries], self.device, self.dtype)
        return sparse(indices, values, (len(positions), self.width))


def in_memory(matrix: Any) -> StoredRows:
    """The rows of a matrix from `as_matrix`."""
    return SparseRows(matrix) if getattr(matrix, "is_sparse", False) else DenseRows(matrix)
