"""Who owns a kernel's state: the user's instance, a module's, or the copy that a fit changes."""

import copy

import torch
from torch import Tensor

from .._runtime.sharding import gathered
from ._base import Kernel


def for_module(kernel: Kernel, like: Tensor) -> Kernel:
    """Parameters are shared, as with any submodule. Fitted state is each module's own."""
    own = kernel if list(kernel.parameters()) else snapshot(kernel)
    follow_dtype(own, like.dtype)
    return own.to(like.device)


def follow_dtype(kernel: Kernel, dtype: torch.dtype) -> None:
    """Give built-in parameters their module's dtype, as FSDP allows a model only one."""
    kernel._follow(dtype)


def snapshot(kernel: Kernel) -> Kernel:
    """A copy that fitting may change, and that later training of the original leaves alone."""
    if not kernel.state_dict():
        return kernel
    with gathered(kernel), torch.inference_mode(False):
        return copy.deepcopy(kernel).requires_grad_(False)


def adopt(kernel: Kernel, fitted: Kernel) -> None:
    """Take over what a fit changed in a `snapshot`, which is never a parameter."""
    if fitted is not kernel:
        trained = dict(kernel.named_parameters(remove_duplicate=False))
        state = {key: each for key, each in fitted.state_dict().items() if key not in trained}
        kernel.load_state_dict(state, strict=False)
