"""Class labels that are spread over ranks."""

from torch import Tensor

from .._runtime.comm import Comm


def one_hot(labels: Tensor, comm: Comm) -> tuple[Tensor, Tensor]:
    """An `(n, classes)` mask, and the ascending classes of all ranks."""
    if labels.ndim == 2 and labels.shape[1] != 1:
        raise ValueError(
            f"Integer targets are class labels, one for each row, but got shape "
            f"{tuple(labels.shape)}; pass floats for several targets."
        )
    classes = comm.gather(labels.unique()).unique()
    return labels.reshape(-1, 1) == classes, classes
