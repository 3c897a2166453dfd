"""The landmarks so far, with the Cholesky factor L of their kernel matrix W."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from .._data import Shard
from .._native import StaleRows
from .._runtime.precision import HOST
from ..kernels import Kernel
from ..kernels._expansion import Columns, formula_of
from ..kernels._routes import Route


class Pivots(NamedTuple):
    """What a round chose from its pool. All is on the host."""

    order: Tensor  # (k,) positions in the pool
    cholesky: Tensor  # (k, k) the lower factor of their block of the residual matrix
    floor: float  # raised, if the kernel showed more round-off than was expected

    def packed(self) -> Tensor:
        """As one float64 vector, to be sent to other ranks."""
        head = torch.tensor([self.floor, len(self.order)], dtype=torch.float64, device=HOST)
        return torch.cat([head, self.order, self.cholesky.flatten()])

    @staticmethod
    def packed_length(count: int) -> int:
        """The length of `packed` for that many pivots."""
        return 2 + count + count**2

    @classmethod
    def unpacked(cls, message: Tensor) -> Self:
        """The inverse of `packed`."""
        count = int(message[1])
        head, order, cholesky = message.split([2, count, count**2])
        return cls(order.long(), cholesky.view(count, count), float(head[0]))


class Basis:
    """Identical on every rank. It grows by blocks.

    Args:
        origin: A point amid the data, about which kernels may centre the rows.
        like: No rows, in the data's width, dtype, layout and device.
        route: From `common_route`.
    """

    def __init__(
        self,
        kernel: Kernel,
        origin: Tensor,
        capacity: int,
        like: Tensor,
        route: Route | None = None,
    ) -> None:
        self.kernel = kernel
        self.origin = origin
        self.capacity = capacity
        self.size = 0
        self.formula = formula_of(kernel, like)
        self.indices = torch.empty(capacity, dtype=torch.int64, device=like.device)
        self.cholesky = torch.zeros(capacity, capacity, dtype=like.dtype, device=like.device)
        self._blocks = {0: like}  # the landmarks, by the size of the basis before each block
        self._like = like
        self._route = route

    def append(self, points: Tensor, indices: Tensor, features: Tensor, cholesky: Tensor) -> None:
        """Add landmarks, given their features so far and the factor of what those leave."""
        old = self.size
        new = old + len(indices)
        self.indices[old:new] = indices
        self.cholesky[old:new, :old] = features
        self.cholesky[old:new, old:new] = cholesky
        self._blocks[old] = points
        self.size = new

    def points(self, start: int = 0) -> Tensor:
        """The landmarks from `start`, which must be a size that the basis once had."""
        return torch.cat([block for first, block in self._blocks.items() if first >= start])

    def columns(self, points: Tensor) -> Columns:
        """The kernel against some points."""
        return Columns(self.kernel, points, self.origin, self.formula, self._route)

    def is_served(self) -> bool:
        """Whether the compiled core has this kernel, for rows of this kind."""
        return StaleRows.serves(self.formula, self._like, self.origin)

    def chosen(self) -> Tensor:
        """The landmarks' global indices, on the host."""
        return self.indices[: self.size].to(HOST, copy=True)


def common_route(kernel: Kernel, shard: Shard, origin: Tensor, height: int) -> Route | None:
    """A quick route to distances that suits any rows as landmarks, if there is one.

    Without it each block of landmarks finds its own, which takes reads that would stall a GPU.
    """
    rows = shard.rows
    reach = [math.inf, math.inf]
    if rows.device != HOST and not rows.is_sparse and len(origin) == rows.width:
        largest = origin.new_zeros(2, dtype=rows.dtype)
        for _, x in rows.tiles(height):
            plain, centred = (kernel._reach(each)[0] for each in (x, x - origin.to(x.dtype)))
            largest = largest.maximum(torch.stack([plain, centred]))
        reach = largest.tolist()
    reach = [max(each) for each in zip(*shard.comm.exchange(reach), strict=True)]
    if math.inf in reach:
        return None
    route = kernel._route(reach, rows.dtype, rows.device)
    return route if route <= Route.CENTRED else None
