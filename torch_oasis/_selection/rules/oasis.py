"""oASIS: always the row with the largest residual (Patel et al., arXiv:1505.05208, Algorithm 1).

The paper computes every Δᵢ before each pivot. But residuals only fall, so a stale one is an upper
bound. Take the best rows as a pool, and note the cut: greedy pivots in the pool are the global ones
for as long as they beat it. Armstrong and Damle use that argument for pivoted QR. It holds for
weight × residual too.

Here it is nested. Each tier holds the best rows of the one above, and a tier is brought up to date
only when those below it are spent. Short rounds then touch few rows, and the whole data sees few,
wide blocks of landmarks.
"""

import math

from ..._data import Shard
from ..._runtime import memory
from ..basis import Pivots
from ..plan import Tuning
from ..ranking import LAST, Priority, top
from ..residuals import Residuals
from ..state import SelectionState
from .base import Rule, pool_bytes


class Oasis(Rule):
    """Greedy pivoted Cholesky."""

    greedy = True
    takes_weights = True

    def __init__(self, state: SelectionState) -> None:
        super().__init__(state)
        self._share = _share_of_pool(state.tuning.pool, state.comm.size)
        self._tier_sizes = self._sizes_of_tiers()
        # Tiers share the rows' factor. If that is not kept, the first has one for all.
        needs_room = self._tier_sizes and state.residuals.factor is None
        height = self._tier_sizes[0] if needs_room else 0
        self._room = memory.zeros(
            height, state.basis.capacity, state.shard.rows.dtype, state.device
        )
        # What a pivot must beat because of `tol`, which says nothing about weighted keys.
        unweighted = state.residuals.weights is None
        self._least = (
            state.ranking.at_least(state.tolerance) if state.tolerance and unweighted else LAST
        )
        self._goal = 0  # the size of the basis at which `extend` must end

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return pool_bytes(shard, capacity, 2 * Tuning.pool)

    def extend(self, limit: int) -> None:
        self._goal = self.state.basis.size + limit
        self._pivot_in(self.state.residuals, [])

    def _sizes_of_tiers(self) -> list[int]:
        """This rank's rows in each tier. All ranks have as many tiers, and descend together."""
        state = self.state
        count = state.shard.rows.count
        ratio = state.tuning.ratio
        # The offset leaves the last tier √ratio pools or more. A smaller one would not pay.
        depth = math.ceil(math.log(state.shard.total / state.tuning.pool, ratio) - 1.5)
        # All tiers together take ratio / (ratio − 1) times the rows of the first.
        first = min(count // ratio, state.plan.spare_rows * (ratio - 1) // ratio)
        return [min(max(first // ratio**i, self._share), count) for i in range(depth)]

    def _pivot_in(self, rows: Residuals, own_cuts: list[Priority]) -> list[Priority]:
        """Take pivots from up-to-date rows, until they must be updated and ranked again.

        Args:
            own_cuts: This rank's cut of each tier on the way down to `rows`.

        Returns:
            Over all ranks, the cut of every tier and then that of the last pool.
        """
        state = self.state
        depth = len(own_cuts)
        if depth == len(self._tier_sizes):
            return self._round(rows, own_cuts)
        positions, cut = top(state.keys(rows), rows.indices, self._tier_sizes[depth])
        own_cuts = [*own_cuts, cut.read()]
        if rows.factor is None:
            tier = rows.take(positions, state.basis, self._room)
        else:
            tier = rows.share(positions)
        while True:
            cuts = self._pivot_in(tier, own_cuts)
            best_outside = max(cuts[: depth + 1])
            best_inside = max(cuts[depth + 1 :])
            # Updating the tier helps only if one of its own stale rows ended the last round.
            is_spent = best_inside <= best_outside or best_inside.key <= self._least.key
            if is_spent or state.basis.size == self._goal:
                return cuts
            tier.advance(state.basis)
            tier = self._without_losers(tier, best_outside)

    def _without_losers(self, tier: Residuals, rival: Priority) -> Residuals:
        """Rows that have fallen behind one outside the tier cannot win before that is updated."""
        if not (tier.values.is_cpu and len(tier)):  # to count them would stall a GPU
            return tier
        keys = self.state.keys(tier)
        contenders = (keys >= min(rival.key, float(keys.max()))).nonzero()[:, 0]
        return tier.share(contenders) if 2 * len(contenders) < len(tier) else tier

    def _round(self, rows: Residuals, own_cuts: list[Priority]) -> list[Priority]:
        """Pool all ranks' best rows, and pivot among them for as long as they beat every cut."""
        state = self.state
        positions, cut = top(state.keys(rows), rows.indices, self._share)
        note = [number for each in (*own_cuts, cut.read()) for number in each]
        pool, notes = rows.take(positions, state.basis).gather(state.comm, note)
        cuts = [max(Priority(*each[i : i + 2]) for each in notes) for i in range(0, len(note), 2)]
        limit = min(self._goal - state.basis.size, state.tuning.pool)

        def choice() -> Pivots:
            elimination = state.eliminate(pool, limit)
            state.ranking.greedy(elimination, max(*cuts, self._least))
            return elimination.pivots()

        state.decide(pool, limit, choice)
        return cuts


def _share_of_pool(pool: int, ranks: int) -> int:
    """The rows that a rank proposes: an even share, and two deviations for the luck of the draw."""
    even = pool / ranks
    return min(pool, math.ceil(even + 2 * math.sqrt(even)))
