"""The largest residual and the residual trace after each landmark, over all ranks."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._runtime.comm import Comm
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
        _, explained, peaks = residuals.advance(basis, greedy=greedy)
        # A greedy pivot is itself the largest residual that the landmarks before it left.
        self._record(explained[1:], pivots[1:].square() if peaks is None else peaks[:-1], clock())

    def _record(self, explained: Tensor, peaks: Tensor, seconds: float) -> None:
        """Append a block's entries. The last comes from the residuals as they now stand.

        Args:
            explained: For each entry but the last, the trace that the next landmark removes.
            peaks: The largest residuals of those entries.
        """
        values = self._residuals.values
        lowest, highest = values.aminmax() if len(values) else values.new_zeros(2)
        summed = [explained, values.clamp(min=0).sum()[None]]
        maximised = [peaks, torch.stack([highest, -lowest, values.new_tensor(seconds)])]
        everyone = self._comm.gather(torch.cat(summed + maximised)[None]).cpu().double().numpy()
        sums, maxima = everyone[:, : len(explained) + 1], everyone[:, len(explained) + 1 :]
        *largest, negative, self.seconds = maxima.max(0)
        # Summed backwards from the final trace, so that small traces keep their digits.
        self.traces = np.append(self.traces, sums.sum(0)[::-1].cumsum()[::-1])
        self.peaks = np.append(self.peaks, np.maximum(largest, 0))
        self.lowest = -negative
