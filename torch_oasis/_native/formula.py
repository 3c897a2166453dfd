"""A kernel in the terms of the compiled core."""

from typing import Literal, NamedTuple

from torch import Tensor

Profile = Literal["gaussian", "matern12", "matern32", "matern52", "laplacian", "power", "cosine"]

# The error that cancellation may leave in a scaled squared distance, and so in a kernel value,
# by the bytes in a number.
CANCELLATION = {4: 2.0**-18, 8: 2.0**-40}


class Formula(NamedTuple):
    """With r = ‖(x − y) scale‖, in the 1-norm for `laplacian`, the profiles are:

    - `gaussian`: exp(−r² / 2)
    - `matern12`, `matern32`, `matern52`: e⁻ʳ times 1, 1 + r and 1 + r + r² / 3
    - `laplacian`: e⁻ʳ
    - `power`: (scale x·y + offset)^degree
    - `cosine`: x·y / (‖x‖ ‖y‖), or 0 for a zero row
    """

    profile: Profile
    scale: Tensor | float = 1.0  # a distance may have one for each feature
    offset: float = 0.0
    degree: int = 1
