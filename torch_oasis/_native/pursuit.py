"""The steps of orthogonal matching pursuit."""

from typing import NamedTuple

import torch
from torch import Tensor

from .core import Core, view


class Supports(NamedTuple):
    """What a pursuit of k steps finds for n rows. Slots that a row does not use hold zero."""

    atoms: Tensor  # (n, k) indices, in the order taken
    values: Tensor  # (n, k) coefficients
    left: Tensor  # (n,) squared norms of the residuals
    inverse: Tensor  # (n, k, k) inverse Cholesky factors of the atoms' Gram matrices

    @staticmethod
    def empty(products: Tensor, energies: Tensor, steps: int) -> "Supports":
        """The state before the first step, for rows with these products and squared norms."""
        count = products.shape[0]
        return Supports(
            products.new_zeros(count, steps, dtype=torch.int64),
            products.new_zeros(count, steps),
            energies.clone(memory_format=torch.contiguous_format),
            products.new_zeros(count, steps, steps),
        )


def pursue(
    gram: Tensor,
    scales: Tensor,
    products: Tensor,
    banned: Tensor | None,
    limits: tuple[float, float],
    found: Supports,
) -> bool:
    """Fill in empty `Supports` as src/pursuit.h does, or return False and do nothing.

    Args:
        limits: The shares of a row's squared norm at which it may stop, and that are round-off.
    """
    core = Core.serving(products, gram, scales, found.left)
    if core is None:
        return False
    allowed = None if banned is None else view((~banned).to(gram.dtype).contiguous())
    given = (view(each.contiguous()) for each in (gram, scales, products))
    results = (found.atoms, found.values, found.left, found.inverse.flatten(1))
    core.call("pursue", *given, allowed, *limits, *map(view, results))
    return True
