"""Kernel values against fixed points, and their weighted sums, without gradients.

This is where the compiled core is chosen. The torch code here defines what it must compute.
"""

from functools import cached_property

import torch
from torch import Tensor

from .._native import Formula, Fused
from .._runtime.linalg import times_upper
from .._runtime.precision import full_precision
from ._base import Block, Kernel
from ._routes import Route


def formula_of(kernel: Kernel, points: Tensor) -> Formula | None:
    """What the core is to compute for rows like these, unless the kernel is the user's own."""
    with torch.no_grad():
        return kernel._formula(points) if kernel._is_built_in() else None


class Columns:
    """K(x, points) for many tiles of rows.

    Args:
        origin: As in `bind`.
        formula: From `formula_of`, if the caller has it already.
        route: As in `bind`.
    """

    def __init__(
        self,
        kernel: Kernel,
        points: Tensor,
        origin: Tensor | None = None,
        formula: Formula | None = None,
        route: Route | None = None,
    ) -> None:
        self._kernel = kernel
        self._points = points
        self._origin = origin
        self._route = route
        self._fused = Fused.of(formula or formula_of(kernel, points), points, origin)

    def __call__(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """The dense `(len(x), m)` values, in `out` if it is given."""
        if fused := self.fused(x, out):
            out = x.new_empty(len(x), len(self._points)) if out is None else out
            fused.values(x, out)
            return out
        with torch.no_grad(), full_precision(x.device):
            values = self._block(x, out).to_dense()
            return values if out is None or values is out else out.copy_(values)

    def fused(self, *tensors: Tensor | None) -> Fused | None:
        """The compiled form, if there is one that serves these tensors."""
        given = (each for each in tensors if each is not None)
        return self._fused if self._fused and self._fused.core.serves(*given) else None

    @cached_property
    def _block(self) -> Block:
        return self._kernel._bind(self._points, self._origin, self._route)


class Expansion:
    """K(x, points) · weights, bound to `(m, d)` points and `(m, t)` weights ahead of many tiles.

    Features and predictions are both of this form. `origin` is as in `Columns`.
    """

    def __init__(
        self, kernel: Kernel, points: Tensor, weights: Tensor, origin: Tensor | None = None
    ) -> None:
        self._weights = weights = weights.detach()
        # Until a refresh rotates it, a projection is triangular, and half the product is zeros.
        self._triangular = _is_upper(weights)
        self._scratch = weights.new_empty(0, len(weights))
        self._columns = Columns(kernel, points, origin) if weights.numel() else None
        fused = self._columns.fused(weights) if self._columns else None
        self._packed = fused.core.pack(weights) if fused else None

    @property
    def is_fused(self) -> bool:
        """Whether plain rows are served with no scratch space that grows with their number."""
        return self._packed is not None

    def __call__(self, x: Tensor, out: Tensor) -> Tensor:
        """Write the `(len(x), t)` sums to `out`."""
        if self._columns is None:
            return out.zero_()
        if self._packed and (fused := self._columns.fused(x, out)):
            fused.expand(x, self._packed, self._triangular, out)
            return out
        if len(x) > len(self._scratch):
            self._scratch = self._weights.new_empty(len(x), len(self._weights))
        values = self._columns(x, self._scratch[: len(x)])
        product = times_upper if self._triangular else torch.mm
        with torch.no_grad(), full_precision(out.device):
            return product(values, self._weights, out=out)


def _is_upper(matrix: Tensor) -> bool:
    # The first column settles most matrices that are not.
    square = matrix.shape[0] == matrix.shape[1]
    return square and not matrix[1:, :1].any() and not matrix.tril(-1).any()
