"""Each row's nearest point, without the matrix of all distances."""

import torch
from torch import Tensor

from .core import Core, view


class Nearest:
    """Maps rows x to the first j for which x · pointsⱼ − offsetsⱼ is largest."""

    def __init__(self, core: Core, points: Tensor, offsets: Tensor) -> None:
        self.core = core
        self._table = core.pack(torch.cat([points, -offsets[:, None]], 1).T)

    @classmethod
    def of(cls, points: Tensor, offsets: Tensor) -> "Nearest | None":
        """The compiled form, if the core serves these points."""
        core = Core.serving(points, offsets)
        return None if core is None else cls(core, points, offsets)

    def __call__(self, x: Tensor) -> Tensor:
        labels = x.new_empty(len(x), dtype=torch.int64)
        self.core.call("nearest", view(x.contiguous()), self._table, view(labels))
        return labels
