"""Landmarks that the user names, to continue from."""

import numpy as np

from ..elimination import Elimination
from ..state import SelectionState
from .base import Rule


class Given(Rule):
    """The rows are taken in their order. Those that depend on earlier ones are passed over."""

    caution = 0

    def __init__(self, state: SelectionState, indices: list[int]) -> None:
        super().__init__(state)
        if outside := [index for index in indices if not 0 <= index < state.shard.total]:
            raise ValueError(
                f"start has index {outside[0]}, but the data has {state.shard.total} rows; "
                "pass indices from a selection on the same data."
            )
        self._indices = indices

    def extend(self, limit: int) -> None:
        state = self.state
        pool = state.pool(state.shard.own(state.positions(self._indices).unique()))
        self.choose(pool, limit, self._in_order)

    def _in_order(self, pool: Elimination) -> None:
        for position in np.searchsorted(pool.indices, self._indices):
            if pool.residual[position] > pool.least_pivot:
                pool.pivot(position)
