"""Parameters that are elsewhere: split among the ranks by FSDP2, or offloaded by Accelerate.

Gathering and writing sharded ones is collective.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .precision import fitting


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor. Its module is slow to import, and there are none until it is."""
    dtensors = sys.modules.get("torch.distributed.tensor")
    return dtensors is not None and isinstance(tensor, dtensors.DTensor)


def whole(tensor: Any) -> Tensor:
    """An ordinary tensor with all of the values."""
    gathered: Tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return gathered


def fetched(module: nn.Module, name: str, tensor: Tensor) -> Tensor:
    """A module's tensor with its values. Accelerate supplies them only to the module's forward."""
    if not (tensor.is_meta and hasattr(module, "_hf_hook")):
        return tensor
    from accelerate.utils import align_module_device

    with align_module_device(module):
        return getattr(module, name)


def sharded_like(tensor: Any, value: Tensor) -> Tensor:
    """This rank's part of a whole value if `tensor` is sharded, and otherwise the value itself."""
    if not is_sharded(tensor) or is_sharded(value):
        return value
    from torch.distributed.tensor import distribute_tensor

    return distribute_tensor(value.detach().to(tensor.dtype), tensor.device_mesh, tensor.placements)


def overwrite(tensor: Tensor, value: Tensor) -> None:
    """Copy a whole value into a tensor, or into this rank's part of a sharded one."""
    value = sharded_like(tensor, value)
    with torch.inference_mode(tensor.is_inference()), torch.no_grad():
        tensor.copy_(value)


@contextmanager
def gathered(module: nn.Module) -> Iterator[None]:
    """Put whole copies in place of a module's sharded parameters for a while."""
    sharded = [
        (owner, name, parameter)
        for owner in module.modules()
        for name, parameter in owner.named_parameters(recurse=False)
        if is_sharded(parameter)
    ]
    try:
        for owner, name, parameter in sharded:
            with fitting():
                copy = nn.Parameter(whole(parameter).clone(), parameter.requires_grad)
            setattr(owner, name, copy)
        yield
    finally:
        for owner, name, parameter in sharded:
            setattr(owner, name, parameter)
