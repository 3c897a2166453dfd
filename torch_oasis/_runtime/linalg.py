"""Small dense routines that torch lacks, or has in a slower form."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .. import _native
from .tracing import is_traced, needs_gradient

# Columns of a triangle that are handled at once. Narrow panels skip more of its zeros, and wide
# ones make faster products.
PANEL = 128
_CACHED = 1 << 18  # entries of a temporary that stay in a CPU's cache


def spans(size: int, step: int, start: int = 0) -> Iterator[slice]:
    """Successive slices that cover the places from `start` up to `size`, `step` at a time."""
    return (slice(first, min(first + step, size)) for first in range(start, size, step))


def add_product(total: Tensor, left: Tensor, right: Tensor, alpha: float = 1) -> Tensor:
    """Add alpha · left · right to `total` in place, without gradients. Either may be transposed."""
    if _native.add_product(total, left, right, alpha, lower=False):
        return total
    return total.addmm_(left, right, alpha=alpha)


def add_both_ways(
    tile: Tensor, right: Tensor, total: Tensor, mirror_right: Tensor, mirror_total: Tensor
) -> None:
    """Add tile · right to `total`, and tileᵀ · mirror_right to `mirror_total`, in one reading."""
    if not _native.add_both_ways(tile, right, total, mirror_right, mirror_total):
        add_product(total, tile, right)
        add_product(mirror_total, tile.T, mirror_right)


def product(left: Tensor, right: Tensor) -> Tensor:
    """left · right, without gradients."""
    return add_product(left.new_zeros(len(left), right.shape[1]), left, right)


def invert(lower: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix."""
    size = lower.shape[0]
    if size <= PANEL or torch.compiler.is_compiling():
        identity = torch.eye(size, dtype=lower.dtype, device=lower.device)
        return torch.linalg.solve_triangular(lower, identity, upper=False)
    # By halves, since a solve against the identity spends two thirds of its time on zeros.
    half = size // 2
    inverse = torch.zeros_like(lower)
    inverse[:half, :half] = first = invert(lower[:half, :half])
    inverse[half:, half:] = second = invert(lower[half:, half:])
    if is_traced(lower) or needs_gradient(lower):
        inverse[half:, :half] = -(second @ (lower[half:, :half] @ first))
        return inverse
    # Both halves are triangles, so each product goes by bands that leave out most of their zeros.
    inner = lower.new_zeros(size - half, half)
    for band in spans(half, 2 * PANEL):
        below = slice(band.start, half)
        add_product(inner[:, band], lower[half:, below], first[below, band])
    add_lower_product(inverse[half:, :half], second, inner, -1)
    return inverse


def add_lower_product(total: Tensor, lower: Tensor, right: Tensor, alpha: float = 1) -> None:
    """`add_product` for a lower triangular matrix on the left, skipping most of its zeros."""
    for band in spans(len(lower), 2 * PANEL):
        add_product(total[band], lower[band, : band.stop], right[: band.stop], alpha)


def times_upper(left: Tensor, upper: Tensor, *, out: Tensor) -> Tensor:
    """left · upper for an upper triangular matrix, in about half the time of a full product.

    It takes `upper` by bands of rows. Bands of columns would make narrow outputs, which are slower.
    """
    for band in spans(len(upper), PANEL):
        right = slice(band.start, None)
        out[:, right].addmm_(left[:, band], upper[band, right], beta=1 if band.start else 0)
    return out


def add_gram(total: Tensor, tile: Tensor, alpha: float = 1) -> None:
    """Add alpha · tileᵀ tile to the lower triangle of `total`, skipping most of the upper one."""
    if _native.add_product(total, tile.T, tile, alpha, lower=True):
        return
    for band in spans(tile.shape[1], 2 * PANEL):
        total[band, : band.stop].addmm_(tile[:, band].T, tile[:, : band.stop], alpha=alpha)


def column_sums(x: Tensor, shift: Tensor) -> Tensor:
    """The `(2, d)` sums of x − shift and of its square, in the dtype of `shift`."""
    if (sums := _native.column_sums(x, shift)) is not None:
        return sums.to(shift.dtype)
    sums = shift.new_zeros(2, len(shift))
    entries = _CACHED if x.is_cpu else 16 * _CACHED
    for part in x.split(entries // (len(shift) + 1) + 1):
        centred = part - shift
        sums += torch.stack([centred.sum(0), centred.square_().sum(0)])
    return sums


def symmetric(lower: Tensor) -> Tensor:
    """The whole matrix from what `add_gram` made."""
    return lower.tril().add_(lower.tril(-1).T)


def inverse_lengths(squares: Tensor) -> Tensor:
    """1 / √squares, with value and gradient 0 where a square is not positive."""
    positive = squares > 0
    return torch.where(positive, squares, 1).rsqrt() * positive
