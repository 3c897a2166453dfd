"""Which ridge solver the size of the data, the memory and the time allow."""

import math
import time
from typing import NamedTuple

import torch

from ..._data import Shard
from ..._runtime.linalg import add_gram
from .exact import direct_rows

LANDMARKS = 2000  # with no time budget
ROWS_PER_LANDMARK = 20  # among which landmarks are chosen
_EXACT_UP_TO = 100_000  # rows, with no time budget
_FEWEST_LANDMARKS, _MOST_LANDMARKS = 32, 8000
_ITERATIONS = 25


class _Costs(NamedTuple):
    """Rough costs of a fit to one rank. Work is in operations at the pace of a large product."""

    n: int
    d: float  # the numbers in a row
    ranks: int
    room: float  # the numbers that a rank can hold

    @property
    def kernel_value(self) -> float:
        return 2 * self.d + 100

    def exact_work(self) -> float:
        entries = self.n**2 / 2
        recomputed = max(1 - self.room * self.ranks / entries, 0)
        iteration = entries * (100 + recomputed * self.kernel_value)
        preconditioner = 3e7 * self.n
        iterative = entries * self.kernel_value + _ITERATIONS * iteration + preconditioner
        return min(2 * self.n**3, iterative / self.ranks)

    def exact_numbers(self) -> float:
        """The rows twice, the preconditioner, and scratch space."""
        return self.n * (2 * self.d + 4096 / self.ranks) + 1e8

    def landmark_work(self, m: int) -> float:
        """Features and their Gram matrix, and then its eigenvectors."""
        rows = (self.n + ROWS_PER_LANDMARK * m) / self.ranks
        return 1.5 * rows * m * (self.kernel_value + 2 * m) + 60 * m**3


def affordable_landmarks(shard: Shard, seconds: float) -> int | None:
    """How many landmarks to use, or None for the whole kernel. All ranks get the same answer."""
    rows, n, timed = shard.rows, shard.total, seconds < math.inf
    own_work = _pace(shard) * max(seconds, 0) if timed else math.inf
    own = [shard.memory_limit / rows.dtype.itemsize, rows.entries_per_row, own_work]
    rooms, entries, works = zip(*shard.comm.gather_json(own), strict=True)
    costs, work = _Costs(n, max(entries), shard.comm.size, min(rooms)), min(works)
    exact_fits = n <= direct_rows(shard) or costs.exact_numbers() <= costs.room
    if exact_fits and (costs.exact_work() <= work if timed else n <= _EXACT_UP_TO):
        return None
    m = min(n, _MOST_LANDMARKS if timed else LANDMARKS)
    while m > _FEWEST_LANDMARKS:
        if costs.landmark_work(m) <= work and m * (20 * m + 6 * rows.width) <= costs.room:
            break
        m = m * 4 // 5
    return m


def _pace(shard: Shard) -> float:
    """Operations a second."""
    tile = torch.ones(1024, 1024, dtype=shard.rows.dtype, device=shard.rows.device)
    total, best = torch.zeros_like(tile), math.inf
    for _ in range(3):
        started = time.perf_counter()
        add_gram(total, tile)
        float(total[0, 0])  # waits for an accelerator
        best = min(best, time.perf_counter() - started)
    return len(tile) ** 3 / best
