"""The pool argument, nested, for rows that are best updated many at a time.

Each tier holds the best rows of the one above, and a tier is brought up to date only when those
below it are spent. Short rounds then touch few rows, and the whole data sees few, wide blocks of
landmarks.
"""

import math
from collections.abc import Callable

from .._runtime import memory
from .ranking import Priority, top
from .residuals import Residuals
from .state import SelectionState

# Adds pivots from up-to-date rows that beat some cuts. Those are this rank's, from the first tier
# down. It returns them for all ranks, and then its pool's cut.
Round = Callable[[Residuals, list[Priority]], list[Priority]]


class Tiers:
    """All ranks have as many tiers, and descend together.

    Args:
        fewest: The rows that this rank proposes in a round.
        least: What any pivot must beat.
    """

    def __init__(self, state: SelectionState, fewest: int, least: Priority) -> None:
        self._state = state
        self._least = least
        rows = state.shard.rows
        ratio = state.tuning.ratio
        # The offset leaves the last tier √ratio pools or more. A smaller one would not pay.
        depth = math.ceil(math.log(state.shard.total / state.tuning.pool, ratio) - 1.5)
        # All tiers together take ratio / (ratio − 1) times the rows of the first.
        first = min(rows.count // ratio, state.plan.spare_rows * (ratio - 1) // ratio)
        self._sizes = [min(max(first // ratio**i, fewest), rows.count) for i in range(depth)]
        # Tiers share the rows' factor. If that is not kept, the first has one for all.
        height = self._sizes[0] if self._sizes and not state.plan.keep_factor else 0
        self._room = memory.zeros(height, state.basis.capacity, rows.dtype, state.device)

    def pivot(self, play: Round, goal: int) -> None:
        """Play rounds until the basis has `goal` landmarks, or all rows must be updated."""
        self._pivot_in(self._state.residuals, [], play, goal)

    def _pivot_in(
        self, rows: Residuals, own_cuts: list[Priority], play: Round, goal: int
    ) -> list[Priority]:
        """Like a round, but it goes on until `rows` themselves must be updated and ranked again."""
        state = self._state
        depth = len(own_cuts)
        if depth == len(self._sizes):
            return play(rows, own_cuts)
        positions, cut = top(state.keys(rows), rows.indices, self._sizes[depth])
        own_cuts = [*own_cuts, cut.read()]
        if rows.factor is None:
            tier = rows.take(positions, state.basis, self._room)
        else:
            tier = rows.share(positions)
        while True:
            cuts = self._pivot_in(tier, own_cuts, play, goal)
            best_outside = max(cuts[: depth + 1])
            best_inside = max(cuts[depth + 1 :])
            # Updating the tier helps only if one of its own stale rows ended the last round.
            is_spent = best_inside <= best_outside or best_inside.key <= self._least.key
            if is_spent or state.basis.size == goal:
                return cuts
            tier.advance(state.basis)
            tier = self._without_losers(tier, best_outside)

    def _without_losers(self, tier: Residuals, rival: Priority) -> Residuals:
        """Rows that have fallen behind one outside the tier cannot win before that is updated."""
        if not (tier.values.is_cpu and len(tier)):  # to count them would stall a GPU
            return tier
        keys = self._state.keys(tier)
        contenders = (keys >= min(rival.key, float(keys.max()))).nonzero()[:, 0]
        return tier.share(contenders) if 2 * len(contenders) < len(tier) else tier
