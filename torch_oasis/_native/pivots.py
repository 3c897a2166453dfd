"""The pool's greedy pivots."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .core import Core, view

Steps = tuple[float, float, float, float]  # those of a `Ranking`


def take_pivots(
    matrix: Tensor,
    residuals: NDArray[np.float64],
    weights: Tensor | None,
    columns: NDArray[np.float64],
    done: int,
    steps: Steps,
    floor: float,
    rival: tuple[float, int],
) -> list[int]:
    """The positions of the pivots that src/pivots.h takes, which are none if there is no core."""
    core = Core.serving(matrix)
    if core is None or not len(matrix):
        return []
    order = np.empty(len(columns) - done, np.int64)
    ranking = (steps, floor, None if weights is None else view(weights))
    taken = core.call("pivots", view(matrix), residuals, columns, done, ranking, rival, order)
    positions: list[int] = order[:taken].tolist()
    return positions
