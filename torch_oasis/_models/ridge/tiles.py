"""A kernel matrix that is too large to factorise, as tiles."""

import math
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

from ..._data.rows import StoredRows
from ..._runtime import memory
from ..._runtime.comm import Comm
from ..._runtime.linalg import add_both_ways, add_product, spans
from ...kernels import Kernel
from ...kernels._expansion import Columns

# A tile is one block wide and this many high. Each flushes the cache that Python runs from, so
# small tiles spend a third of their time between products.
TALL = 6

T = TypeVar("T")


class Blocks:
    """All ranks' rows, cut into blocks of `size`."""

    def __init__(
        self, kernel: Kernel, rows: StoredRows, size: int, origin: Tensor | None, comm: Comm
    ) -> None:
        self.kernel = kernel
        self.rows = rows
        self.size = size
        self.comm = comm
        self.spans = list(spans(rows.count, size))
        self._origin = origin

    def columns(self, span: slice) -> Columns:
        """K against one block."""
        return Columns(self.kernel, self.rows.between(span), self._origin)

    def share(self, work: list[T]) -> list[T]:
        """This rank's part of some work, which is dealt to the ranks in turn."""
        return work[self.comm.rank :: self.comm.size]


class KernelTiles:
    """Products with K. Only its lower triangle is computed, and as much as fits is kept."""

    def __init__(self, blocks: Blocks, room: float) -> None:
        self._blocks = blocks
        rows = blocks.rows
        below = [
            (down, across)
            for across in blocks.spans
            for down in spans(rows.count, TALL * blocks.size, across.stop)
        ]
        self._places = blocks.share(below) + blocks.share([(each, each) for each in blocks.spans])
        sizes = [math.prod(_shape(*place)) for place in self._places]
        self._scratch = memory.zeros(1, max(sizes, default=0), rows.dtype, rows.device)[0]
        # One allocation gets huge pages, which are several times quicker to touch.
        count = min(sum(sizes), int(room / rows.dtype.itemsize))
        self._unused = memory.zeros(1, count, rows.dtype, rows.device)[0]
        self._stored: dict[int, Tensor] = {}

    def __call__(self, vectors: Tensor) -> Tensor:
        """K · vectors, on every rank."""
        narrow = vectors.to(self._scratch.dtype).contiguous()
        total = torch.zeros_like(narrow)
        for down, across, tile in self._tiles():
            if down == across:
                add_product(total[down], tile, narrow[across])
            else:  # and its mirror image, while the tile is in cache
                add_both_ways(tile, narrow[across], total[down], narrow[down], total[across])
        return self._blocks.comm.sum(total.to(vectors.dtype))

    def _tiles(self) -> Iterator[tuple[slice, slice, Tensor]]:
        bound = None
        columns = None
        for number, (down, across) in enumerate(self._places):
            if (tile := self._stored.get(number)) is None:
                if columns is None or across != bound:
                    bound = across
                    columns = self._blocks.columns(across)
                tile = columns(self._blocks.rows.between(down), self._space(number))
            yield down, across, tile

    def _space(self, number: int) -> Tensor:
        shape = _shape(*self._places[number])
        if (size := math.prod(shape)) > len(self._unused):
            return self._scratch[:size].view(shape)
        self._stored[number] = self._unused[:size].view(shape)
        self._unused = self._unused[size:]
        return self._stored[number]


def _shape(down: slice, across: slice) -> tuple[int, int]:
    return down.stop - down.start, across.stop - across.start
