"""The greedy rule of Farahat, Ghodsi and Kamel (2011), on the whole residual matrix."""

from ..._data import Shard
from .base import Rule, whole_matrix_bytes
from .trace import choose_exactly


class Farahat(Rule):
    """The row that lowers the trace most, at a cost of n² for each landmark."""

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        return whole_matrix_bytes(shard, capacity, "farahat")

    def extend(self, limit: int) -> None:
        choose_exactly(self, limit)
