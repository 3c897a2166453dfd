"""The largest residual and the residual trace after each landmark, over all ranks."""

import numpy as np
import torch
from torch import Tensor

from .._native import ColumnStats
from .._runtime.comm import Comm
from .._runtime.precision import HOST
from .basis import Basis
from .elimination import Array
from .residuals import Residuals, check_kernel_values


class History:
    """Entry k of `peaks` and `traces` is the largest Δᵢ and the sum of all Δᵢ after k landmarks."""

    def __init__(self, residuals: Residuals, comm: Comm) -> None:
        self._residuals = residuals
        self._comm = comm
        self.peaks: Array = np.zeros(0)
        self.traces: Array = np.zeros(0)
        self.lowest = 0.0  # a clearly negative residual shows that the kernel is indefinite
        self.seconds = 0.0  # on the slowest rank, so that all stop together
        nothing = residuals.values.new_zeros(0)
        self._record(nothing, nothing, 0.0)

    def append(self, basis: Basis, stats: ColumnStats, seconds: float) -> None:
        """Add an entry for each new landmark, given what they did to this rank's rows."""
        if stats.peaks is None:  # they were greedy, so each left the next one's pivot as the peak
            peaks = basis.cholesky.diagonal()[stats.first + 1 : basis.size].square()
        else:
            peaks = stats.peaks[:-1]
        self._record(stats.explained[1:], peaks, seconds)

    def _record(self, falls: Tensor, peaks: Tensor, seconds: float) -> None:
        """Append a block's entries. The last comes from the residuals as they now stand.

        Args:
            falls: For each earlier entry, how far this rank's trace falls to the next one.
            peaks: For each earlier entry, this rank's largest residual.
        """
        values = self._residuals.values
        lowest, highest = values.aminmax() if len(values) else values.new_zeros(2)
        trace = values.clamp(min=0).sum()
        last = torch.stack([trace, highest, lowest, values.new_full((), seconds)])
        own = torch.cat([last, falls, peaks]).to(HOST).double()
        check_kernel_values(own[1:3])

        by_rank = self._comm.gather(own[None]).numpy()
        trace, highest, lowest, seconds = by_rank[:, :4].T
        all_falls, all_peaks = np.hsplit(by_rank[:, 4:], 2)
        # Summed backwards from the last trace, so that small traces keep their digits.
        backwards = np.append(trace.sum(), all_falls.sum(0)[::-1]).cumsum()
        self.traces = np.append(self.traces, backwards[::-1])
        self.peaks = np.append(self.peaks, np.append(all_peaks.max(0), highest.max()).clip(0))
        self.lowest = float(lowest.min())
        self.seconds = float(seconds.max())
