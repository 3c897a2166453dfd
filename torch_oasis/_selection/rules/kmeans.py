"""k-means centroids as landmarks (Zhang, Tsang and Kwok, 2008)."""

from ..._data import Shard
from ..centroids import lloyd, seed_centroids
from ..run import Run
from .base import Rule, pool_bytes

_ITERATIONS = 10


class KMeans(Rule):
    """The centroids are found once. Those that depend on the others are dropped."""

    caution = 0
    picks_rows = False

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        centroids = seed_centroids(run.shard, run.basis.capacity, run.random())
        centroids, _ = lloyd(run.shard, centroids, _ITERATIONS)
        self._centroids = centroids.to_sparse() if run.shard.rows.is_sparse else centroids

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return (
            pool_bytes(shard, capacity, 4 * capacity, capacity) + 32 * capacity * shard.rows.width
        )

    def extend(self, limit: int) -> None:
        pool = self.run.foreign_pool(self._centroids)
        self.run.comm.check_in()
        self.choose(pool, limit, self.run.ranking.greedy)
