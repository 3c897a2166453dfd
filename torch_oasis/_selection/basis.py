"""The landmarks so far, with the Cholesky factor L of their kernel matrix W."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._precision import HOST
from ..kernels import Kernel

# Columns solved at once. Narrow panels skip L's zeros; wide ones make faster products.
PANEL = 160


class Basis:
    """Identical on every rank. It grows by blocks."""

    def __init__(self, kernel: Kernel, origin: Tensor, capacity: int, like: Tensor) -> None:
        self.kernel, self.origin, self.capacity = kernel, origin, capacity
        self.size = 0
        self.indices = torch.empty(capacity, dtype=torch.int64, device=like.device)
        self.cholesky = torch.zeros(capacity, capacity, dtype=like.dtype, device=like.device)
        self._blocks = {0: like}

    def append(self, points: Tensor, indices: Tensor, factor: Tensor, cholesky: Tensor) -> None:
        """Add landmarks, given their features so far and the factor of what those leave."""
        old, new = self.size, self.size + len(indices)
        self.indices[old:new] = indices
        self.cholesky[old:new, :old] = factor[:, :old]
        self.cholesky[old:new, old:new] = cholesky
        self._blocks[old], self.size = points, new

    def points(self, start: int = 0) -> Tensor:
        """The landmarks from `start`, which must be a size that the basis once had."""
        return torch.cat([block for first, block in self._blocks.items() if first >= start])

    def chosen(self) -> Tensor:
        """The landmarks' global indices, on the host."""
        return self.indices[: self.size].to(HOST, copy=True)


class Extension:
    """Computes the features F = C L⁻ᵀ from column `start` on, by block forward substitution."""

    def __init__(self, basis: Basis, start: int, height: int) -> None:
        self._start, self._width = start, basis.size - start
        self._columns = basis.kernel._bind(basis.points(start), basis.origin)
        self._scratch = basis.cholesky.new_empty(self._width * height)
        self._panels = []
        for span in panels(start, basis.size):
            diagonal = basis.cholesky[span, span]
            # A product with the small inverse runs up to three times as fast as a solve.
            self._panels.append((span, basis.cholesky[span, : span.start], invert(diagonal).T))

    def __call__(self, x: Tensor, factor: Tensor) -> Tensor:
        """Fill in the new columns of `factor` for the rows `x`, and return their squares."""
        squares = block = self._scratch[: len(x) * self._width].view(len(x), self._width)
        if x.dtype == torch.float64:  # narrow dgemm is faster into columns, and sgemm into rows
            block = block.view(self._width, len(x)).T
        if (values := self._columns(x, block)) is not block:
            block.copy_(values)
        for span, below, inverse in self._panels:
            left = block[:, span.start - self._start : span.stop - self._start]
            left.addmm_(factor[:, : span.start], below.T, alpha=-1)
            torch.mm(left, inverse, out=factor[:, span])
        new = factor[:, self._start : self._start + self._width]
        return torch.mul(new, new, out=squares)


def panels(start: int, stop: int, width: int = PANEL) -> Iterator[slice]:
    """Spans of nearly equal width, at most `width`, that cover the columns."""
    count = -((start - stop) // width)
    edges = [start + (stop - start) * i // max(count, 1) for i in range(count + 1)]
    return map(slice, edges, edges[1:])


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
    inverse[half:, :half] = -(second @ (lower[half:, :half] @ first))
    return inverse
