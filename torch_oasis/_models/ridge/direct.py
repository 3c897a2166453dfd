"""Ridge regression on a kernel matrix that is small enough to factorise."""

import torch
from torch import Tensor

from ..._data import Rows
from ..._runtime.linalg import add_gram, invert, product, symmetric
from ..._runtime.precision import widest
from ...kernels import Kernel
from ...kernels._expansion import Columns
from ...kernels._feature_map import FeatureMap
from .problem import HeldOut, Problem, Solution, left_out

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
    diagonal = matrix.diagonal().clone()
    limits = torch.finfo(matrix.dtype)
    least = max(16 * limits.eps * float(diagonal.abs().max()), limits.tiny**0.5)
    alpha = max(alpha, least)
    for _ in range(_ATTEMPTS):
        matrix.diagonal().copy_(diagonal + alpha)
        cholesky, failed = torch.linalg.cholesky_ex(matrix)
        if not failed:
            return invert(cholesky), alpha
        least *= 16
        alpha += least
    raise ValueError(
        "The kernel matrix has NaN or is not positive semidefinite; check the kernel, or raise "
        "alpha."
    )


def within_groups(precision: Tensor, groups: Tensor) -> Tensor:
    """The inverse of the blocks of `precision` that lie within the groups."""
    root, _ = inverse_factor(precision * (groups[:, None] == groups), 0.0)
    return gram(root)


def gram(matrix: Tensor) -> Tensor:
    """matrixᵀ matrix."""
    total = matrix.new_zeros(matrix.shape[1], matrix.shape[1])
    add_gram(total, matrix)
    return symmetric(total)


class Direct:
    """The system (S K S + alpha I) u = S (y − bias), where S² holds the weights, all positive.

    Its solution is u = P S y, where the *precision* P is the inverse of that matrix, less the
    part that the intercept takes.
    """

    def __init__(self, matrix: Tensor, weights: Tensor, alpha: float) -> None:
        self._scales = weights.sqrt().to(matrix.dtype)
        scaled = (matrix * self._scales).mul_(self._scales[:, None])
        self._inverse, self._alpha = inverse_factor(scaled, alpha)
        self._constant = self._inverse @ self._scales  # the intercept's column, whitened

    def solve(self, problem: Problem) -> Solution:
        """The weights of the rows, and the errors when each row or group is left out in turn."""
        constant = self._constant
        scales = self._scales[:, None]
        whitened = product(self._inverse, scales * problem.targets.to(scales.dtype))
        bias = constant @ whitened / constant.square().sum()
        whitened -= torch.outer(constant, bias)
        solution = product(self._inverse.T, whitened)
        return Solution(self._alpha, scales * solution, bias, self._held_out(problem, solution))

    def precision(self) -> Tensor:
        """All of P."""
        taken = self._taken_by_intercept()
        return gram(self._inverse).addr_(taken, taken, alpha=-1)

    def _taken_by_intercept(self) -> Tensor:
        return self._constant @ self._inverse / self._constant.norm()

    def _held_out(self, problem: Problem, solution: Tensor) -> HeldOut:
        alpha = self._alpha
        scales = self._scales[:, None]
        if problem.groups is None:
            diagonal = self._inverse.norm(dim=0).square() - self._taken_by_intercept().square()
            return left_out(problem, alpha * solution / scales, 1 - alpha * diagonal, alpha)
        # A group that is left out has the errors B⁻¹ u, with covariance B⁻¹, for its block B of P.
        covariance = within_groups(self.precision(), problem.groups)
        variances = (covariance.diagonal() - alpha).clamp(min=0) / problem.weights
        return HeldOut.of(problem, product(covariance, solution) / scales, variances)

    def variances(self, kernel: Kernel, points: Tensor, rows: Rows) -> Tensor:
        """The posterior variance of f(x) + bias in a Gaussian process, with a flat prior on bias.

        This is equation 2.42 of Rasmussen and Williams (2006).
        """
        points = precise(kernel, points)
        constant = self._constant
        root = (self._inverse * self._scales).T.to(points.dtype).contiguous()
        result = constant.new_empty(rows.count)
        whiten = FeatureMap(kernel, points, root, rows.dtype)
        for span, x, whitened in whiten.tiles(rows):
            whitened = whitened.to(constant.dtype)
            unexplained = (kernel.diag(x) - whitened.square().sum(1)).clamp(min=0)
            offset = (1 - whitened @ constant).square() / constant.square().sum()
            result[span] = unexplained + offset
        return result
