"""Features of a few rows, with next to nothing to set up."""

import numpy as np
import torch
from torch import Tensor

from .core import Core, view
from .formula import Formula
from .fused import ABSOLUTE, DISTANCES, SQUARES


def direct_expansion(formula: Formula, x: Tensor, points: Tensor, weights: Tensor) -> Tensor | None:
    """K(x, points) · weights by direct differences, if the core serves this kernel and tensors."""
    core = Core.serving(x, points, weights)
    if core is None or formula.profile not in DISTANCES:
        return None
    profile, gain = DISTANCES[formula.profile]
    measure = ABSOLUTE if formula.profile == "laplacian" else SQUARES
    assert isinstance(formula.scale, Tensor)
    scale = view(formula.scale).astype(np.float64, copy=False).reshape(-1)
    matrices = [view(each.contiguous()) for each in (x, points, weights)]
    out = np.empty((x.shape[0], weights.shape[1]), core.array_dtype)
    core.call("expand_directly", measure, profile, gain, scale, *matrices, out)
    return torch.from_numpy(out)
