"""A short matrix whose columns have nearly the inner products of a tall one's."""

import numpy as np
from torch import Tensor

from .._data import Shard
from ..kernels._expansion import Columns


class Sketch:
    """A count sketch S (Clarkson and Woodruff, 2013), which costs one addition for each entry.

    Row i of a matrix is added to row i mod `height` of its sketch, with a random sign. (SA)ᵀ(SB) is
    then an unbiased estimate of AᵀB, and is exact if there are at most `height` rows. Unlike a
    sample of the rows, it also sees a column that is large in only a few of them.

    Args:
        random: A fresh generator that all ranks share. A row's sign then depends on its global
            index alone, so the sum of the ranks' sketches does not depend on the sharding.
    """

    def __init__(self, shard: Shard, height: int, random: np.random.Generator) -> None:
        self.height = min(height, shard.total)
        self._offset = shard.offset
        assert isinstance(random.bit_generator, np.random.PCG64)
        random.bit_generator.advance(shard.offset)
        signs = np.where(random.random(shard.rows.count) < 0.5, -1.0, 1.0)
        self._signs = shard.mean.new_tensor(signs, dtype=shard.rows.dtype)

    def add(self, total: Tensor, span: slice, tile: Tensor) -> None:
        """Add to a `(height, k)` sketch the `tile` that holds this rank's rows at `span`."""
        signs = self._signs[span, None]
        while len(tile):
            first = (self._offset + span.stop - len(tile)) % self.height
            count = min(len(tile), self.height - first)
            total[first : first + count].addcmul_(tile[:count], signs[:count])
            tile = tile[count:]
            signs = signs[count:]

    def add_kernel(
        self, total: Tensor, span: slice, kernel: Columns, x: Tensor, weights: Tensor
    ) -> Tensor:
        """`add` the tile K = kernel(x), and return weightsᵀ K while K is at hand.

        Both sums are taken in the dtype of `total`, even if `x` has a narrower one.
        """
        if fused := kernel.fused(x, total, weights):
            sums = total.new_zeros(weights.shape[1], total.shape[1])
            first = (self._offset + span.start) % self.height
            fused.sketch(x, self._signs[span], first, total, weights, sums)
            return sums
        tile = kernel(x).to(total.dtype)
        self.add(total, span, tile)
        return weights.T @ tile
