"""Who owns a kernel's state: the user's instance, a module's, or the copy that a fit changes."""

import copy

import torch
from torch import Tensor

from .._runtime.install import State
from .._runtime.sharding import gathered
from ._base import BuiltIn, Kernel


def for_module(kernel: Kernel, like: Tensor) -> Kernel:
    """Parameters are shared, as with any submodule. Fitted state is each module's own."""
    own = kernel if list(kernel.parameters()) else snapshot(kernel)
    own._follow(like.dtype)
    return own.to(like.device)


def snapshot(kernel: Kernel) -> Kernel:
    """A copy that fitting may change, and that later training of the original leaves alone."""
    if not kernel.state_dict():
        return kernel
    with gathered(kernel), torch.inference_mode(False):
        return copy.deepcopy(kernel).requires_grad_(False)


def fitted_state(kernel: Kernel) -> State:
    """What a fit may have changed in a `snapshot`: the buffers of the built-in kernels."""
    state: State = {}
    for path, part in kernel.named_modules():
        if isinstance(part, BuiltIn):
            state.update(part.named_buffers(path, recurse=False))
    return {key: value for key, value in state.items() if "_integer_" not in key}
