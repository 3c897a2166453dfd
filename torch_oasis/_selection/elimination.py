"""Pivoted Cholesky on one pool's residual matrix, with the pivots chosen by a rule."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._native import Steps, take_pivots
from .._runtime.devices import fetch
from .._runtime.linalg import add_product
from .basis import Basis, Pivots
from .residuals import Residuals, check_kernel_values

Array = NDArray[np.float64]

# Pivots between updates of the whole matrix. Until then a column is corrected when it is needed.
_DELAY = 64


def safe_pivot(floor: float, peak: float, caution: float) -> float:
    """The smallest pivot that may be taken while some row's residual is as large as `peak`.

    Dividing by a small pivot magnifies round-off in the features of badly explained rows. The
    bound lies the fraction `caution` of the way from the floor to the peak, on a log scale.
    """
    return floor * max(peak / floor, 1) ** caution if floor else 0.0


class Elimination:
    """The only sequential part of selection.

    It runs in NumPy on the host: a step is a few operations on short vectors, where a tensor
    operation costs several times as much to dispatch and a GPU would synchronise at each.
    """

    def __init__(
        self, pool: Residuals, basis: Basis, limit: int, floor: float, peak: float, caution: float
    ) -> None:
        block = pool.kernel_block(pool, basis)
        noise = (block.diagonal() - basis.kernel.diag(pool.points())).abs().max()
        weights = [] if pool.weights is None else [pool.weights]
        self._matrix, noise, indices, values, *weights = fetch(
            pool.unexplained(block, pool), noise, pool.indices, pool.values, *weights
        )
        check_kernel_values(self._matrix)
        # The kernel's own round-off, as seen on the diagonal, leaves a landmark's duplicate
        # a residual of twice that. Nothing so small may become a pivot.
        self.floor = max(floor, 4 * float(noise))
        self.least_pivot = safe_pivot(self.floor, peak, caution)
        self.limit = min(limit, len(pool))
        self.indices = indices.numpy()
        self.residual: Array = values.numpy().astype(np.float64)
        self.weights = weights[0].double() if weights else None
        self.order: list[int] = []
        self._columns = np.empty((self.limit, len(pool)))
        self._applied = 0  # the columns that have been subtracted from the matrix

    @property
    def full(self) -> bool:
        """Whether the round has all the pivots that it may take."""
        return len(self.order) >= self.limit

    def matrix(self) -> Tensor:
        """The current residual matrix, in float64."""
        pending = torch.from_numpy(self._columns[self._applied : len(self.order)])
        self._applied = len(self.order)
        self._matrix = self._matrix.double()
        return add_product(self._matrix, pending.T, pending, -1)

    def pivot(self, position: int) -> Array:
        """Make a row of the pool a landmark, and return the pool's new feature."""
        if len(self.order) - self._applied >= _DELAY:
            self.matrix()
        pending = self._columns[self._applied : len(self.order)]
        column: Array = self._columns[len(self.order)]
        # einsum avoids NumPy's BLAS, whose idle threads would spin against torch's.
        explained = np.einsum("j,jp->p", pending[:, position], pending)
        np.subtract(self._matrix.numpy()[position], explained, out=column)
        column[position] = self.residual[position]
        column /= math.sqrt(self.residual[position])
        self.residual -= column * column
        self.residual[position] = 0
        self.order.append(position)
        return column

    def pivot_in_core(self, steps: Steps, rival_key: float, rival_index: float) -> None:
        """Let the compiled core take some of the pivots that `Ranking.greedy` is about to."""
        room = self._columns[self._applied : self._applied + _DELAY]
        done = len(self.order) - self._applied
        rival = (rival_key, int(np.searchsorted(self.indices, rival_index)))
        self.order += take_pivots(
            self._matrix, self.residual, self.weights, room, done, steps, self.least_pivot, rival
        )

    def pivots(self) -> Pivots:
        """Those taken so far."""
        cholesky = np.tril(self._columns[: len(self.order), self.order].T)
        order = np.array(self.order, np.int64)
        return Pivots(torch.from_numpy(order), torch.from_numpy(cholesky), self.floor)
