"""Rows on a scale at which their squares neither overflow nor vanish.

Coding works with squares, so in float32 rows of 1e20 or 1e-25 would look infinite or zero. Under a
homogeneous kernel a row's scale only scales its code, so it is taken out first and put back after.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..._data import Rows
from ..._data.convert import sparse
from ..._data.derived import DerivedRows
from ..._runtime.tracing import is_traced
from ...kernels import Cosine, Kernel, Linear, Polynomial
from ...kernels._products import squared_norms


def homogeneity(kernel: Kernel) -> int | None:
    """The p for which k(s x, y) = sᵖ k(x, y) at every s > 0, if there is one."""
    if not kernel._is_built_in():
        return None
    if isinstance(kernel, Polynomial):
        return None if kernel.coef0 else kernel.degree
    if isinstance(kernel, Cosine):
        return 0
    return 1 if isinstance(kernel, Linear) else None


def rescaled(x: Tensor, power: int | None) -> tuple[Tensor, Tensor | None]:
    """Rows that are safe for a kernel of that `homogeneity`, and what each was divided by.

    A row of ordinary size is divided by 1, and any other by its largest entry. The divisors are
    None if no row has changed.
    """
    if power is None:
        return x, None
    squares = squared_norms(x.detach())
    limit = torch.finfo(x.dtype).max ** (0.25 / max(power, 1))
    ordinary = (squares > 1 / limit) & (squares < limit)
    if not is_traced(x) and ordinary.all():
        return x, None
    if x.is_sparse:
        x = x.coalesce()
        rows = x.indices()[0]
        peaks = torch.zeros_like(squares).scatter_reduce(0, rows, x.values().detach().abs(), "amax")
    else:
        peaks = x.detach().abs().amax(1)
    units = torch.where(ordinary | (peaks == 0), 1, peaks)
    if x.is_sparse:
        return sparse(x.indices(), x.values() / units[rows], x.shape), units
    return x / units[:, None], units


class RescaledRows(DerivedRows):
    """The rows of a source, as `rescaled` gives them."""

    def __init__(self, source: Rows, power: int | None) -> None:
        super().__init__(source)
        self._power = power

    def tiles(self, height: int) -> Iterator[tuple[slice, Tensor]]:
        return ((span, rescaled(x, self._power)[0]) for span, x in self.source.tiles(height))

    def take(self, positions: Tensor) -> Tensor:
        return rescaled(self.source.take(positions), self._power)[0]
