"""A kernel matrix that is too large to factorise, as square tiles."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ..._runtime import memory
from ..._runtime.comm import Comm
from ..._runtime.linalg import add_both_ways, add_product
from ...kernels import Kernel
from ...kernels._expansion import Columns


class Blocks:
    """All ranks' rows, cut into blocks. The work on them is dealt to the ranks in turn."""

    def __init__(
        self, kernel: Kernel, points: Sequence[Tensor], origin: Tensor | None, comm: Comm
    ) -> None:
        self.kernel, self.points, self.comm = kernel, points, comm
        self._origin = origin
        edges = [0, *accumulate(len(each) for each in points)]
        self.spans = [slice(*pair) for pair in pairwise(edges)]

    def columns(self, block: int) -> Columns:
        """K against one block."""
        return Columns(self.kernel, self.points[block], self._origin)

    def own(self, first: int = 0) -> range:
        """This rank's blocks from `first` on. The deal moves with `first`, to even the load."""
        start = first + (self.comm.rank + first) % self.comm.size
        return range(start, len(self.points), self.comm.size)


class KernelTiles:
    """Products with K. Only its lower triangle is computed, and as much as fits is kept."""

    def __init__(self, blocks: Blocks, room: float) -> None:
        self._blocks, like = blocks, blocks.points[0]
        sizes = [len(each) for each in blocks.points]
        self._scratch = torch.empty(max(sizes) ** 2, dtype=like.dtype, device=like.device)
        self._stored: dict[tuple[int, int], Tensor] = {}
        needed = sum(sizes[row] * size for j, size in enumerate(sizes) for row in blocks.own(j))
        # One allocation gets huge pages, which are several times quicker to touch.
        count = min(needed, int(room / like.itemsize))
        self._unused = memory.zeros(1, count, like.dtype, like.device)[0]

    def __call__(self, vectors: Tensor) -> Tensor:
        """K · vectors, on every rank."""
        spans, narrow = self._blocks.spans, vectors.to(self._scratch.dtype).contiguous()
        total = torch.zeros_like(narrow)
        for row, column, tile in self._tiles():
            down, across = spans[row], spans[column]
            if row == column:
                add_product(total[down], tile, narrow[across])
            else:  # and its mirror image, while the tile is in cache
                add_both_ways(tile, narrow[across], total[down], narrow[down], total[across])
        return self._blocks.comm.sum(total.to(vectors.dtype))

    def _tiles(self) -> Iterator[tuple[int, int, Tensor]]:
        blocks = self._blocks
        for column, points in enumerate(blocks.points):
            columns = None
            for row in blocks.own(column):
                if (tile := self._stored.get((row, column))) is None:
                    columns = columns or blocks.columns(column)
                    x = blocks.points[row]
                    tile = columns(x, self._space(row, column, len(x), len(points)))
                yield row, column, tile

    def _space(self, row: int, column: int, height: int, width: int) -> Tensor:
        if (size := height * width) > len(self._unused):
            return self._scratch[:size].view(height, width)
        self._stored[row, column] = self._unused[:size].view(height, width)
        self._unused = self._unused[size:]
        return self._stored[row, column]
