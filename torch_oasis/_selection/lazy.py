"""Lazy residuals: each row catches up with the landmarks only when it might be the next of them.

This is the pool argument at its finest, with no tiers and no arithmetic done twice. It needs the
compiled core, and rows and a factor that can be reached in any order. Tiers give the same pivots.
"""

import numpy as np
import torch
from torch import Tensor

from .._native import ColumnStats, Fused, Panels, StaleRows
from .basis import Basis, Pivots
from .ranking import Priority, Ranking
from .residuals import Residuals

_SMALLEST_POOL = 16
_ROWS_FOR_EACH_IN_POOL = 64


class LazyResiduals:
    """Serves up-to-date `rows`, whose points are `x`, for a block of at most `limit` landmarks."""

    def __init__(
        self, rows: Residuals, x: Tensor, basis: Basis, ranking: Ranking, limit: int
    ) -> None:
        assert rows.factor is not None and rows.places is None and rows.level == basis.size
        self._rows = rows
        self._factor = rows.factor
        self._basis = basis
        self._limit = limit
        explained, peaks = rows.values.new_zeros(2, limit)
        self._stats = ColumnStats(rows.level, explained, None if rows.weights is None else peaks)
        self._stale = StaleRows(
            x, rows.factor, rows.values, rows.weights, self._stats, ranking.steps
        )

    def take_pivots(self, largest_pool: int, floor: float, rival: Priority) -> Pivots:
        """Choose the whole block: greedy pivots, for as long as they beat `rival`."""
        basis = self._basis
        assert basis.formula is not None
        count = len(self._rows)
        pool = min(max(count // _ROWS_FOR_EACH_IN_POOL, _SMALLEST_POOL), largest_pool, count)
        first_loser = int(np.searchsorted(self._rows.indices.numpy(), -rival.minus_index))
        order, floor = self._stale.take_pivots(
            basis.formula, basis.origin, self._limit, pool, floor, (rival.key, first_loser)
        )
        corner = self._factor.numpy()[order, basis.size : basis.size + len(order)]
        return Pivots(torch.from_numpy(order), torch.from_numpy(np.tril(corner)), floor)

    def finish(self) -> ColumnStats:
        """`Residuals.advance`, without the work that is done already."""
        self._stale.catch_up(*self._block())
        first, explained, peaks = self._stats
        added = self._basis.size - first
        self._rows.reach(self._basis)
        return ColumnStats(first, explained[:added], None if peaks is None else peaks[:added])

    def _block(self) -> tuple[Fused, Panels]:
        """The block's landmarks so far, and their rows of L, as the core takes them."""
        basis = self._basis
        start = self._stats.first
        fused = basis.columns(basis.points(start)).fused()
        assert fused is not None
        return fused, fused.core.pack_cholesky(basis.cholesky[start : basis.size, : basis.size])
