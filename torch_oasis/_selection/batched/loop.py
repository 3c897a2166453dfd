"""Pivoted Cholesky in all sets at once, in torch. It defines what the compiled core does."""

import torch
from torch import Tensor

from ..._runtime.precision import widest
from ..._runtime.tracing import is_traced
from ...kernels._sets import SetMatrices
from ..ranking import SPENT, Ranking, round_off_floor


def can_read(tensor: Tensor) -> bool:
    """Whether looking at the values neither waits for a device nor breaks a graph."""
    return tensor.is_cpu and not is_traced(tensor)


def greedy_pivots(
    matrices: SetMatrices, count: int, weights: Tensor | None, present: Tensor | None
) -> Tensor:
    """The `(sets, count)` positions of each set's pivots, and then -1. No step branches on values.

    Args:
        count: At most the number of rows in a set.
        weights: `(sets, n)`, in the device's widest dtype.
        present: `(sets, n)`, false for the rows to leave out.
    """
    diagonal = matrices.diagonal
    sets, n = diagonal.shape
    usable = diagonal.isfinite() if present is None else diagonal.isfinite() & present
    residuals = diagonal.where(usable, 0).to(widest(diagonal.device))
    scale = residuals.amax(1, keepdim=True).clamp(min=torch.finfo(diagonal.dtype).tiny)
    ranking = Ranking(scale, diagonal.dtype)
    floor = round_off_floor(count, diagonal.dtype, 1.0) * scale
    if weights is not None:
        weights = weights.where(usable & weights.isfinite(), 0)
        weights = weights / weights.amax(1, keepdim=True).clamp(min=torch.finfo(weights.dtype).tiny)

    factor = residuals.new_empty(sets, count, n, dtype=diagonal.dtype)
    picks = []
    for step in range(count):
        key, best = ranking.open_keys(residuals, weights, floor).max(1, keepdim=True)
        found = key > SPENT
        picks.append(best.where(found, -1))
        if step == count - 1:
            break
        column = matrices.rows(best)[:, 0]
        # The kernel's own round-off leaves a duplicate of this row a residual of twice this noise.
        noise = (column.gather(1, best) - diagonal.gather(1, best)).abs()
        floor = torch.maximum(floor, 4 * noise)
        if step:
            known = factor[:, :step]
            own = known.gather(2, best.unsqueeze(1).expand(-1, step, -1))
            column = column - (own.mT @ known)[:, 0]
        column = (column * residuals.gather(1, best).rsqrt().to(column.dtype)).where(found, 0)
        factor[:, step] = column
        residuals = (residuals - column.square()).scatter(1, best, 0)

    if can_read(residuals):
        _require_finite(diagonal, present)
        _require_finite(residuals, present)
    return torch.cat(picks, 1)


def _require_finite(values: Tensor, present: Tensor | None) -> None:
    bad = ~values.isfinite() if present is None else ~values.isfinite() & present
    if bad.any():
        which, row = bad.nonzero()[0].tolist()
        raise ValueError(
            f"Row {row} of set {which} has NaN or inf, or the kernel gives that for it; leave it "
            "out with mask=, or rescale the rows."
        )
