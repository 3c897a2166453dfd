"""Randomly pivoted Cholesky: each row with probability proportional to its residual.

Chen, Epperly, Tropp and Webber (arXiv:2207.06503), in the accelerated form of Epperly, Tropp and
Webber (arXiv:2410.03969).
"""

from ..._data import Shard
from ..elimination import Elimination
from .base import Rule, pool_bytes

_PROPOSALS = 256


class RPCholesky(Rule):
    """Proposals are drawn in a block. Rejection gives them the sequential distribution."""

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return pool_bytes(shard, capacity, _PROPOSALS)

    def extend(self, limit: int) -> None:
        state = self.state
        positions, _ = state.draw(self.open_residuals(), min(_PROPOSALS, 4 * limit))
        self.choose(state.pool(positions), limit, self._accept)

    def _accept(self, pool: Elimination) -> None:
        random = self.state.random(1)
        bars = random.random(len(pool.residual)) * pool.residual
        for position in random.permutation(len(bars)):
            if not pool.full and pool.residual[position] > max(bars[position], pool.least_pivot):
                pool.pivot(position)
