"""What the engine asks of a rule."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..._data import Shard
from ..._native import ColumnStats
from ..._runtime import memory
from ..basis import Pivots
from ..elimination import Elimination, safe_pivot
from ..residuals import Residuals
from ..state import SelectionState


class Rule(ABC):
    """Adds landmarks to the basis. The engine applies them to the rows and decides when to stop."""

    greedy = False  # each pivot is the largest residual
    # See `safe_pivot`. Less suffices for rules that take their sample in greedy order.
    caution = 0.5
    needs_targets = False
    takes_weights = False
    picks_rows = True  # the landmarks are rows of the data

    def __init__(self, state: SelectionState) -> None:
        self.state = state

    @classmethod
    def working_bytes(cls, shard: Shard, capacity: int) -> int:
        """The memory that a round needs. By default its pool has a row for each landmark."""
        return pool_bytes(shard, capacity, capacity)

    @abstractmethod
    def extend(self, limit: int) -> None:
        """Add at most `limit` landmarks. Every residual is up to date on entry."""

    def commit(self) -> ColumnStats:
        """Bring every residual up to date with what `extend` added."""
        rows = self.state.residuals
        return rows.advance(self.state.basis, greedy=self.greedy and rows.weights is None)

    def open_residuals(self) -> Tensor:
        """This rank's residuals, with zero for rows that are too small to pivot on or weigh 0."""
        state = self.state
        rows = state.residuals
        is_open = rows.values > safe_pivot(state.floor, state.history.peaks[-1], self.caution)
        return rows.values.where(
            is_open if rows.weights is None else is_open & (rows.weights > 0), 0
        )

    def scoring_dtype(self) -> torch.dtype:
        """float32 halves the cost of scores, and serves while the residuals dwarf its round-off."""
        state = self.state
        large = state.history.traces[-1] > 1e-3 * state.scale * state.shard.total
        spread = float(state.shard.variance.sum())
        offset = float(state.shard.mean.square().sum())
        moderate = all(1e-9 < each < 1e9 for each in (state.scale, spread))
        in_range = moderate and offset < 1e3 * spread
        safe = large and in_range and state.basis.kernel._is_built_in()
        return torch.float32 if safe else state.shard.rows.dtype

    def choose(self, pool: Residuals, limit: int, pivots: Callable[[Elimination], object]) -> None:
        """Add the pivots that a function takes from a pool, at most `limit` of them."""

        def choice() -> Pivots:
            elimination = self.state.eliminate(pool, limit, self.caution)
            pivots(elimination)
            return elimination.pivots()

        self.state.decide(pool, limit, choice)


def pool_bytes(shard: Shard, capacity: int, rows: int, against: int | None = None) -> int:
    """The memory for a pool, its copies in messages, and its block of the residual matrix."""
    rows = min(rows, shard.total)
    copies = 2 if shard.comm.size == 1 else 5
    return 8 * rows * (copies * (capacity + shard.rows.entries_per_row) + 2 * (against or rows))


def whole_matrix_bytes(shard: Shard, capacity: int, method: str) -> int:
    """`pool_bytes` for a pool of all rows, or a quick refusal."""
    needed = pool_bytes(shard, capacity, shard.total)
    memory.require(
        needed,
        shard.memory_limit,
        f'method="{method}" forms the whole {shard.total:,} × {shard.total:,} matrix, which',
        'use method="trace", which comes close at linear cost',
    )
    return needed
