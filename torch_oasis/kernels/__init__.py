"""Similarities between rows.

`kernel(x, y)` gives the `(len(x), len(y))` matrix and `kernel.diag(x)` the diagonal of
`kernel(x, x)`. Wherever a kernel is expected, a lower-case name or any callable will do too.
"""

from ._base import Kernel
from ._diffusion import Diffusion
from ._dot import Cosine, Linear, Polynomial
from ._stationary import Gaussian, Laplacian, Matern

__all__ = [
    "Cosine",
    "Diffusion",
    "Gaussian",
    "Kernel",
    "Laplacian",
    "Linear",
    "Matern",
    "Polynomial",
]
