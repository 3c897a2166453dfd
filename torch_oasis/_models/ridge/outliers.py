"""Columns and targets, each judged on its own scale: which are constant, and which cells wild."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.comm import Comm

_FEWEST_ROWS = 20  # fewer cannot show what is usual
_MOST_WILD = 100  # cells at each end of a column


class Bulk(NamedTuple):
    """For each column, the range without its most extreme 1%, and the fences around that.

    A value beyond a fence is *wild*. A heavy tail moves the fences out, so that only values which
    stand apart from the tail itself are wild.
    """

    low: Tensor
    high: Tensor
    margin: Tensor  # from the middle of the range to a fence; infinite if nothing can be wild

    def is_wild(self, values: Tensor) -> Tensor:
        """A mask of the shape of the `(n, d)` values."""
        return (values - (self.low + self.high) / 2).abs() > self.margin

    def tamed(self, values: Tensor) -> Tensor:
        """The values, with each wild one moved to the nearer end of the range."""
        return torch.where(self.is_wild(values), values.clamp(self.low, self.high), values)


def bulk(values: Tensor, comm: Comm) -> Bulk:
    """From the `(n, d)` values of all ranks, of which only the extremes are exchanged."""
    total = sum(comm.gather_json(len(values)))
    outer = min(max(total // 100, 2), _MOST_WILD) if total >= _FEWEST_ROWS else 0
    inner = min(10 * outer, total // 4)

    def extremes(largest: bool) -> Tensor:
        own = values.topk(min(inner + 1, len(values)), 0, largest).values
        return comm.gather(own).topk(inner + 1, 0, largest).values

    lowest = extremes(largest=False)
    highest = extremes(largest=True)
    radii = (highest - lowest) / 2
    tail = radii[outer] / radii[inner]  # 1.8 for a normal column, and 3 for a log-normal one
    margin = 1.5 * tail.square() * radii[outer]
    is_judged = (radii[inner] > 0) & (outer > 0)
    return Bulk(lowest[outer], highest[outer], margin.where(is_judged, torch.inf))


def varies(mean: Tensor, deviation: Tensor, dtype: torch.dtype) -> Tensor:
    """Whether each column varies by more than the round-off of numbers of its size."""
    return deviation > 2 * torch.finfo(dtype).eps * mean.abs()
