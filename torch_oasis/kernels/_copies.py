"""Who owns a kernel's state: the user's instance, a module's, or the copy that a fit changes."""

import copy

import torch
from torch import Tensor

from .._runtime.install import State
from .._runtime.sharding import gathered
from .._runtime.tracing import modules_in, own_tensors
from ._base import BuiltIn, Kernel


def for_module(kernel: Kernel, like: Tensor) -> Kernel:
    """Parameters are shared, as with any submodule. Fitted state is each module's own."""
    parameters = list(kernel.parameters())
    if not parameters:
        own = snapshot(kernel)
    elif kernel._is_in_module and _depends_on_data(kernel):
        own = copy.deepcopy(kernel, {id(each): each for each in parameters})
    else:
        own = kernel
        own._is_in_module = True
    own._follow(like.dtype)
    return on_device(own, like.device)


def on_device(kernel: Kernel, device: torch.device) -> Kernel:
    """`kernel.to(device)`, which is slow even when it has nothing to do."""
    tensors = (each for part in modules_in(kernel) for each in own_tensors(part).values())
    return kernel if all(each.device == device for each in tensors) else kernel.to(device)


def _depends_on_data(kernel: Kernel) -> bool:
    return any(part._is_fitted_to_data for part in kernel.modules() if isinstance(part, Kernel))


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
    return state
