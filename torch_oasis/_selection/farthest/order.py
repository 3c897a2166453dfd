"""The engine's ranking, without its rounding."""

from types import SimpleNamespace
from typing import Any

import torch

from ..elimination import Array
from ..ranking import Priority, Ranking
from .distances import Positions


class _Exact(Ranking):
    """A distance depends on its two rows alone, so it is its own key."""

    def keys(self, residuals: Array) -> Array:
        return residuals

    def key(self, residual: float) -> float:
        return residual

    _lowest_tie = _highest_tie = key


class _Rows(SimpleNamespace):
    def __len__(self) -> int:
        return len(self.indices)


def top(squares: Array, indices: Positions, count: int) -> tuple[Positions, Priority]:
    """The ascending positions of the farthest `count` rows, and the priority of the next."""
    rows: Any = _Rows(values=torch.from_numpy(squares), indices=indices)
    positions, left_out = _Exact(1.0, torch.float64).top(rows, count)
    return positions.numpy(), left_out
