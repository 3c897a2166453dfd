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
_FEWEST_LANDMARKS = 32
_MOST_LANDMARKS = 8000
_AMPLE_ROWS = 200  # for each landmark; further rows lower the error by less than 0.5%
_SELECTION = 8  # the work of choosing among some rows, over that of fitting them
_ITERATIONS = 25


class _Costs(NamedTuple):
    """Rough costs of a fit to one rank. Work is in operations at the pace of a large product."""

    n: int
    d: float  # the numbers in a row
    ranks: int
    room: float  # the numbers that a rank can hold

    @property
    def kernel_value(self) -> float:
        return 8 * self.d + 200  # two terms and a trend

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

    def landmark_work(self, m: int, count: int) -> float:
        """Selection, the features of `count` rows and their Gram matrix, and its eigenvectors."""
        rows = (count + _SELECTION * min(self.n / 2, ROWS_PER_LANDMARK * m)) / self.ranks
        return 1.5 * rows * m * (self.kernel_value + 2 * m) + 60 * m**3


class Plan(NamedTuple):
    """The most landmarks to use, or None for the whole kernel; and the rows to fit."""

    landmarks: int | None
    rows: int


def plan(shard: Shard, total: int, seconds: float) -> Plan:
    """For `total` distinct rows. All ranks get the same answer.

    When time is short, more landmarks on fewer rows predict better than the reverse, as long as
    each landmark keeps some hundreds of rows.
    """
    rows = shard.rows
    is_timed = seconds < math.inf
    own_work = _pace(shard) * max(seconds, 0) if is_timed else math.inf
    own = [shard.memory_limit / rows.dtype.itemsize, rows.entries_per_row, own_work]
    rooms, entries, works = zip(*shard.comm.gather_json(own), strict=True)
    costs = _Costs(total, max(entries), shard.comm.size, min(rooms))
    work = min(works)
    exact_fits = total <= direct_rows(shard) or costs.exact_numbers() <= costs.room
    if exact_fits and (costs.exact_work() <= work if is_timed else total <= _EXACT_UP_TO):
        return Plan(None, total)

    m = min(total, _MOST_LANDMARKS if is_timed else LANDMARKS)
    while m > _FEWEST_LANDMARKS:
        is_in_time = costs.landmark_work(m, min(total, _AMPLE_ROWS * m)) <= work
        if is_in_time and m * (20 * m + 6 * rows.width) <= costs.room:
            break
        m = m * 4 // 5
    count = total
    while count > _AMPLE_ROWS * m and costs.landmark_work(m, count) > work:
        count = count * 9 // 10
    return Plan(m, count)


def _pace(shard: Shard) -> float:
    """Operations a second."""
    tile = torch.ones(1024, 1024, dtype=shard.rows.dtype, device=shard.rows.device)
    total = torch.zeros_like(tile)
    best = math.inf
    for _ in range(3):
        started = time.perf_counter()
        add_gram(total, tile)
        float(total[0, 0])  # waits for an accelerator
        best = min(best, time.perf_counter() - started)
    return len(tile) ** 3 / best
