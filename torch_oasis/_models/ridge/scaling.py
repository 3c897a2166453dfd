"""Two ways to put columns on one scale, which no unit and no wild cell can upset.

Under both, a column of two values becomes a step of 1, and a constant column becomes 0. Beyond the
training range the values keep rising, except toward a wild cell, so that it cannot pull a trend.
"""

import torch
from torch import Tensor

from ..._runtime.comm import Comm
from ...kernels._tabular import Warp
from .outliers import bulk
from .sample import Sample

_KNOTS = 48
_FARTHEST = 10  # times the sample's range; a cell beyond that is wild under any tail
_TAIL = 6  # the outer knots, whose slope a column of ranks keeps beyond the last


class Scalings:
    """The warps of a sample's columns.

    Attributes:
        two_valued: A `(d,)` mask of the columns that take at most two values.
    """

    def __init__(self, sample: Sample) -> None:
        x = sample.points.to_dense()
        usual = bulk(x, Comm())
        self._sorted = usual.tamed(x).T.sort().values.contiguous()  # (d, s)
        low = self._sorted[:, :1]
        high = self._sorted[:, -1:]
        self.two_valued = ((self._sorted == low) | (self._sorted == high)).all(1)
        self._varies = (sample.deviations > 0) & (high > low)[:, 0]
        is_far = (sample.extremes - (low + high).T / 2).abs() > _FARTHEST * (high - low).T
        ends = torch.stack([x.amin(0), x.amax(0)])
        self._continues = ~(is_far | usual.is_wild(sample.extremes) | usual.is_wild(ends)).T

        # Knots at even steps of the normal score are dense in the tails, where ranks bend most.
        count = len(x)
        farthest = -torch.special.ndtri(x.new_tensor(1 / (count + 1)))
        levels = torch.special.ndtr(
            farthest * torch.linspace(-1, 1, _KNOTS, device=x.device).double()
        )
        places = (levels * (count + 1) - 1).round().long().clamp(0, count - 1)
        self._knots = self._sorted[:, places].contiguous()

    def standardised(self) -> Warp:
        """The values, less their mean and over their deviation."""
        heights = self._knots - self._knots[:, :1]
        return self._warp(heights, torch.ones_like(heights[:, :2]))

    def ranks(self) -> Warp:
        """The normal scores of the values' ranks. Values that differ by round-off are tied."""
        knots = self._knots
        tolerance = 4 * torch.finfo(knots.dtype).eps * knots.abs()
        below = torch.searchsorted(self._sorted, knots - tolerance)
        through = torch.searchsorted(self._sorted, knots + tolerance, right=True)
        shares = (below + through + 1).to(knots.dtype) / (2 * self._sorted.shape[1] + 2)
        heights = torch.special.ndtri(shares)

        def slope(first: int, last: int) -> Tensor:
            return (heights[:, last] - heights[:, first]) / (knots[:, last] - knots[:, first])

        # A light tail is steep at its end, and a heavy one flat. Neither is to be exaggerated.
        tails = torch.stack([slope(0, _TAIL), slope(-1 - _TAIL, -1)], 1)
        return self._warp(heights, tails.fmin(slope(0, -1)[:, None]))

    def _warp(self, heights: Tensor, end_slopes: Tensor) -> Warp:
        """The warp through these heights, centred and scaled on the sample."""
        inner = heights.diff() / self._knots.diff()
        ends = end_slopes * self._continues
        slopes = torch.cat([ends[:, :1], inner, ends[:, 1:]], 1).nan_to_num(0, 0, 0)
        values = Warp(self._knots, heights, slopes)(self._sorted.T)
        step = heights[:, -1] - heights[:, 0]
        spread = torch.where(self.two_valued, step, values.std(0, correction=0))
        centred = Warp(self._knots, heights - values.mean(0)[:, None], slopes)
        return centred.times(torch.where(self._varies & (spread > 0), 1 / spread, 0))
