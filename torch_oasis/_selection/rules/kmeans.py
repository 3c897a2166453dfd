"""k-means centroids as landmarks (Zhang, Tsang and Kwok, 2008)."""

from ..._data import Shard
from ..centroids import lloyd, seed_centroids
from ..state import SelectionState
from .base import Rule, pool_bytes

_ITERATIONS = 10
# The share of the k-means loss that a costly iteration must remove for another to follow. The
# kernel's error falls several times more slowly than that loss.
_LEAST_GAIN = 0.03


class KMeans(Rule):
    """The centroids are found once. Those that depend on the others are dropped."""

    caution = 0
    picks_rows = False

    def __init__(self, state: SelectionState) -> None:
        super().__init__(state)
        centroids = seed_centroids(state.shard, state.basis.capacity, state.random())
        # An iteration costs about this share of computing the features, and must repay it.
        width = state.shard.rows.width
        cost = width / (width + state.basis.capacity / 2)
        centroids, _ = lloyd(state.shard, centroids, _ITERATIONS, _LEAST_GAIN * cost)
        self._centroids = centroids.to_sparse() if state.shard.rows.is_sparse else centroids

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return (
            pool_bytes(shard, capacity, 4 * capacity, capacity) + 32 * capacity * shard.rows.width
        )

    def extend(self, limit: int) -> None:
        pool = self.state.foreign_pool(self._centroids)
        self.state.comm.check_in()
        self.choose(pool, limit, self.state.ranking.greedy)
