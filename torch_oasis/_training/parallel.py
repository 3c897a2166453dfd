"""What a refresh must know of DDP and FSDP."""

from typing import Any

import torch
from torch import nn

from .._runtime.comm import Group
from .._runtime.wrappers import is_any


def check_whole_layers(model: nn.Module, caller: str) -> None:
    """Refuse a model whose layers' parameters cannot be reached."""
    if any(is_any(each, "FullyShardedDataParallel", "DeepSpeedEngine") for each in model.modules()):
        raise ValueError(
            f"{caller} cannot serve DeepSpeed or the first FSDP, which keep parameters in flat "
            "copies; use DDP or fully_shard."
        )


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
