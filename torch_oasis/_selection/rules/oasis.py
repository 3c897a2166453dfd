"""oASIS: always the row with the largest residual (Patel et al., arXiv:1505.05208).

Residuals only fall, so a stale one is an upper bound. Take the best rows, and note the best that
was left out: greedy pivots among the few are provably the global ones for as long as they beat
it. Armstrong and Damle use that argument for pivoted QR. Here it is nested: each tier holds the
best rows of the one above, and a tier is brought up to date only when those below are spent.
Short rounds then touch few rows, and the whole data sees few, wide blocks.
"""

import math

from ..._data import Shard
from ..._runtime import memory
from ..elimination import Elimination
from ..plan import Tuning
from ..ranking import Priority
from ..residuals import Residuals
from ..state import SelectionState
from .base import Rule, pool_bytes


class Oasis(Rule):
    """Greedy pivoted Cholesky."""

    greedy = True

    def __init__(self, state: SelectionState) -> None:
        super().__init__(state)
        pool, ratio, rows = state.tuning.pool, state.tuning.ratio, state.shard.rows
        # Twice an even share allows for uneven ranks, and keeps the gather from growing with them.
        self._share = min(pool, max(math.ceil(2 * pool / state.comm.size), 2))
        # The depth comes from the global count, since ranks must descend together. The offset
        # leaves the last tier √ratio pools' worth or more: a smaller one costs more than it saves.
        depth = max(math.ceil(math.log(state.shard.total / pool, ratio) - 1.5), 0)
        # All tiers together take ratio / (ratio − 1) times the rows of the first.
        first = min(rows.count // ratio, state.plan.spare_rows * (ratio - 1) // ratio)
        self._sizes = [min(max(first // ratio**i, self._share), rows.count) for i in range(depth)]
        # Tiers share the rows' factor. If that is not kept, the first has one for all.
        own = self._sizes[0] if depth and state.residuals.factor is None else 0
        self._room = memory.zeros(own, state.basis.capacity, rows.dtype, state.device)
        self._goal = 0  # the size of the basis at which `extend` must end

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return pool_bytes(shard, capacity, 2 * Tuning.pool)

    def extend(self, limit: int) -> None:
        self._goal = self.state.basis.size + limit
        self._descend(self.state.residuals, [])

    def _descend(self, tier: Residuals, cuts: list[Priority]) -> list[Priority]:
        """Take pivots from an up-to-date tier until it must be updated and ranked again.

        `cuts` are the best rows left out on the way down to `tier`, on this rank. The result
        lists them for all ranks, then the cuts below, then the best row left in the last pool.
        """
        state, depth = self.state, len(cuts)
        if depth == len(self._sizes):
            return self._round(tier, cuts)
        positions, cut = state.ranking.top(tier, self._sizes[depth])
        kept = tier.factor is not None
        inner = tier.share(positions) if kept else tier.take(positions, state.basis, self._room)
        while True:
            standings = self._descend(inner, [*cuts, cut])
            # The best rows that `inner` lacks, and the best that it has, as last seen. Once it is
            # updated, the next round either pivots or finds its best row behind a cut.
            outside, inside = standings[: depth + 1], standings[depth + 1 :]
            if state.basis.size == self._goal or max(inside) <= max(*outside, self._enough()):
                return standings
            inner.advance(state.basis)
            # Rows that have fallen behind a cut cannot win before that cut's tier is updated.
            live = state.ranking.contenders(inner, max(outside))
            if 2 * len(live) < len(inner):
                inner = inner.share(live)

    def _round(self, tier: Residuals, cuts: list[Priority]) -> list[Priority]:
        state, ranking = self.state, self.state.ranking
        positions, cut = ranking.top(tier, self._share)
        note = [number for priority in (*cuts, cut) for number in priority]
        pool, notes = tier.take(positions, state.basis).gather(state.comm, note)
        cuts = [max(Priority(*each[i : i + 2]) for each in notes) for i in range(0, len(note), 2)]
        limit = min(self._goal - state.basis.size, state.tuning.pool)

        def choice() -> tuple[Elimination, Priority]:
            best, left_out = ranking.top(pool, state.tuning.pool)
            trimmed = pool if len(best) == len(pool) else pool.take(best, state.basis)
            elimination = state.eliminate(trimmed, limit)
            bar = max(*cuts, left_out, ranking.at_least(state.tolerance))
            return elimination, max(ranking.greedy(elimination, bar), left_out)

        return [*cuts, state.decide(pool, limit, choice)]

    def _enough(self) -> Priority:
        """Rows that round to the stopping level, or lower, are left for the engine to judge."""
        level = max(self.state.floor, self.state.tolerance)
        return Priority(self.state.ranking.at_least(level).key, math.inf)
