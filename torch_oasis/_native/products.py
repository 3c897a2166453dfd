"""Plain matrix products, for the narrow and transposed shapes at which BLAS libraries are slow."""

from torch import Tensor

from .core import Core, view

_LEAST_WORK = 1 << 18  # multiply-adds below which packing costs more than it saves
_PACKED_ENTRIES = 1 << 22  # of the right side at once, which bounds the memory


def add_product(total: Tensor, left: Tensor, right: Tensor, alpha: float, lower: bool) -> bool:
    """Add alpha · left · right to `total`, or return False and do nothing.

    With `lower`, only the lower triangle of `total` is sure to be right.
    """
    core = Core.serving(total, left, right)
    if core is None or left.numel() * right.shape[1] < _LEAST_WORK:
        return False
    step = max(_PACKED_ENTRIES // right.shape[1], 256)
    for first in range(0, len(right), step):
        packed = core.pack(right[first : first + step])
        core.call(
            "multiply", view(left)[:, first : first + step], packed, alpha, lower, view(total)
        )
    return True
