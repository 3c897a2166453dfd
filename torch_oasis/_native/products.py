"""Matrix products and column sums, for the shapes at which tensor operations are slow."""

import numpy as np
import torch
from torch import Tensor

from .core import Core, view

_LEAST_WORK = 1 << 18  # multiply-adds below which packing costs more than it saves
_FEW = 32  # columns
_PARTS = 8  # of the rows, which are summed apart whatever the number of threads
_PACKED_ENTRIES = 1 << 22  # of the right side at once, which bounds the memory


def add_product(total: Tensor, left: Tensor, right: Tensor, alpha: float, lower: bool) -> bool:
    """Add alpha · left · right to `total`, or return False and do nothing.

    With `lower`, only the lower triangle of `total` is sure to be right.
    """
    core = Core.serving(total, left, right)
    if core is None or left.numel() * right.shape[1] < _LEAST_WORK:
        return False
    if right.shape[1] <= _FEW and left.stride(0) == 1 and not lower:
        # A transposed matrix times a few vectors is the transpose of a product with a flat left.
        flat = np.ascontiguousarray(view(right).T)
        core.call("multiply_flat", flat, view(left).T, alpha, view(total).T)
        return True
    step = max(_PACKED_ENTRIES // right.shape[1], 256)
    for first in range(0, len(right), step):
        packed = core.pack(right[first : first + step])
        core.call(
            "multiply", view(left)[:, first : first + step], packed, alpha, lower, view(total)
        )
    return True


def add_both_ways(
    tile: Tensor, right: Tensor, total: Tensor, mirror_right: Tensor, mirror_total: Tensor
) -> bool:
    """Add tile · right to `total` and tileᵀ · mirror_right to `mirror_total`, or return False."""
    core = Core.serving(tile, right, total, mirror_right, mirror_total)
    count = right.shape[1]
    if core is None or count > _FEW or tile.stride(1) != 1 or tile.numel() * count < _LEAST_WORK:
        return False
    flat = np.ascontiguousarray(view(mirror_right).T)
    parts = np.zeros((_PARTS * count, tile.shape[1]), core.array_dtype)
    core.call("multiply_both_ways", view(tile), core.pack(right), view(total), flat, parts)
    view(mirror_total)[...] += parts.reshape(_PARTS, count, -1).sum(0).T
    return True


def column_sums(x: Tensor, shift: Tensor) -> Tensor | None:
    """The float64 sums of x − shift and of its square, stacked, or None."""
    core = Core.serving(x)
    if core is None or x.stride(1) != 1:
        return None
    # The gaps keep the threads out of each other's cache lines.
    sums = np.zeros((_PARTS, 2 * x.shape[1] + _FEW))[:, :-_FEW]
    core.call("moments", view(x), view(shift.double().contiguous()), sums)
    return torch.from_numpy(sums.sum(0).reshape(2, -1))
