"""Ridge regression on the whole kernel matrix, and the state that it leaves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data import Input, Rows, Shard, in_memory
from ..._data.convert import sparse
from ..._runtime.comm import Comm
from ..._runtime.linalg import spans
from ..._selection.options import Options
from ...kernels import Kernel
from ...kernels._feature_map import FeatureMap
from ...kernels._precomputed import Precomputed
from .direct import Direct, kernel_matrix, precise
from .iterative import solve_iteratively
from .problem import Problem, Solution, draw, least_loss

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
    """The solution whose penalty has the least error on rows left out, and the rows it needs.

    Every rank receives all rows that have weight.

    Args:
        variances: Whether those of the held-out predictions are wanted.
    """
    problem = problem.gather(shard.comm)
    live = problem.weights.nonzero()[:, 0]
    problem = problem.take(live)
    # Some kernels have a cheaper form on the training rows, which then take another form too.
    fast_kernel, fast_shard = kernel._for_selection(shard)
    fast_points = fast_shard.take(live)

    side = direct_rows(shard)
    if len(live) <= side:
        solution = _solve_directly(fast_kernel, fast_points, problem, alphas, shard.comm)
        hidden = live[:0]
        anchors = torch.arange(len(live), device=live.device)
    else:
        hidden, stands_for = _hidden_rows(problem, options.seed)
        whole = replace(fast_shard, rows=in_memory(fast_points), offset=0, total=len(live))
        solution = solve_iteratively(fast_kernel, whole, problem, alphas, hidden, tol, options)
        solution = solution._replace(held_out=solution.held_out._replace(weights=stands_for))
        anchors = _anchors(problem, hidden, side // 2, options.seed)

    if isinstance(kernel, Precomputed):
        # New rows come as similarities to all training rows, so each needs a weight, and no point.
        weight = solution.weight.new_zeros(shard.total, solution.weight.shape[1])
        solution = solution._replace(weight=weight.index_copy_(0, live, solution.weight))
        return solution, _support(fast_points.new_zeros(shard.total, 0), anchors, problem)

    points = fast_points if fast_shard is shard else shard.take(live)
    support = _support(points, anchors, problem)
    if variances and len(hidden):
        unseen = in_memory(in_memory(points).take(hidden))
        known = support.variances(kernel, len(live), solution.alpha, unseen)
        solution = solution._replace(held_out=solution.held_out._replace(variances=known))
    return solution, support


def _solve_directly(
    kernel: Kernel, points: Tensor, problem: Problem, alphas: Sequence[float], comm: Comm
) -> Solution:
    matrix = kernel_matrix(kernel, points)
    solutions = [Direct(matrix, problem.weights, alpha).solve(problem) for alpha in alphas]
    best = solutions[least_loss(solutions, comm)]
    # Large weights of opposite signs cancel, so they keep the precision they were found in.
    return best._replace(weight=best.weight.to(precise(kernel, points).dtype))


def _hidden_rows(problem: Problem, seed: int) -> tuple[Tensor, Tensor]:
    """About an eighth of the rows, to be held out, and the weight that each stands for."""
    if problem.groups is None:
        count = min(_MOST_HIDDEN, (len(problem.weights) + 6) // 8)
        # Half of a sample, so that half of the heavy rows and of a rare class stay in the fit.
        positions, weights = problem.sample(2 * count, seed)
        return positions[:count], weights[:count]
    sizes = problem.groups.bincount()
    order = torch.from_numpy(np.random.default_rng(seed).permutation(len(sizes))).to(sizes.device)
    count = 1 + int((sizes[order].cumsum(0) < len(problem.groups) // 8).sum())
    positions = torch.isin(problem.groups, order[: min(count, len(sizes) - 1)]).nonzero()[:, 0]
    return positions, problem.weights[positions]


def _anchors(problem: Problem, hidden: Tensor, count: int, seed: int) -> Tensor:
    """Rows on which variances are conditioned. The hidden ones will test those variances."""
    visible = problem.weights.index_fill(0, hidden, 0)
    return draw(visible, problem.shares, count, seed)[0].sort().values


def _support(points: Tensor, anchors: Tensor, problem: Problem) -> Support:
    if points.is_sparse:
        return Support(points.values(), points.indices(), anchors, problem.weights[anchors])
    return Support(points, anchors.new_zeros(0), anchors, problem.weights[anchors])
