"""Class labels that are spread over ranks."""

import torch
from torch import Tensor

from .._runtime.comm import Comm


def one_hot(labels: Tensor, comm: Comm) -> tuple[Tensor, Tensor]:
    """An `(n, classes)` mask, and the ascending classes of all ranks.

    A multi-label matrix is its own mask, and its classes are the numbers of its columns.
    """
    if labels.ndim == 2:
        return labels.bool(), torch.arange(labels.shape[1], device=labels.device)
    classes = comm.gather(labels.unique()).unique()
    return labels[:, None] == classes, classes


def decidable(scores: Tensor) -> Tensor:
    """`(*, k)` scores from which labels may be made: `argmax` would turn a NaN into a class."""
    finite = scores.isfinite().all(-1).reshape(-1)
    if not finite.all():
        raise ValueError(
            f"Row {int((~finite).nonzero()[0, 0])} has no finite score, and so no label; check "
            "that it holds no NaN or inf and is on the scale of the fitted rows."
        )
    return scores
