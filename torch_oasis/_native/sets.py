"""Greedy pivots in each set of a batch."""

import sys

import numpy as np
import torch
from torch import Tensor

from .core import Core, is_plain, view
from .formula import Formula
from .fused import pair_terms


def pivots_in_sets(
    formula: Formula,
    x: Tensor,
    count: int,
    weights: Tensor | None,
    present: Tensor | None,
    steps: tuple[float, float, float, float],
    floor: float,
) -> Tensor | None:
    """The `(sets, count)` positions that src/sets.h takes, or None if the core declines.

    It declines rows that are not finite, and those whose squares overflow or underflow.

    Args:
        x: `(sets, n, d)` rows.
        weights: `(sets, n)` in float64, finite and not negative where a row is `present`.
        steps: Those of a `Ranking` of scale 1.
        floor: The least residual to take, as a share of the set's largest diagonal entry.
    """
    core = Core.serving(x)
    if core is None or not (weights is None or is_plain(weights)):
        return None
    sets, n, width = x.shape
    rows = view(x if x.stride(2) == 1 else x.contiguous())
    marks = np.ones((sets, n)) if weights is None else view(weights).copy()
    if present is not None:
        marks[~present.numpy()] = 0
    marks /= np.maximum(marks.max(1, keepdims=True), sys.float_info.min)
    if present is not None:
        marks[~present.numpy()] = -1  # which the core takes for an absent row
    measure, profile, gain = pair_terms(formula)
    scales = np.ones((sets, width), core.array_dtype)
    if isinstance(formula.scale, Tensor):
        scales[:] = view(formula.scale)
    kernel = (measure, profile, gain, formula.offset, formula.degree)
    order = np.empty((sets, count), np.int64)
    ranking = (*steps, weights is not None, floor)
    served = core.call("pivots_in_sets", rows, marks, scales, kernel, ranking, order)
    return torch.from_numpy(order) if served else None
