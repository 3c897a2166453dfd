"""The state of one selection, and the steps that rules are written in."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._data import Shard, in_memory
from .._runtime import memory
from .._runtime.precision import HOST, widest
from ..kernels import Kernel
from .basis import Basis
from .elimination import Elimination
from .history import History
from .plan import Plan, Tuning
from .ranking import Priority, Ranking
from .residuals import Residuals, check_kernel_values

# A pool's pivots, and the best row that was left.
Choice = Callable[[], tuple[Elimination, Priority]]


class SelectionState:
    """One rank's view of a selection in progress."""

    def __init__(
        self,
        shard: Shard,
        kernel: Kernel,
        *,
        capacity: int,
        columns: int,
        plan: Plan,
        tuning: Tuning,
        seed: int,
        tol: float,
    ) -> None:
        self.shard, self.comm, self.plan, self.tuning = shard, shard.comm, plan, tuning
        rows, self._seed = shard.rows, seed
        self.device = rows.device
        self.basis = Basis(kernel, shard.origin, capacity, rows.take(self.positions([])))
        diagonal = torch.empty(rows.count, dtype=widest(self.device), device=self.device)
        for span, x in rows.tiles(plan.height):
            diagonal[span] = kernel.diag(x)
        check_kernel_values(diagonal)
        indices = torch.arange(shard.offset, shard.offset + rows.count, device=self.device)
        factor = (
            memory.zeros(rows.count, columns, rows.dtype, self.device) if plan.keep_factor else None
        )
        self.residuals = Residuals(rows, indices, diagonal, factor, plan.height)
        self.history = History(self.residuals, self.comm)
        self.scale = float(self.history.peaks[0])
        self.ranking = Ranking(self.scale, rows.dtype)
        # A residual sums up to `capacity` rounded squares, whose errors add like a random walk.
        self.floor = 4 * math.sqrt(capacity + 16) * torch.finfo(rows.dtype).eps * self.scale
        self.tolerance = tol * self.scale

    def random(self, stream: int = 0) -> np.random.Generator:
        """A generator that all ranks share, and that a resumed run makes again."""
        return np.random.default_rng([self._seed, self.basis.size, stream])

    def positions(self, values: Sequence[int] | np.ndarray) -> Tensor:
        """Integers as a tensor on the rows' device."""
        return torch.as_tensor(values, dtype=torch.int64, device=self.device)

    def draw(
        self, weights: Tensor, count: int, stream: int = 0, *, even: bool = False
    ) -> tuple[Tensor, float]:
        """This rank's part of `count` draws with replacement, and the weights' global sum.

        The draws are points on the line of all ranks' weights, so the sharding does not matter.
        With `even`, one falls in each equal stretch of the line. They are then not independent,
        but estimates from them vary less, above all if like rows lie together.
        """
        running = weights.cumsum(0)
        totals = self.comm.exchange([float(running[-1]) if len(running) else 0.0])
        edges = np.cumsum([0.0, *(total for (total,) in totals)])
        points = self.random(stream).random(count)
        points = ((np.arange(count) + points) / count if even else np.sort(points)) * edges[-1]
        low, high = edges[self.comm.rank : self.comm.rank + 2]
        own = running.new_tensor(points[(low <= points) & (points < high)] - low)
        positions = torch.searchsorted(running, own, right=True)
        return positions.clamp_(max=len(running) - 1), float(edges[-1])

    def pool(self, positions: Tensor) -> Residuals:
        """The rows that each rank proposes, joined."""
        return self.residuals.take(positions, self.basis).gather(self.comm)[0]

    def foreign_pool(self, points: Tensor) -> Residuals:
        """A pool of points that are not rows of the data. They get negative indices."""
        indices = torch.arange(-len(points), 0, device=self.device)
        values = self.basis.kernel.diag(points).to(widest(self.device))
        factor = self.basis.cholesky.new_empty(len(points), self.basis.size)
        pool = Residuals(in_memory(points), indices, values, factor, self.plan.height)
        pool.advance(self.basis)
        return pool

    def eliminate(self, pool: Residuals, limit: int, caution: float = 0) -> Elimination:
        """Begin pivoting in a pool."""
        return Elimination(pool, self.basis, limit, self.floor, self.history.peaks[-1], caution)

    def decide(self, pool: Residuals, limit: int, choice: Choice) -> Priority:
        """Make a choice on one rank, and add its pivots on all. Returns the best row left."""

        def message() -> Tensor:
            done, left = choice()
            parts = [[done.floor, len(done.order), *left], done.indices[done.order]]
            return torch.from_numpy(np.concatenate([*parts, done.cholesky().ravel()]))

        limit, head = min(limit, len(pool)), 4  # the head is the floor, the count and a priority
        received = self.comm.decide(message, head + limit + limit**2).to(HOST)
        self.floor, size, *left = received[:head].tolist()
        if count := int(size):
            indices = received[head : head + count].long().to(self.device)
            cholesky = received[head + count :].view(count, count)
            positions = torch.searchsorted(pool.indices, indices)
            self.basis.append(
                pool.rows.take(positions), indices, pool.features[positions], cholesky
            )
        return Priority(*left)
