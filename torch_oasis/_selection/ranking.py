"""The order in which rows compete: largest rounded residual first, then lowest index."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .elimination import Array, Elimination
from .residuals import Residuals


class Priority(NamedTuple):
    """A row's place in the order. Greater wins."""

    key: float
    minus_index: float


LAST = Priority(-math.inf, 0)
_SAMPLE = 8192  # residuals from which a quantile is guessed


class Ranking:
    """Compares residuals after rounding off their last bits.

    Narrow kernels tie thousands of rows give or take round-off, and round-off varies with the
    tiling and the number of ranks. Steps of eps^¾ of the largest diagonal entry absorb it. Two
    square-root terms make the steps finer at the ends: near zero, where they would swamp the
    residual itself, and within 32 eps of the top, where little has been subtracted or rounded.
    """

    def __init__(self, scale: float, dtype: torch.dtype) -> None:
        bits = -math.log2(torch.finfo(dtype).eps)
        self._scale = scale or 1.0
        self._linear, self._root = 2.0 ** round(0.75 * bits), 2.0 ** round(0.6 * bits)
        self._top = (128 * torch.finfo(dtype).eps) ** -0.5

    def keys(self, residuals: Array) -> Array:
        """Whole numbers that rise with the residual. IEEE makes them the same on any machine."""
        return self._stretch((residuals / self._scale).clip(0, 1), np.sqrt).round()

    def key(self, residual: float) -> float:
        """`keys` for one number, at a tenth of the cost."""
        return round(self._stretch(min(max(float(residual) / self._scale, 0.0), 1.0), math.sqrt))

    def _stretch(self, relative: Any, root: Callable[[Any], Any]) -> Any:
        ends = root(relative) * self._root - root(1 - relative) * self._top
        return relative * self._linear + ends

    def _lowest_tie(self, residual: float) -> float:
        """A bound below which no residual has the same key. It ignores the steps near the top."""
        relative = min(residual / self._scale, 1.0)
        if relative <= 0:
            return -math.inf
        slope = self._linear + self._root / (2 * math.sqrt(relative))
        lowest = relative - 1.01 / slope  # a whole step, and a margin for round-off
        return lowest * self._scale if lowest > 0 else -math.inf

    def _highest_tie(self, residual: float) -> float:
        """A bound above which every residual has a larger key. Steps grow less than twofold."""
        highest = residual + 2 * (residual - self._lowest_tie(residual))
        return highest if highest < self._scale else math.inf

    def _best(self, residuals: Array) -> tuple[int, float]:
        """The first position with the largest key, and that key."""
        peak = int(residuals.argmax())
        largest = float(residuals[peak])
        key = self.key(largest)
        rivals = (residuals[:peak] >= self._lowest_tie(largest)).nonzero()[0]
        return next((int(i) for i in rivals if self.key(residuals[i]) == key), peak), key

    def at_least(self, residual: float) -> Priority:
        """A priority that rows beat if their residual rounds to this one or more."""
        return Priority(self.key(residual), -math.inf)

    def top(self, rows: Residuals, count: int) -> tuple[Tensor, Priority]:
        """The ascending positions of the best `count` rows, and the priority of the next."""
        if count >= len(rows):
            return torch.arange(len(rows), device=rows.values.device), LAST
        # On the host, where NumPy partitions four times as fast as torch finds a top k.
        values = rows.values.cpu().double().numpy()
        near = self._shortlist(values, count)
        values = values[near]
        edge = float(np.partition(values, -count - 1)[-count - 1])
        # Keys are slow, and only those close to the edge are in doubt.
        chosen = values > self._highest_tie(edge)
        close = (~chosen & (values >= self._lowest_tie(edge))).nonzero()[0]
        keys, cut = self.keys(values[close]), self.key(edge)
        chosen[close[keys > cut]] = True
        tied, spare = close[keys == cut], count - np.count_nonzero(chosen)
        chosen[tied[:spare]] = True
        positions = torch.from_numpy(near[chosen]).to(rows.values.device)
        return positions, Priority(cut, -int(rows.indices[near[tied[spare]]]))

    def _shortlist(self, values: Array, count: int) -> NDArray[np.intp]:
        """The positions of the best `count` values, the next, its ties, and usually few others."""
        sample = values[:: max(len(values) // _SAMPLE, 1)]
        expected = (count + 1) * len(sample) / len(values)
        place = min(int(expected + 4 * math.sqrt(expected)) + 4, len(sample))
        guess = float(np.partition(sample, -place)[-place])
        near = (values >= self._lowest_tie(guess)).nonzero()[0]
        enough = np.count_nonzero(values[near] >= guess) > count
        return near if enough else np.arange(len(values))

    def contenders(self, rows: Residuals, bar: Priority) -> Tensor:
        """The ascending positions of the rows whose key reaches `bar`'s, or else of the best."""
        keys = self.keys(rows.values.cpu().double().numpy())
        positions = (keys >= min(bar.key, keys.max(initial=-math.inf))).nonzero()[0]
        return torch.from_numpy(positions).to(rows.values.device)

    def greedy(self, pool: Elimination, bar: Priority = LAST) -> Priority:
        """Pivot on the pool's best row for as long as it beats `bar`. Returns the best left."""
        steps = (self._scale, self._linear, self._root, self._top)
        while True:
            pool.hurry(steps, bar.key, -bar.minus_index)
            best, key = self._best(pool.residual)
            priority = Priority(key, -int(pool.indices[best]))
            if pool.full or priority < bar or not pool.residual[best] > pool.least_pivot:
                return priority
            pool.pivot(best)
