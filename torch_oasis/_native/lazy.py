"""Rows that catch up with the landmarks only when they might be the next: src/search.h."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from .core import Core, Panels, view
from .formula import Formula
from .fused import ColumnStats, Fused, bound, needs_widening, terms_to_try
from .pivots import Steps

Positions = NDArray[np.int64]


class StaleRows:
    """Rows, with their residuals and factor, as one block of landmarks is added.

    All begin with `stats.first` landmarks, and from then on each has its own level. The residuals,
    the factor and `stats` are updated in place, as far as rows have caught up.
    """

    def __init__(
        self,
        x: Tensor,
        factor: Tensor,
        residuals: Tensor,
        weights: Tensor | None,
        stats: ColumnStats,
        steps: Steps,
    ) -> None:
        core = Core.serving(x, factor)
        assert core is not None
        self._core = core
        self._x = view(x)
        self._factor = view(factor)
        self._residuals = view(residuals)
        self._weights = None if weights is None else view(weights)
        self._start = stats.first
        self._explained = view(stats.explained)
        self._peaks = None if stats.peaks is None else view(stats.peaks)
        self._steps = steps
        self._levels = np.full(len(x), stats.first, np.int64)
        self._bounds = np.full(len(x), math.inf)  # on the rows' keys

    @staticmethod
    def serves(formula: Formula | None, x: Tensor, origin: Tensor) -> bool:
        """Whether the core takes these rows, whichever of them become landmarks."""
        if formula is None or Core.serving(x) is None:
            return False
        gapless = x.shape[1] == 1 or x.stride(1) == 1
        return not len(x) or (gapless and not needs_widening(formula, x, origin))

    def take_pivots(
        self,
        formula: Formula,
        origin: Tensor,
        limit: int,
        pool: int,
        floor: float,
        rival: tuple[float, int],
    ) -> tuple[Positions, float]:
        """The positions of at most `limit` greedy pivots, and the floor. They are the whole block.

        Their rows of the factor then begin with their rows of L.

        Args:
            rival: What they must beat: a key, and the first position that loses a tie with it.
        """
        order = np.empty(limit, np.int64)
        cholesky = self._core.panels(self._start + limit, limit)
        # A quick measure ends the block at a pivot that is too far out for it, perhaps the first.
        for terms in terms_to_try(formula, self._x, origin):
            kernel = bound(self._core, terms, self._x.shape[1], limit)
            search = (self._arrays(limit, floor), pool, rival, terms.tolerable, order)
            taken, floor = self._core.call("lazy_pivots", kernel, cholesky, *search)
            if taken:
                break
        return order[:taken], floor

    def catch_up(self, block: Fused, cholesky: Panels) -> None:
        """Bring all rows up to date with the block."""
        self._core.call(
            "catch_up", block.kernel, cholesky, self._arrays(cholesky.columns, math.inf)
        )

    def _arrays(self, added: int, floor: float) -> tuple[Any, ...]:
        factor = self._factor[:, : self._start + added]
        peaks = None if self._peaks is None else self._peaks[:added]
        stats = (self._residuals, self._explained[:added], peaks)
        keys = (self._steps, floor, self._weights)
        return self._x, factor, self._levels, self._bounds, *stats, keys
