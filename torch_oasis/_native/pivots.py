"""The pool's greedy pivots."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .core import Core, view


def take_pivots(
    matrix: Tensor,
    residuals: NDArray[np.float64],
    columns: NDArray[np.float64],
    done: int,
    ranking: tuple[float, float, float, float],
    bar: tuple[float, int, float],
) -> list[int]:
    """The positions of the pivots that src/pivots.h takes, which are none if there is no core."""
    core = Core.serving(matrix)
    if core is None or not len(matrix):
        return []
    return core.call("pivots", view(matrix), residuals, columns, done, ranking, bar)
