"""Ridge regression on a kernel matrix that is small enough to factorise."""

import torch
from torch import Tensor

from ..._data import Rows
from ..._runtime.linalg import invert, product
from ..._runtime.precision import widest
from ...kernels import Kernel
from ...kernels._expansion import Columns
from ...kernels._feature_map import FeatureMap
from .problem import Problem, Solution, left_out

_ATTEMPTS = 8


def precise(kernel: Kernel, points: Tensor) -> Tensor:
    """The points in the widest dtype that the kernel takes."""
    return points.to(widest(points.device)) if kernel._is_built_in() else points


def kernel_matrix(kernel: Kernel, points: Tensor) -> Tensor:
    """All of K, as precisely as the kernel gives it."""
    points = precise(kernel, points)
    return Columns(kernel, points)(points).to(widest(points.device))


def inverse_factor(matrix: Tensor, alpha: float) -> tuple[Tensor, float]:
    """L⁻¹ for L Lᵀ = matrix + alpha I, and alpha, raised if round-off leaves no such L.

    The matrix is overwritten.
    """
    diagonal, limits = matrix.diagonal().clone(), torch.finfo(matrix.dtype)
    least = max(16 * limits.eps * float(diagonal.abs().max()), limits.tiny**0.5)
    alpha = max(alpha, least)
    for _ in range(_ATTEMPTS):
        matrix.diagonal().copy_(diagonal + alpha)
        cholesky, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return invert(cholesky), alpha
        alpha, least = alpha + 16 * least, 16 * least
    raise ValueError(
        "The kernel matrix has NaN or is not positive semidefinite; check the kernel, or raise "
        "alpha."
    )


class Direct:
    """The system (S K S + alpha I) u = S (y − bias), where S² holds the weights."""

    def __init__(self, matrix: Tensor, weights: Tensor, alpha: float) -> None:
        self._scales = scales = weights.sqrt()
        self._inverse, self._alpha = inverse_factor((matrix * scales).mul_(scales[:, None]), alpha)
        self._constant = self._inverse @ scales  # the intercept's column, whitened

    def solve(self, problem: Problem) -> Solution:
        """The weights of the rows, with each left out in turn."""
        inverse, constant, scales = self._inverse, self._constant, self._scales[:, None]
        whitened = product(inverse, scales * problem.targets)
        precision = constant.square().sum()
        bias = constant @ whitened / precision
        whitened -= torch.outer(constant, bias)
        solution = product(inverse.T, whitened)
        diagonal = inverse.norm(dim=0).square() - (constant @ inverse).square() / precision
        live = problem.weights.nonzero()[:, 0]
        errors, leverages = self._alpha * solution / scales, 1 - self._alpha * diagonal
        held = left_out(problem.take(live), errors[live], leverages[live], self._alpha)
        return Solution(self._alpha, scales * solution, bias, held)

    def variances(self, kernel: Kernel, points: Tensor, rows: Rows) -> Tensor:
        """The posterior variance of f(x) + bias in a Gaussian process, with a flat prior on bias.

        This is equation 2.42 of Rasmussen and Williams (2006).
        """
        points, constant = precise(kernel, points), self._constant
        root = (self._inverse * self._scales).T.to(points.dtype).contiguous()
        result = constant.new_empty(rows.count)
        whiten = FeatureMap(kernel, points, root, rows.dtype)
        for span, x, whitened in whiten.tiles(rows):
            whitened = whitened.to(constant.dtype)
            unexplained = (kernel.diag(x) - whitened.square().sum(1)).clamp(min=0)
            offset = (1 - whitened @ constant).square() / constant.square().sum()
            result[span] = unexplained + offset
        return result
