"""Kernels of the inner product between rows."""

from __future__ import annotations  # torch 2.6 cannot compile those of inner functions

import torch
from torch import Tensor

from .._native import Formula
from .._runtime import checks
from .._runtime.linalg import inverse_lengths
from .._runtime.tracing import is_traced
from ._base import Block, BuiltIn, Kernel, Wrapper
from ._products import InnerProducts, squared_norms
from ._routes import Route


class Linear(BuiltIn):
    """The inner product, x·y.

    Example:
        >>> kernels.Linear()(torch.tensor([[3.0, 4.0]]), torch.tensor([[1.0, 0.0]]))
        tensor([[3.]])
    """

    def __init__(self) -> None:
        super().__init__()

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        return InnerProducts(y)

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula("power")

    def _diagonal(self, x: Tensor) -> Tensor:
        return squared_norms(x)


class Normalised(Wrapper):
    """The cosine of the angle in another kernel's feature space."""

    def __init__(self, base: Kernel) -> None:
        super().__init__()
        self.base = base

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        products = self.base._bind(y, origin, route)
        scale = inverse_lengths(self.base.diag(y))

        def block(x: Tensor, out: Tensor | None = None) -> Tensor:
            values = products(x, out)
            own = inverse_lengths(self.base.diag(x)).unsqueeze(1)
            return torch.mul(values * scale if out is None else values.mul_(scale), own, out=out)

        return block

    def _diagonal(self, x: Tensor) -> Tensor:
        return (self.base.diag(x) > 0).to(x.dtype)


class Cosine(Normalised):
    """The cosine of the angle, x·y / (‖x‖ ‖y‖). A zero row has similarity 0 with every row.

    Example:
        >>> kernels.Cosine()(torch.tensor([[3.0, 4.0]]), torch.tensor([[1.0, 0.0]]))
        tensor([[0.6000]])
    """

    def __init__(self) -> None:
        super().__init__(Linear())

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula("cosine")


class Polynomial(BuiltIn):
    """The polynomial kernel, (gamma x·y + coef0)^degree.

    Args:
        degree: A positive integer.
        gamma: By default 1 / d, as in scikit-learn.
        coef0: At least 0, which keeps the kernel positive semidefinite.

    Example:
        >>> kernels.Polynomial(2, gamma=1.0)(torch.ones(1, 2), torch.ones(1, 2))
        tensor([[9.]])
    """

    def __init__(self, degree: int = 3, *, gamma: float | None = None, coef0: float = 1.0) -> None:
        super().__init__()
        self.degree = checks.count("degree", degree)
        self.gamma = None if gamma is None else checks.number("gamma", gamma)
        self.coef0 = checks.number("coef0", coef0, zero=True)

    def _block(self, y: Tensor, origin: Tensor | None, route: Route | None) -> Block:
        products = InnerProducts(y)
        return lambda x, out=None: self._raise(products(x, out), y.shape[1])

    def _formula(self, y: Tensor) -> Formula | None:
        return Formula("power", self.gamma or 1 / y.shape[1], self.coef0, self.degree)

    def _diagonal(self, x: Tensor) -> Tensor:
        return self._raise(squared_norms(x), x.shape[1])

    def _raise(self, products: Tensor, width: int) -> Tensor:
        if is_traced(products):
            return (products * (self.gamma or 1 / width) + self.coef0) ** self.degree
        return products.mul_(self.gamma or 1 / width).add_(self.coef0).pow_(self.degree)
