"""Preconditioned conjugate gradients, with an intercept that is not penalised."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def without(constant: Tensor, vectors: Tensor) -> Tensor:
    """What is left of the columns of `vectors` when the intercept has taken its share."""
    return vectors - constant * (constant.T @ vectors / constant.square().sum())


def conjugate_gradients(
    matrix: Operator,
    inverse: Operator,
    constant: Tensor,
    solution: Tensor,
    residual: Tensor,
    finished: Callable[[Tensor], bool],
) -> None:
    """Improve u, in place, toward A u + constant · bias = y with constantᵀ u = 0.

    Each column is solved for itself. The constraint is kept by the projected method of Gould,
    Hribar and Nocedal (2001).

    Args:
        matrix: Multiplies by A on all rows.
        inverse: Multiplies by the inverse of an approximation of A. Rows for which it gives zeros
            take no part, but their residuals are still followed.
        constant: `(n, 1)`, and zero on rows that take no part.
        solution: `(n, t)` u, which meets the constraint.
        residual: `(n, t)` y − A u, which is kept up to date.
        finished: Is shown the residual before each step, and says whether to stop.
    """
    pulled = inverse(constant)
    pulled /= constant.T @ pulled
    direction, energy = torch.zeros_like(solution), torch.zeros_like(solution[0])
    while not finished(residual):
        rest = without(constant, residual)
        smoothed = inverse(rest)
        smoothed -= pulled * (constant.T @ smoothed)
        last, energy = energy, (rest * smoothed).sum(0)
        direction = smoothed + _ratio(energy, last) * direction
        image = matrix(direction)
        step = _ratio(energy, (direction * image).sum(0))
        solution += step * direction
        residual -= step * image


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """A column that is solved already has 0 / 0, and stays as it is."""
    return torch.where(below > 0, above / below, 0)
