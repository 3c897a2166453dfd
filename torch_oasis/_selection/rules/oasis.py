"""oASIS: always the row with the largest residual (Patel et al., arXiv:1505.05208, Algorithm 1).

The paper computes every Δᵢ before each pivot. But residuals only fall, so a stale one is an upper
bound. Take the best rows as a pool, and note the cut: greedy pivots in the pool are the global ones
for as long as they beat it. Armstrong and Damle use that argument for pivoted QR. It holds for
weight × residual too.

For few rows or few landmarks on the compiled core, each row catches up by itself; see `lazy.py`.
Otherwise the argument is nested in tiers; see `tiers.py`.
"""

import math
from dataclasses import replace

from torch import Tensor

from ..._data import Shard, in_memory
from ..._native import ColumnStats, StaleRows
from ..basis import Pivots
from ..lazy import LazyResiduals
from ..plan import Tuning
from ..ranking import LAST, Priority, top
from ..residuals import Residuals
from ..state import SelectionState
from ..tiers import Tiers
from .base import Rule, pool_bytes

_FIRST_BLOCK = 64
_LARGEST_BLOCK = 256
_SMALL_FACTOR = 1 << 18  # entries, which are filled sooner than anybody needs news of it
_SMALL_COPY = 1 << 20  # entries


class Oasis(Rule):
    """Greedy pivoted Cholesky."""

    greedy = True
    takes_weights = True

    def __init__(self, state: SelectionState) -> None:
        super().__init__(state)
        self._share = _share_of_pool(state.tuning.pool, state.comm.size)
        # What a pivot must beat because of `tol`, which says nothing about weighted keys.
        self._least = LAST
        if state.tolerance and state.residuals.weights is None:
            self._least = state.ranking.at_least(state.tolerance)
        self._goal = 0  # the size of the basis at which `extend` must end
        self._x = _points_for_lazy_rows(state)
        self._lazy: LazyResiduals | None = None
        self._tiers = Tiers(state, self._share, self._least) if self._x is None else None

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return pool_bytes(shard, capacity, 2 * Tuning.pool)

    def extend(self, limit: int) -> None:
        state = self.state
        if self._tiers is not None:
            self._goal = state.basis.size + limit
            return self._tiers.pivot(self._round, self._goal)
        assert self._x is not None
        if state.shard.total * state.basis.capacity > _SMALL_FACTOR:
            # Between blocks the engine looks at the tolerances, and reports progress.
            limit = min(limit, max(state.basis.size, _FIRST_BLOCK), _LARGEST_BLOCK)
        self._lazy = LazyResiduals(state.residuals, self._x, state.basis, state.ranking, limit)
        pivots = self._lazy.take_pivots(state.tuning.pool, state.floor, self._least)
        return state.add(replace(state.residuals, rows=in_memory(self._x)), pivots)

    def commit(self) -> ColumnStats:
        return super().commit() if self._lazy is None else self._lazy.finish()

    def _round(self, rows: Residuals, own_cuts: list[Priority]) -> list[Priority]:
        """Pool the best of all ranks' up-to-date rows, and pivot there while they beat every cut.

        Returns each cut over all ranks, and last the pool's own.
        """
        state = self.state
        positions, cut = top(state.keys(rows), rows.indices, self._share)
        own_cuts = [*own_cuts, cut.read()]
        proposed = rows.take(positions, state.basis)
        pool, notes = proposed.gather(state.comm, [number for cut in own_cuts for number in cut])
        cuts = [
            max(Priority(*note[2 * i : 2 * i + 2]) for note in notes) for i in range(len(own_cuts))
        ]
        if limit := min(self._goal - state.basis.size, len(pool)):
            state.decide(pool, limit, lambda: self._pivots(pool, limit, max(*cuts, self._least)))
        return cuts

    def _pivots(self, pool: Residuals, limit: int, rival: Priority) -> Pivots:
        """The core computes only the pivots' columns. Torch makes the pool's whole block."""
        state = self.state
        x = pool.points()
        if StaleRows.serves(state.basis.formula, x, state.basis.origin):
            scratch = replace(pool, values=pool.values.clone())
            scratch.widen(pool.level + limit)
            lazy = LazyResiduals(scratch, x, state.basis, state.ranking, limit)
            return lazy.take_pivots(len(pool), state.floor, rival)
        elimination = state.eliminate(pool, limit)
        state.ranking.greedy(elimination, rival)
        return elimination.pivots()


def _share_of_pool(pool: int, ranks: int) -> int:
    """The rows that a rank proposes: an even share, and two deviations for the luck of the draw."""
    even = pool / ranks
    return min(pool, math.ceil(even + 2 * math.sqrt(even)))


def _points_for_lazy_rows(state: SelectionState) -> Tensor | None:
    """The rows as one tensor, if lazy residuals can serve them and beat tiers.

    A row that catches up by itself must fetch its features from wherever they lie. That pays while
    they are short, or all fit in the cache. Across ranks, it would leave one waiting for another.
    """
    rows = state.shard.rows
    basis = state.basis
    pays = basis.capacity <= state.tuning.lazy_landmarks or rows.count <= state.tuning.lazy_rows
    if not (pays and state.comm.size == 1 and state.plan.keep_factor and basis.is_served()):
        return None
    # A copy is made if it is small, by itself or beside the factor.
    x = rows.whole(copy_up_to=max(_SMALL_COPY, rows.count * basis.capacity // 16))
    return x if x is not None and StaleRows.serves(basis.formula, x, basis.origin) else None
