"""From whatever users pass as `kernel=` to a `Kernel`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from .._runtime import checks
from ._base import Function, Kernel
from ._dot import Cosine, Linear, Polynomial
from ._precomputed import Precomputed
from ._stationary import Gaussian, Laplacian, Matern

KernelLike = str | Kernel | Callable[[Tensor, Tensor], Any]

# Every name that a model or a command reports must be here, so that users can pass it back.
NAMED: dict[str, Callable[..., Kernel]] = {
    "gaussian": Gaussian,
    "rbf": Gaussian,
    "matern": Matern,
    "matern12": partial(Matern, nu=0.5),
    "matern32": partial(Matern, nu=1.5),
    "matern52": partial(Matern, nu=2.5),
    "laplacian": Laplacian,
    "polynomial": Polynomial,
    "linear": Linear,
    "cosine": Cosine,
    "precomputed": Precomputed,
}


def as_kernel(kernel: KernelLike) -> Kernel:
    """The kernel that a name, an instance or a callable stands for."""
    if isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, type):
        raise TypeError(f"kernel is the class {kernel.__name__}; pass {kernel.__name__}() instead.")
    if callable(kernel):
        return Function(kernel)
    return NAMED[checks.choice("kernel", kernel, NAMED)]()


def named_kernel(name: str, **settings: Any) -> Kernel:
    """A kernel from its name and settings, as configs and flags give them. None means unset."""
    make = NAMED[checks.choice("kernel", name, NAMED)]
    given = {key: value for key, value in settings.items() if value is not None}
    if unknown := sorted(given.keys() - inspect.signature(make).parameters.keys()):
        raise ValueError(f"The {name} kernel has no {unknown[0]} setting; leave it out.")
    return make(**given)
