"""The ways to compute squared distances, and the choice among them."""

from collections.abc import Sequence
from enum import IntEnum

import torch

from .._native import CANCELLATION
from .._runtime.precision import widest

# The largest scaled squared length of a landmark: from the origin, and from the landmarks' centre.
Reach = Sequence[float]


class Route(IntEnum):
    """From the cheapest to the most accurate.

    The expansion ‖x‖² + ‖y‖² − 2 x·y is a matrix product, but loses eps ‖y‖² to cancellation.
    If that is too much the rows are centred, then widened to float64, and at last subtracted
    pair by pair. The choice rests on `y` alone, so a row's result never depends on its batch.
    """

    PLAIN = 0
    CENTRED = 1
    WIDE = 2
    PAIRWISE = 3


def choose_route(
    reach: Reach | None, dtype: torch.dtype, device: torch.device, sharp: bool
) -> Route:
    """The cheapest route that is accurate, or a safe one if the reach is not known.

    Args:
        sharp: The caller takes a square root and does not smooth it, which halves the digits.
    """
    wide = widest(device)
    if reach is None:
        return Route.PAIRWISE if sharp or wide != torch.float64 else Route.WIDE
    plain, centred = reach
    tolerance = CANCELLATION[dtype.itemsize] ** (2 if sharp else 1)
    if plain * torch.finfo(dtype).eps <= tolerance:
        return Route.PLAIN
    if centred * torch.finfo(dtype).eps <= tolerance:
        return Route.CENTRED
    return Route.WIDE if centred * torch.finfo(wide).eps <= tolerance else Route.PAIRWISE
