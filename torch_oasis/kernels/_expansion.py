"""Kernel values against fixed points, and their weighted sums, without gradients."""

import torch
from torch import Tensor

from .._runtime.linalg import times_upper
from .._runtime.precision import full_precision
from ._base import Kernel


class Columns:
    """K(x, points) for many tiles of rows. `origin` is as in `Kernel._bind`."""

    def __init__(self, kernel: Kernel, points: Tensor, origin: Tensor | None = None) -> None:
        with torch.no_grad(), full_precision(points.device):
            self._block = kernel._bind(points, origin)

    def __call__(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """The dense `(len(x), m)` values, in `out` if it is given."""
        with torch.no_grad(), full_precision(x.device):
            values = self._block(x, out).to_dense()
            return values if out is None or values is out else out.copy_(values)


class Expansion:
    """Bound to `(m, d)` points and `(m, t)` weights, ahead of many tiles of rows.

    Features and predictions are both of this form.
    """

    def __init__(self, kernel: Kernel, points: Tensor, weights: Tensor) -> None:
        self._weights = weights = weights.detach()
        size, width = weights.shape
        # Until a refresh rotates it, a projection is triangular, and half the product is zeros.
        self._triangular = size == width and not weights.tril(-1).any()
        self._scratch = weights.new_empty(0, size)
        with torch.no_grad(), full_precision(weights.device):
            self._block = kernel._bind(points) if size else None

    def __call__(self, x: Tensor, out: Tensor) -> Tensor:
        """Write the `(len(x), t)` sums to `out`."""
        if self._block is None:
            return out.zero_()
        if len(x) > len(self._scratch):
            self._scratch = self._weights.new_empty(len(x), len(self._weights))
        product = times_upper if self._triangular else torch.mm
        with torch.no_grad(), full_precision(out.device):
            values = self._block(x, self._scratch[: len(x)]).to_dense()
            return product(values, self._weights, out=out)
