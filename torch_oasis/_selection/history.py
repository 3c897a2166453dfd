"""The largest residual and the residual trace after each landmark, over all ranks."""

from collections.abc import Callable

import numpy as np
import torch

from .._comm import Comm
from .basis import Basis
from .elimination import Array
from .residuals import Residuals


class History:
    """Entry k of `peaks` and `traces` describes the residual after k landmarks."""

    def __init__(self, residuals: Residuals, comm: Comm) -> None:
        self._residuals, self._comm = residuals, comm
        self.peaks: Array = np.zeros(0)
        self.traces: Array = np.zeros(0)
        self.lowest = 0.0  # a clearly negative residual shows that the kernel is indefinite
        self.seconds = 0.0  # on the slowest rank, so that all stop together
        nothing = residuals.values.new_zeros(0)
        self._record(nothing, nothing, 0.0)

    def commit(self, basis: Basis, greedy: bool, clock: Callable[[], float]) -> None:
        """Apply the newest landmarks to every row, tile by tile."""
        residuals = self._residuals
        pivots = basis.cholesky.diagonal()[residuals.level : basis.size]
        explained = residuals.values.new_zeros(len(pivots))
        peaks = torch.zeros_like(explained)
        for before, squares in residuals.advancing(basis):
            explained += squares.sum(0)
            if not greedy:
                after = squares.cumsum(1).sub_(before[:, None].to(squares.dtype))
                torch.maximum(peaks, -after.amin(0), out=peaks)
        # A greedy pivot is itself the largest residual that the landmarks before it left.
        self._record(explained[1:], pivots[1:].square() if greedy else peaks[:-1], clock())

    def _record(self, explained: torch.Tensor, peaks: torch.Tensor, seconds: float) -> None:
        values = self._residuals.values
        lowest, highest = values.aminmax() if len(values) else values.new_zeros(2)
        totals = [values.clamp(min=0).sum(), highest, -lowest, values.new_tensor(seconds)]
        own = torch.cat([explained, torch.stack(totals), peaks])
        everyone = self._comm.gather(own[None]).cpu().double().numpy()
        sums = len(explained) + 1
        peak, negative, self.seconds, *earlier = everyone[:, sums:].max(0)
        # Summed backwards from the final trace, so that small traces keep their digits.
        self.traces = np.append(self.traces, everyone[:, :sums].sum(0)[::-1].cumsum()[::-1])
        self.peaks = np.append(self.peaks, np.maximum([*earlier, peak], 0))
        self.lowest = -negative
