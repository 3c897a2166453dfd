"""What the rest of the package asks of a kernel.

`Kernel` is public and users subclass it, so the methods behind these are private to this folder.
"""

import torch
from torch import Tensor

from .._data import Shard
from ._base import Block, BuiltIn, Kernel
from ._routes import Reach, Route


def bind(
    kernel: Kernel, y: Tensor, origin: Tensor | None = None, route: Route | None = None
) -> Block:
    """Do the work that depends on `y` alone once, ahead of many tiles of `x`.

    `origin` is a point amid the data, for kernels that gain accuracy by centring.
    With a `route` from `route_for`, no value is read from the device.
    """
    return kernel._bind(y, origin, route)


def reach_of(kernel: Kernel, y: Tensor) -> Tensor:
    """The `Reach` that `route_for` needs, still on the device, to be read with other values."""
    return kernel._reach(y)


def route_for(
    kernel: Kernel, reach: Reach | None, dtype: torch.dtype, device: torch.device
) -> Route:
    """How to compute distances to landmarks of that reach, in kernels that have any."""
    return kernel._route(reach, dtype, device)


def fit_kernel(kernel: Kernel, shard: Shard) -> None:
    """Set whatever depends on the data."""
    kernel._fit(shard)


def cheaper_form(kernel: Kernel, shard: Shard) -> tuple[Kernel, Shard]:
    """An equivalent kernel and rows, for kernels that have a cheaper form on their own data."""
    return kernel._for_selection(shard)


def note_landmarks(kernel: Kernel, indices: Tensor | None) -> None:
    """Tell the kernel which of the fitted rows became landmarks."""
    kernel._after_selection(indices)


def takes_any_dtype(kernel: Kernel) -> bool:
    """Users' own kernels may hold weights of one dtype, so theirs is never changed."""
    return all(isinstance(each, BuiltIn) and not each._overridden for each in kernel.modules())
