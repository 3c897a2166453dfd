"""A kernel's settings, learned by gradient steps on the marginal likelihood of small batches.

The kernel is a sum of terms and a linear trend, each with a weight for every column. A step costs
one factorisation of a few hundred rows, however many rows and settings there are (Chen, Zheng, Al
Kontar and Raskutti, arXiv:2111.10461). The gradient is equation 5.9 of Rasmussen and Williams
(2006), with each target's own variance solved for, so that no target's unit matters.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.comm import Comm
from ..._runtime.linalg import product
from ...kernels._expansion import Columns
from ...kernels._names import named_kernel
from .direct import Direct
from .problem import Problem
from .sample import batch

_RATE = 0.25  # about the largest change of a logarithm in one step
_MOMENTUM = 0.7
_MEMORY = 0.9  # of the gradients' squares
_PRIOR = 1.0  # the precision of a normal prior on the logarithm of a column's weight
_ROWS_PER_COLUMN = 20  # with fewer, the prior is tightened in proportion
_SINGLE_FROM = 1e-3  # the penalty from which float32 is precise enough for a gradient
LEAST_PENALTY = 1e-9


class Settings(NamedTuple):
    """K = Σₜ amplitudeₜ kₜ(uₜ, vₜ) + Σ trend · u · v, for coordinates u = z / bandwidths."""

    bandwidths: Tensor  # (terms, d)
    amplitudes: Tensor  # (terms,), with a sum of 1
    trend: Tensor  # (terms, d)
    alpha: float  # for a typical observation of weight 1


class Learner:
    """Adam on the logarithms of the settings, for scaled rows z.

    Args:
        names: The kernel of each term.
        z: `(s, terms · d)`, the rows as each term sees them, side by side.
        owners: `(d,)`, the column of each feature. Its features share their weights.
        two_valued: A `(d,)` mask of the features that take two values, a step of 1 apart.
        by_column: Whether the columns get weights of their own.
    """

    def __init__(
        self,
        names: list[str],
        z: Tensor,
        problem: Problem,
        owners: Tensor,
        two_valued: Tensor,
        by_column: bool,
    ) -> None:
        self._names = names
        self._kernels = [named_kernel(name, bandwidth=1.0) for name in names]
        self._z = z
        self._problem = problem
        self._owners = owners
        self._two_valued = two_valued
        self._by_column = by_column
        parts = z.chunk(len(names), 1)
        self._spread = z.new_tensor([_spread(*each) for each in zip(names, parts, strict=True)])
        self._trend = 1 / (float(z.square().mean(0).sum()) or 1)

        columns = int(owners.max()) + 1
        rows = float(problem.weights.sum().square() / problem.weights.square().sum())
        self._prior = 2 * _PRIOR * max(1, _ROWS_PER_COLUMN * columns / rows) / rows
        # For each term: its columns' bandwidths and trends; its own, and its amplitude. Last, the
        # penalty and the variance that the rows of a group share.
        self._sizes = [2 * len(names) * columns, 3 * len(names), 2]
        self._point = z.new_zeros(sum(self._sizes))
        self._parts(self._point)[2].fill_(-1)
        self._velocity = torch.zeros_like(self._point)
        self._squares = torch.zeros_like(self._point)
        self._steps = 0

    def narrow(self, factor: float) -> None:
        """Divide all bandwidths by a factor."""
        self._parts(self._point)[1][0] -= math.log(factor)

    def settings(self) -> Settings:
        """As they stand."""
        own, shared, noises = self._parts(self._point)
        factors = (own + shared[:2, :, None]).exp()[:, :, self._owners]
        bandwidths = self._spread[:, None] * factors[0]
        amplitudes = shared[2].exp()
        total = amplitudes.sum()
        trend = self._trend * factors[1] * bandwidths.square() / total
        alpha = LEAST_PENALTY + float(noises[0].exp() / total)
        return Settings(bandwidths, amplitudes / total, trend, alpha)

    def learn(
        self, steps: int, rows: int, seed: int, out_of_time: Callable[[], bool], comm: Comm
    ) -> None:
        """Take steps on batches of `rows`, and end at the first rank's mean of the last third."""
        visited = []
        for _ in range(steps):
            if out_of_time():
                break
            self._step(self._gradient(*batch(self._z, self._problem, rows, seed + self._steps)))
            visited.append(self._point.clone())
        if visited:
            self._point = comm.broadcast(torch.stack(visited[len(visited) * 2 // 3 :]).mean(0))

    def _parts(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Views of shapes `(2, terms, columns)`, `(3, terms)` and `(2,)`."""
        own, shared, noises = vector.split(self._sizes)
        return own.view(2, len(self._names), -1), shared.view(3, -1), noises

    def _step(self, gradient: Tensor) -> None:
        self._steps += 1
        self._velocity.lerp_(gradient, 1 - _MOMENTUM)
        self._squares.lerp_(gradient.square(), 1 - _MEMORY)
        squares = self._squares / (1 - _MEMORY**self._steps)
        # Adam alone would move a column that hardly matters as fast as any other, by its noise.
        own = self._parts(squares)[0]
        own += own.mean() * len(own)
        velocity = self._velocity / (1 - _MOMENTUM**self._steps)
        self._point -= _RATE * velocity / (squares.sqrt() + 1e-8)

    def _gradient(self, z: Tensor, problem: Problem) -> Tensor:
        """Of −2 log likelihood / rows, with the prior."""
        settings = self.settings()
        dtype = torch.float32 if settings.alpha > _SINGLE_FROM else torch.float64
        u = (z / settings.bandwidths.flatten()).to(dtype)
        parts = [each.contiguous() for each in u.chunk(len(self._names), 1)]
        values = [Columns(k, part)(part) for k, part in zip(self._kernels, parts, strict=True)]
        linear = u * settings.trend.flatten().sqrt().to(dtype)
        matrix = product(linear, linear.T)
        for amplitude, each in zip(settings.amplitudes.tolist(), values, strict=True):
            matrix.add_(each, alpha=amplitude)
        point_own, point_shared, point_noises = self._parts(self._point)
        if problem.groups is not None:  # what a group shares must not pass for a pattern
            together = (problem.groups[:, None] == problem.groups).to(dtype)
            together *= float(point_noises[1].exp() / point_shared[2].exp().sum())
            matrix += together
        slopes = _slopes(matrix, problem, settings.alpha)

        gradient = torch.zeros_like(self._point)
        own, shared, noises = self._parts(gradient)
        trends = (linear * product(slopes, linear)).sum(0).view(len(parts), -1).to(own.dtype)
        shared[1] = trends.sum(1)
        for term, (name, part, each) in enumerate(zip(self._names, parts, values, strict=True)):
            weighted = (slopes * each).mul_(float(settings.amplitudes[term]))
            widths = _by_bandwidth(name, part, weighted, each, self._two_valued, self._by_column)
            shared[0, term] = widths.sum()
            shared[2, term] = weighted.sum()
            if self._by_column:
                own[0, term].index_add_(0, self._owners, widths.to(own.dtype))
                own[1, term].index_add_(0, self._owners, trends[term])
        if problem.groups is not None:
            noises[1] = (slopes * together).sum()
        # Scaling all variances alike changes nothing, so their derivatives add up to 0.
        noises[0] = -(shared[1:].sum() + noises[1])
        own += self._prior * point_own
        return gradient.nan_to_num_(0, 0, 0)


def _spread(name: str, z: Tensor) -> float:
    """A first bandwidth, at which two typical rows are about 0.6 alike."""
    if name == "laplacian":
        return 2 * float((z - z.roll(1, 0)).abs().mean(0).sum()) or 1
    return math.sqrt(2 * float(z.square().mean(0).sum())) or 1


def _slopes(matrix: Tensor, problem: Problem, alpha: float) -> Tensor:
    """The derivative of −2 log likelihood / rows by each entry of the kernel matrix."""
    weights = problem.weights.to(matrix.dtype)
    scales = weights.sqrt()[:, None]
    precision = Direct(matrix, weights, alpha).precision()
    centred = problem.targets - problem.weights @ problem.targets / problem.weights.sum()
    targets = scales * centred.to(matrix.dtype)
    targets = targets[:, centred.abs().amax(0) > 1e-9]  # a constant one says nothing
    if not targets.shape[1]:
        return torch.zeros_like(matrix)
    solutions = product(precision, targets)
    fits = solutions * ((solutions * targets).sum(0) * targets.shape[1]).rsqrt()
    observations = float(problem.weights.sum())  # since a typical one has weight 1
    slopes = precision.div_(max(observations - 1, 1)).addmm_(fits, fits.T, alpha=-1)
    return slopes.mul_(scales).mul_(scales.T)


def _by_bandwidth(
    name: str, u: Tensor, weighted: Tensor, values: Tensor, two_valued: Tensor, by_column: bool
) -> Tensor:
    """Σ weighted × the derivative of log k by each feature's log bandwidth, or by a common one."""
    if name == "gaussian":
        return _squared_differences(u, weighted)
    if not by_column:
        return -(weighted * values.log()).sum()[None]
    result = u.new_zeros(u.shape[1])
    # Between two values, |a − b| is (a − b)² over their distance, and so a matrix product.
    steps = u[:, two_valued]
    distances = (steps.amax(0) - steps.amin(0)).clamp(min=torch.finfo(u.dtype).tiny)
    result[two_valued] = _squared_differences(steps - steps[:1], weighted) / distances
    room = torch.empty_like(weighted)
    for place in (~two_valued).nonzero()[:, 0].tolist():
        column = u[:, place].contiguous()
        differences = torch.sub(column[:, None], column, out=room).abs_()
        result[place] = differences.view(-1) @ weighted.view(-1)
    return result


def _squared_differences(u: Tensor, weighted: Tensor) -> Tensor:
    """Σₐᵦ weightedₐᵦ (uₐⱼ − uᵦⱼ)² for each feature j, for symmetric weights."""
    return 2 * (weighted.sum(1) @ u.square() - (u * product(weighted, u)).sum(0))
