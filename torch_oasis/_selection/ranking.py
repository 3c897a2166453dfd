"""The order in which rows compete: the largest key first, and then the lowest index."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime.devices import fetch
from .elimination import Elimination

SPENT = -math.inf  # the key of a row that can never be taken
_SAMPLE = 8192  # keys from which a quantile is guessed


class Priority(NamedTuple):
    """A row's place in the order. Greater wins."""

    key: float
    minus_index: float


LAST = Priority(SPENT, 0)


class Cut(NamedTuple):
    """The best row that `top` left out, still on the device. Both are empty if there is none."""

    key: Tensor
    row: Tensor  # its index

    def read(self) -> Priority:
        """Its priority, which no row that was left out exceeds."""
        key, index = fetch(self.key, self.row)
        return Priority(float(key), -int(index)) if len(key) else LAST


def top(keys: Tensor, indices: Tensor, count: int) -> tuple[Tensor, Cut]:
    """The ascending positions of the best `count` rows, and the cut. It reads from no device."""
    if count >= len(keys):
        return torch.arange(len(keys), device=keys.device), Cut(keys[:0], indices[:0])
    if keys.is_cpu:
        best = _best_on_host(keys.numpy(), count + 1)
        best[:count].sort(kind="stable")  # two ascending runs, which this merges
        positions, next_best = torch.from_numpy(best).split([count, 1])
    else:
        order = keys.argsort(descending=True, stable=True)
        positions = order[:count].sort().values
        next_best = order[count : count + 1]
    return positions, Cut(keys[next_best], indices[next_best])


def _best_on_host(keys: np.ndarray, count: int) -> np.ndarray:
    """The positions of the best `count` keys, with the worst of them last, in linear time."""
    # A sample tells, with a margin, what the best reach. That usually rules out most of the others.
    sample = keys[:: max(len(keys) // _SAMPLE, 1)]
    expected = count * len(sample) / len(keys)
    place = min(int(expected + 4 * math.sqrt(expected)) + 4, len(sample))
    near = (keys >= np.partition(sample, -place)[-place]).nonzero()[0]
    if len(near) < count:
        near = np.arange(len(keys))
    keys = keys[near]
    edge = np.partition(keys, -count)[-count]
    above = near[keys > edge]
    return np.concatenate([above, near[keys == edge][: count - len(above)]])


def round_off_floor(capacity: int, dtype: torch.dtype, scale: float) -> float:
    """The residual that round-off alone can leave, if the largest diagonal entry is `scale`.

    A residual sums up to `capacity` rounded squares, whose errors add like a random walk.
    """
    return 4 * math.sqrt(capacity + 16) * torch.finfo(dtype).eps * scale


class Ranking:
    """Turns residuals into keys by rounding off their last bits. src/ranking.h does the same.

    Narrow kernels tie thousands of rows give or take round-off, and round-off varies with the
    tiling and the number of ranks. Steps of eps^¾ of the largest diagonal entry absorb it. Two
    square-root terms make the steps finer at the ends: near zero, where they would swamp the
    residual itself, and within 32 eps of the top, where little has been subtracted or rounded.

    Weights may span any range, so weight × residual is rounded to eps^¾ of itself instead.

    Args:
        scale: The largest diagonal entry, or a tensor of them that broadcasts with the residuals.
        dtype: That of the rows, which sets eps.
    """

    def __init__(self, scale: float | Tensor, dtype: torch.dtype) -> None:
        eps = torch.finfo(dtype).eps
        self._scale = scale if isinstance(scale, Tensor) else scale or 1.0
        self._bits = round(-0.75 * math.log2(eps))
        self._linear = 2.0**self._bits
        self._root = 2.0 ** round(-0.6 * math.log2(eps))
        self._top = (128 * eps) ** -0.5

    @property
    def steps(self) -> tuple[float, float, float, float]:
        """The ranking as the compiled core takes it."""
        return float(self._scale), self._linear, self._root, self._top

    def keys(self, residuals: Tensor, weights: Tensor | None = None) -> Tensor:
        """Numbers that rise with weight × residual, for weights of at most 1.

        In float64, IEEE arithmetic makes them the same on any device.
        """
        scale = self._scale
        if not isinstance(scale, Tensor):  # a GPU would multiply by a number's reciprocal
            scale = residuals.new_full((), scale)
        relative = (residuals / scale).clamp_min_(0).clamp_max_(1)
        if weights is not None:
            return _round_to_bits(relative.mul_(weights), self._bits)
        near_top = (1 - relative).sqrt_().mul_(self._top)
        ends = relative.sqrt().mul_(self._root).sub_(near_top)
        return relative.mul_(self._linear).add_(ends).round_()

    def open_keys(self, residuals: Tensor, weights: Tensor | None, floor: float | Tensor) -> Tensor:
        """`keys`, but `SPENT` for rows of weight 0 and for residuals that do not exceed `floor`."""
        is_open = residuals > floor
        if weights is not None:
            is_open &= weights > 0
        return self.keys(residuals, weights).masked_fill_(~is_open, SPENT)

    def at_least(self, residual: float) -> Priority:
        """A priority that unweighted rows beat if their residual rounds to this one or more."""
        key = self.keys(torch.tensor(residual, dtype=torch.float64, device="cpu"))
        return Priority(float(key), -math.inf)

    def greedy(self, pool: Elimination, rival: Priority = LAST) -> None:
        """Pivot on the pool's best row for as long as it beats `rival`."""
        while not pool.full:
            pool.pivot_in_core(self.steps, rival.key, -rival.minus_index)
            if pool.full:
                return
            keys = self.open_keys(torch.from_numpy(pool.residual), pool.weights, pool.least_pivot)
            best = int(keys.argmax())
            priority = Priority(float(keys[best]), -int(pool.indices[best]))
            if priority.key == SPENT or priority < rival:
                return
            pool.pivot(best)


def _round_to_bits(values: Tensor, bits: int) -> Tensor:
    """The nearest numbers with that many bits of fraction, for values that are not negative."""
    double = values.dtype == torch.float64
    dropped = (52 if double else 23) - bits
    words = values.view(torch.int64 if double else torch.int32)
    return ((words + (1 << dropped - 1)) & -(1 << dropped)).view(values.dtype)
