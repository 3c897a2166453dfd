"""See through what DDP, FSDP2, Fabric, Accelerate and the compiler put around users' objects."""

from typing import Any

import torch
from torch import nn

from .._runtime.comm import Group
from .._runtime.tracing import COMPILED_MODULE

# Each wrapper's class, and the attribute that holds the model or loader inside it.
_WRAPPERS = {
    "DistributedDataParallel": "module",
    "DataParallel": "module",
    "OptimizedModule": COMPILED_MODULE,
    "_FabricModule": "module",
    "_FabricDataLoader": "_dataloader",
    "DataLoaderAdapter": "base_dataloader",
}


def is_any(instance: object, *names: str) -> bool:
    """`isinstance` by the names of classes, whose packages need then not be imported."""
    return any(base.__name__ in names for base in type(instance).__mro__)


def unwrapped(thing: Any) -> Any:
    """The user's own model or loader."""
    for wrapper, attribute in _WRAPPERS.items():
        if is_any(thing, wrapper):
            return unwrapped(getattr(thing, attribute))
    return thing


def sharded_parts(model: nn.Module) -> list[Any]:
    """The modules that `fully_shard` was applied to."""
    return [each for each in model.modules() if is_any(each, "FSDPModule")]


def reshard(model: nn.Module) -> None:
    """Put back the parameters that optimizers hold. A forward pass may leave whole copies."""
    for part in sharded_parts(model):
        part.reshard()


def own_group(model: nn.Module) -> Group:
    """The ranks over which the model is replicated or sharded, if it shows them."""
    for each in model.modules():
        if isinstance(each, nn.parallel.DistributedDataParallel):
            return each.process_group
    if not sharded_parts(model):
        return None
    reshard(model)
    shards: list[Any] = [each for each in model.parameters() if is_any(each, "DTensor")]
    meshes = {each.device_mesh for each in shards}
    if len(meshes) == 1 and (mesh := meshes.pop()).ndim == 1:
        return mesh.get_group()
    return torch.distributed.group.WORLD
