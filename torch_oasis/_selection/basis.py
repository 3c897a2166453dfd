"""The landmarks so far, with the Cholesky factor L of their kernel matrix W."""

import torch
from torch import Tensor

from .._runtime.precision import HOST
from ..kernels import Kernel
from ..kernels._expansion import Columns, formula_of


class Basis:
    """Identical on every rank. It grows by blocks."""

    def __init__(self, kernel: Kernel, origin: Tensor, capacity: int, like: Tensor) -> None:
        self.kernel, self.origin, self.capacity = kernel, origin, capacity
        self.size, self.formula = 0, formula_of(kernel, like)
        self.indices = torch.empty(capacity, dtype=torch.int64, device=like.device)
        self.cholesky = torch.zeros(capacity, capacity, dtype=like.dtype, device=like.device)
        self._blocks = {0: like}

    def append(self, points: Tensor, indices: Tensor, features: Tensor, cholesky: Tensor) -> None:
        """Add landmarks, given their features so far and the factor of what those leave."""
        old, new = self.size, self.size + len(indices)
        self.indices[old:new] = indices
        self.cholesky[old:new, :old] = features
        self.cholesky[old:new, old:new] = cholesky
        self._blocks[old], self.size = points, new

    def points(self, start: int = 0) -> Tensor:
        """The landmarks from `start`, which must be a size that the basis once had."""
        return torch.cat([block for first, block in self._blocks.items() if first >= start])

    def columns(self, points: Tensor) -> Columns:
        """The kernel against some points."""
        return Columns(self.kernel, points, self.origin, self.formula)

    def chosen(self) -> Tensor:
        """The landmarks' global indices, on the host."""
        return self.indices[: self.size].to(HOST, copy=True)
