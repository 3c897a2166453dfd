"""Rows that are made from other rows as those are read, without a copy."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .rows import Rows, in_memory


class DerivedRows(Rows):
    """They have the shape and form of `source`, until a subclass says otherwise."""

    def __init__(self, source: Rows) -> None:
        self.source = source
        self.count = source.count
        self.width = source.width
        self.is_sparse = source.is_sparse
        self.dtype = source.dtype
        self.device = source.device

    @property
    def entries_per_row(self) -> int:
        return self.source.entries_per_row


class Subset(DerivedRows):
    """The rows at ascending positions."""

    def __init__(self, source: Rows, positions: Tensor) -> None:
        super().__init__(source)
        self._positions = positions
        self.count = len(positions)

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        for span, x in self.source.tiles(height):
            edges = self._positions.new_tensor([span.start, span.stop])
            first, last = torch.searchsorted(self._positions, edges).tolist()
            if last > first:
                inside = self._positions[first:last] - span.start
                yield slice(first, last), in_memory(x).take(inside)

    def take(self, positions: Tensor) -> Tensor:
        return self.source.take(self._positions[positions])
