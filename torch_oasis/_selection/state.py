"""The state of one selection, and the steps that rules are written in."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._data import Shard, in_memory
from .._runtime import memory
from .._runtime.comm import Comm
from .._runtime.devices import move
from .._runtime.precision import HOST, widest
from ..kernels import Kernel
from .basis import Basis, Pivots, common_route
from .elimination import Elimination
from .history import History
from .plan import Plan, Tuning
from .ranking import Ranking, round_off_floor
from .residuals import Residuals


class SelectionState:
    """One rank's view of a selection in progress."""

    def __init__(
        self,
        shard: Shard,
        kernel: Kernel,
        *,
        capacity: int,
        plan: Plan,
        tuning: Tuning,
        seed: int,
        tol: float,
        weights: Tensor | None,
    ) -> None:
        rows = shard.rows
        self.shard = shard
        self.comm = shard.comm
        self.device = rows.device
        self.plan = plan
        self.tuning = tuning
        self._seed = seed
        origin = shard.origin
        route = common_route(kernel, shard, origin, plan.height)
        self.basis = Basis(kernel, origin, capacity, rows.take(self.positions([])), route)

        # Before the first landmark, Δ is the kernel's diagonal.
        diagonal = torch.empty(rows.count, dtype=widest(self.device), device=self.device)
        for span, x in rows.tiles(plan.height):
            diagonal[span] = kernel.diag(x)
        indices = torch.arange(shard.offset, shard.offset + rows.count, device=self.device)
        factor = None
        if plan.keep_factor:
            factor = memory.zeros(rows.count, plan.first_columns, rows.dtype, self.device)
        weights = None if weights is None else _relative(weights, self.comm)
        self.residuals = Residuals(rows, indices, diagonal, factor, plan.height, weights=weights)
        self.history = History(self.residuals, self.comm)

        self.scale = float(self.history.peaks[0])  # the largest diagonal entry
        self.ranking = Ranking(self.scale, rows.dtype)
        self.floor = round_off_floor(capacity, rows.dtype, self.scale)
        self.tolerance = tol * self.scale

    def room(self, at_least: int = 1) -> int:
        """How many landmarks may be added now. It is the same on every rank."""
        size = self.basis.size
        if size + at_least <= self.plan.first_columns:
            return min(self.plan.first_columns, self.basis.capacity) - size
        factor = self.residuals.factor
        if factor is not None and factor.shape[1] < self.plan.columns:
            self.residuals.widen(self.plan.columns)
        return self.basis.capacity - size

    def keys(self, rows: Residuals) -> Tensor:
        """The rows' keys. They need float64, so they are on the host if the device has none."""
        place = self.device if widest(self.device) == torch.float64 else HOST
        weights = None if rows.weights is None else move(rows.weights, place, torch.float64)
        return self.ranking.open_keys(move(rows.values, place, torch.float64), weights, self.floor)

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

    def decide(self, pool: Residuals, limit: int, choice: Callable[[], Pivots]) -> None:
        """Choose at most `limit` pivots from a pool on one rank, and add them on all."""
        most = min(limit, len(pool))
        if self.comm.size == 1:
            pivots = choice()
        else:
            message = self.comm.decide(lambda: choice().packed(), Pivots.packed_length(most))
            pivots = Pivots.unpacked(message)
        self.add(pool, pivots)

    def add(self, pool: Residuals, pivots: Pivots) -> None:
        """Make some rows of a pool landmarks."""
        self.floor = pivots.floor
        if len(pivots.order):
            order = pivots.order.to(self.device)
            self.basis.append(
                pool.rows.take(order), pool.indices[order], pool.features[order], pivots.cholesky
            )


def _relative(weights: Tensor, comm: Comm) -> Tensor | None:
    """The weights over the largest on any rank, or None if all are equal."""
    own = torch.stack(weights.aminmax()).tolist() if len(weights) else [math.inf, 0]
    lows, highs = zip(*comm.exchange(own), strict=True)
    return None if min(lows) == max(highs) else weights / max(highs)
