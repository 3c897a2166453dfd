"""Each column's mean and variance, over the rows of all ranks."""

import torch
from torch import Tensor

from .._runtime.comm import Comm
from .._runtime.linalg import column_sums
from .._runtime.precision import widest
from .inputs import bad_value
from .rows import Rows, tile_height


def moments(rows: Rows, comm: Comm, weights: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """In one pass, which also finds NaN and inf. Rows may count by their `weights`."""
    shift, first, second = sums = _sums(rows, weights)
    if not sums.isfinite().all():
        raise bad_value(rows, "The data")
    count = rows.count if weights is None else float(weights.sum())
    first = first / (count or 1)
    second = second / (count or 1)
    if comm.size == 1:
        return shift + first, (second - first.square()).clamp(min=0)
    own = torch.stack([torch.full_like(shift, count), shift + first, second - first.square()])
    counts, means, variances = comm.gather(own[None]).unbind(1)
    shares = counts[:, 0] / counts[:, 0].sum()
    reference = means[shares.argmax()]
    mean = reference + shares @ (means - reference)
    return mean, (shares @ (variances + (means - mean).square())).clamp(min=0)


def _sums(rows: Rows, weights: Tensor | None) -> Tensor:
    """A shift, and the sums of x − shift and of its square. Sparse rows cannot be shifted."""
    if weights is None and (known := rows.known_sums()) is not None:
        return known
    sums = torch.zeros(3, rows.width, dtype=widest(rows.device), device=rows.device)
    shift = sums[0]
    totals = sums[1:]
    height = tile_height(8 * rows.entries_per_row, rows.device)
    is_shifted = False
    for span, x in rows.tiles(rows.tallest(height) if weights is None else height):
        if x.is_sparse:
            row, column = x.indices()
            values = x.values().to(sums.dtype)
            terms = torch.stack([values, values.square()])
            totals.index_add_(1, column, terms if weights is None else weights[span][row] * terms)
            continue
        if not is_shifted and (weights is None or weights[span].any()):
            # Sums about a row that counts do not cancel.
            shift.copy_(x[0 if weights is None else weights[span].argmax()])
            is_shifted = True
        if weights is None:
            totals += column_sums(x, shift)
        else:
            centred = x - shift
            totals += weights[span] @ torch.stack([centred, centred.square()])
    return sums
