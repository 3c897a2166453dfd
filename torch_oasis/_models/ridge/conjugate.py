"""Preconditioned conjugate gradients, with an intercept that is not penalised."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime.comm import Comm
from ..._runtime.devices import factorise
from ..._runtime.linalg import add_product, inverse_lengths, product

Operator = Callable[[Tensor], Tensor]

REMEMBERED = 256  # directions


def without(constant: Tensor, vectors: Tensor) -> Tensor:
    """What is left of the columns of `vectors` when the intercept has taken its share."""
    return vectors - constant * (constant.T @ vectors / constant.square().sum())


class ConjugateGradients:
    """Improves u toward A u + constant · bias = y, with constantᵀ u = 0.

    All columns search along each other's directions (O'Leary, 1980), and the constraint is kept
    by projection (Gould, Hribar and Nocedal, 2001). New directions are made conjugate to many
    earlier ones, so that rows can join between runs without the loss that a restart brings.

    Args:
        matrix: Multiplies by A, on all rows.
        solution: `(n, t)` u, which meets the constraint.
        residual: `(n, t)` y − A u.
        dtype: The precision of `matrix`.

    Attributes:
        solution, residual: A running blend of the iterates, whose residual never grows (Zhou and
            Walker, 1994). On the rows that take part, that is the error of the predictions.
    """

    def __init__(
        self, matrix: Operator, solution: Tensor, residual: Tensor, dtype: torch.dtype, comm: Comm
    ) -> None:
        self.solution = solution
        self.residual = residual
        self._iterate = solution.clone()
        self._rest = residual.clone()
        self._matrix = matrix
        self._dtype = dtype
        self._comm = comm
        steps = max(REMEMBERED // solution.shape[1], 1)
        self._earlier: deque[tuple[Tensor, Tensor]] = deque(maxlen=steps)

    def run(self, inverse: Operator, constant: Tensor, finished: Callable[[Tensor], bool]) -> None:
        """Iterate until `finished`, which is shown the residual before each step.

        Args:
            inverse: Multiplies by the inverse of an approximation of A. Rows for which it gives
                zeros take no part, but their residuals are still followed.
            constant: `(n, 1)`, and zero on the rows that take no part.
        """
        pulled = inverse(constant)
        pulled /= constant.T @ pulled
        while not finished(self.residual):
            rest = without(constant, self._rest)
            smoothed = inverse(rest)
            directions, images = self._conjugate(smoothed - pulled * (constant.T @ smoothed))
            steps = product(directions.T, rest)
            add_product(self._iterate, directions, steps)
            add_product(self._rest, images, steps, -1)
            self._blend(constant)

    def _conjugate(self, directions: Tensor) -> tuple[Tensor, Tensor]:
        """P and A P, where Pᵀ A P = I and P is conjugate to the earlier directions."""
        for earlier, images in self._earlier:
            add_product(directions, earlier, product(images.T, directions), -1)
        directions = self._normalised(directions, directions)[0]
        self._earlier.append(self._normalised(directions, self._matrix(directions)))
        return self._earlier[-1]

    def _normalised(self, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
        """Both times the matrix that makes leftᵀ right the identity, or zero where it is singular.

        Columns do depend on each other: those of class labels, for one, add up to a constant.
        """
        inner = product(left.T, right)
        scales = inverse_lengths(inner.diagonal())
        values, vectors = factorise(torch.linalg.eigh, scales[:, None] * inner * scales)
        values = values * (values > 100 * torch.finfo(self._dtype).eps)
        # Unlike machines could disagree on the vectors' signs.
        change = self._comm.broadcast(scales[:, None] * vectors * inverse_lengths(values))
        return product(left, change), product(right, change)

    def _blend(self, constant: Tensor) -> None:
        difference = self._rest - self.residual
        visible = without(constant, difference) * (constant > 0)
        squares = visible.square().sum(0)
        share = torch.where(squares > 0, -(visible * self.residual).sum(0) / squares, 0)
        share = share.clamp(0, 1)
        self.residual = self.residual + share * difference
        self.solution = self.solution.lerp(self._iterate, share)
