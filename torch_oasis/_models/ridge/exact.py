"""Ridge regression on the whole kernel matrix, and the state that it leaves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data import Input, Rows, Shard, in_memory
from ..._data.convert import sparse
from ..._runtime.linalg import spans
from ..._selection.options import Options
from ...kernels import Kernel
from ...kernels._feature_map import FeatureMap
from ...kernels._precomputed import Precomputed
from .direct import Direct, kernel_matrix, precise
from .iterative import solve_iteratively
from .problem import Problem, Solution

DIRECT_ROWS = 4096
_DIRECT_COPIES = 5  # matrices of n × n numbers that a direct solve holds at once
_MOST_HIDDEN = 1500
_POINTS_AT_ONCE = 4096


class Support(NamedTuple):
    """The training rows, as dense tensors that any state dict can hold."""

    points: Tensor  # (n, d), or the values of sparse rows
    pattern: Tensor  # the (2, values) indices of sparse rows, or else empty
    anchors: Tensor  # the rows on which variances are conditioned
    anchor_weights: Tensor

    def rows(self, count: int, width: int) -> Rows:
        """The `count` training rows."""
        if self.points.ndim == 2:
            return in_memory(self.points)
        return in_memory(sparse(self.pattern, self.points, (count, width)))

    def expand(self, kernel: Kernel, weight: Tensor, given: Input) -> Tensor:
        """K(x, training rows) · weight."""
        dtype = given.source.dtype
        if isinstance(kernel, Precomputed):
            everything = Precomputed().to(weight.device)
            everything._after_selection(torch.arange(len(weight), device=weight.device))
            return FeatureMap(everything, self.points, weight, dtype)(given.source)
        if self.points.ndim == 2:
            parts = list(self.points.split(_POINTS_AT_ONCE))
        else:  # a kernel fills in the columns that its points use, so sparse ones come in few
            rows = self.rows(len(weight), given.rows.width)
            parts = [part for _, part in rows.tiles(_POINTS_AT_ONCE // 8)]
        places = spans(len(weight), len(parts[0]))
        terms = (
            FeatureMap(kernel, part, weight[span], dtype)(given.source)
            for part, span in zip(parts, places, strict=True)
        )
        return sum(terms, next(terms))

    def variances(self, kernel: Kernel, count: int, alpha: float, rows: Rows) -> Tensor:
        """The variance of the fit at each of `rows`, given the anchors."""
        points = self.rows(count, rows.width).take(self.anchors)
        matrix = kernel_matrix(kernel, points)
        system = Direct(matrix, self.anchor_weights.to(matrix.dtype), alpha)
        return system.variances(kernel, points, rows)


def direct_rows(shard: Shard) -> int:
    """The most rows whose kernel matrix every rank can factorise."""
    fitting = int((shard.memory_limit / (8 * _DIRECT_COPIES)) ** 0.5)
    return max(min(DIRECT_ROWS, *shard.comm.gather_json(fitting)), 1)


def solve_exactly(
    kernel: Kernel,
    shard: Shard,
    problem: Problem,
    alphas: Sequence[float],
    tol: float,
    options: Options,
    *,
    variances: bool,
) -> tuple[Solution, Support]:
    """The solution with the least error on rows left out, or for a large problem held out.

    Args:
        variances: Whether those of the held-out predictions are wanted.
    """
    comm, n = shard.comm, shard.total
    problem, precomputed = problem.gather(comm), isinstance(kernel, Precomputed)
    cheaper_kernel, cheaper = kernel._for_selection(shard)
    everything = torch.arange(n, device=shard.rows.device)
    points = cheaper.take(everything)
    side = direct_rows(shard)
    drawn = problem.sample(n, options.seed)
    hidden = drawn[: 0 if n <= side else min(_MOST_HIDDEN, (len(drawn) + 6) // 8)]
    if n <= side:
        matrix = kernel_matrix(cheaper_kernel, points)
        solutions = [Direct(matrix, problem.weights, alpha).solve(problem) for alpha in alphas]
        losses = comm.broadcast(matrix.new_tensor([each.held_out.loss for each in solutions]))
        solution = solutions[int(losses.nan_to_num(torch.inf).argmin())]
        # Large weights of opposite signs cancel, so they keep the precision they were found in.
        solution = solution._replace(weight=solution.weight.to(precise(kernel, points).dtype))
    else:
        whole = replace(cheaper, rows=in_memory(points), offset=0)
        solution = solve_iteratively(cheaper_kernel, whole, problem, alphas, hidden, tol, options)
    if precomputed:  # its rows are never needed again
        points = points.new_zeros(n, 0)
    elif cheaper is not shard:
        points = shard.take(everything)
    anchors = drawn[len(hidden) :][: side // 2 if len(hidden) else side].sort().values
    support = Support(*_stored(points), anchors, problem.weights[anchors])
    if variances and len(hidden) and not precomputed:
        unseen = in_memory(in_memory(points).take(hidden))
        known = support.variances(kernel, n, solution.alpha, unseen)
        solution = solution._replace(held_out=solution.held_out._replace(variances=known))
    return solution, support


def _stored(points: Tensor) -> tuple[Tensor, Tensor]:
    if points.is_sparse:
        return points.values(), points.indices()
    return points, torch.zeros(0, dtype=torch.int64, device=points.device)
