"""The order in which rows compete: largest rounded residual first, then lowest index."""

import math
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .elimination import Array, Elimination
from .residuals import Residuals

Values = TypeVar("Values", Tensor, Array)


class Standing(NamedTuple):
    """A row's place in the order. Greater wins."""

    key: float
    minus_index: float


LAST = Standing(-math.inf, 0)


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

    def keys(self, residuals: Values) -> Values:
        """Whole numbers that rise with the residual, the same in NumPy and in torch."""
        relative = (residuals / self._scale).clip(0, 1)
        ends = relative**0.5 * self._root - (1 - relative) ** 0.5 * self._top
        return (relative * self._linear + ends).round()

    def at_least(self, residual: float) -> Standing:
        """A standing that rows beat if their residual rounds to this one or more."""
        return Standing(float(self.keys(np.array([residual]))[0]), -math.inf)

    def top(self, rows: Residuals, count: int) -> tuple[Tensor, Standing]:
        """The ascending positions of the best `count` rows, and the standing of the next."""
        if count >= len(rows):
            return torch.arange(len(rows), device=rows.values.device), LAST
        keys = self.keys(rows.values)
        cut = keys.topk(count + 1, sorted=False).values.min()
        chosen, tied = keys > cut, (keys == cut).nonzero()[:, 0]
        spare = count - int(chosen.sum())
        chosen[tied[:spare]] = True
        return chosen.nonzero()[:, 0], Standing(float(cut), -int(rows.indices[tied[spare]]))

    def greedy(self, pool: Elimination, bar: Standing = LAST) -> Standing:
        """Pivot on the pool's best row for as long as it beats `bar`. Returns the best left."""
        while True:
            keys = self.keys(pool.residual)
            best = int(keys.argmax())
            standing = Standing(float(keys[best]), -int(pool.indices[best]))
            if pool.full or standing < bar or not pool.residual[best] > pool.floor:
                return standing
            pool.pivot(best)
