"""Landmarks that the user names, to continue from."""

import numpy as np

from ..elimination import Elimination
from ..run import Run
from .base import Rule


class Given(Rule):
    """The rows are taken in their order. Those that depend on earlier ones are passed over."""

    caution = 0

    def __init__(self, run: Run, indices: list[int]) -> None:
        super().__init__(run)
        if outside := [index for index in indices if not 0 <= index < run.shard.total]:
            raise ValueError(
                f"start has index {outside[0]}, but the data has {run.shard.total} rows; "
                "pass indices from a selection on the same data."
            )
        self._indices = indices

    def extend(self, limit: int) -> None:
        run = self.run
        pool = run.pool(run.shard.own(run.positions(self._indices).unique()))
        self.choose(pool, limit, self._in_order)

    def _in_order(self, pool: Elimination) -> None:
        for position in np.searchsorted(pool.indices, self._indices):
            if pool.residual[position] > pool.least_pivot:
                pool.pivot(position)
