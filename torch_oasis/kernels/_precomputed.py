"""A kernel that is given as a matrix."""

import torch
from torch import Tensor

from .._data import Rows, Shard, in_memory, tile_height
from .._runtime.integers import Integers
from .._runtime.precision import HOST
from ._base import DIAGONAL_BLOCK, Block, BuiltIn, Kernel
from ._routes import Route

_SYMMETRY_SAMPLE = 512


class Precomputed(BuiltIn):
    """A row holds a point's similarities to all training points; the landmarks' are picked out."""

    columns = Integers()
    _resizable = ("columns",)

    def __init__(self) -> None:
        super().__init__()
        self.columns = torch.zeros(0, dtype=torch.int64, device=HOST)

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        # A layer's unused slots have no column of their own. Any will do, since they are inert.
        columns = self.columns
        columns = torch.nn.functional.pad(columns, (0, y.shape[0] - columns.shape[0]))
        return lambda x, out=None: x.index_select(1, columns.to(x.device))

    def _diagonal(self, x: Tensor) -> Tensor:
        raise ValueError(
            "A precomputed kernel does not hold a new point's similarity with itself, which this "
            "needs; pass the kernel as a function of the points."
        )

    def _for_selection(self, shard: Shard) -> tuple[Kernel, Shard]:
        rows = shard.rows
        if shard.comm.size > 1:
            raise ValueError(
                "A precomputed matrix cannot be sharded; select on one rank with group=None, or "
                "pass the points and a kernel function."
            )
        if rows.count != rows.width:
            raise ValueError(
                f"A precomputed kernel must be a square matrix, got {rows.count} × {rows.width}; "
                "pass the similarities of all pairs, or the points and another kernel."
            )
        dtype = rows.dtype if rows.count <= 1 << 24 else torch.float64  # it must hold row numbers
        numbers = torch.arange(rows.count, dtype=dtype, device=rows.device)[:, None]
        lookup = _Lookup(rows)
        sample = numbers[:: 1 + rows.count // _SYMMETRY_SAMPLE]
        block = lookup(sample, sample)
        if (block - block.T).abs().max() > 1e-4 * block.abs().max():
            raise ValueError(
                "The precomputed matrix is not symmetric, so it is not a positive semidefinite "
                "kernel; pass (K + K.T) / 2."
            )
        return lookup, shard.with_rows(in_memory(numbers))

    def _after_selection(self, indices: Tensor | None) -> None:
        if indices is None:
            raise ValueError("A precomputed kernel has no points but its rows; use another method.")
        self._assign("columns", indices)


class _Lookup(Kernel):
    """The matrix as a function of row numbers, so that selection reads only what it needs."""

    def __init__(self, matrix: Rows) -> None:
        super().__init__()
        self.matrix = matrix

    def forward(self, x: Tensor, y: Tensor) -> Tensor:
        return self._bind(y)(x)

    def _bind(self, y: Tensor, origin: Tensor | None = None, route: Route | None = None) -> Block:
        numbers, order = y[:, 0].long().sort()
        parts = numbers.split(tile_height(self.matrix.entries_per_row, y.device))
        rows = [self.matrix.take(part) for part in parts]
        restore = order.argsort()

        def block(x: Tensor, out: Tensor | None = None) -> Tensor:
            entries = [part.index_select(1, x[:, 0].long()).to_dense() for part in rows]
            return torch.cat(entries)[restore].T.to(x.dtype)

        return block

    def diag(self, x: Tensor) -> Tensor:
        numbers = x[:, 0].long()
        parts = numbers.split(DIAGONAL_BLOCK)
        blocks = (self.matrix.take(part).index_select(1, part).to_dense() for part in parts)
        return torch.cat([block.diagonal() for block in blocks]).to(x.dtype)
